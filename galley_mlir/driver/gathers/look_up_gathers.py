"""Turns gathers into lookups: products with a one-hot table, which the optimizer sees through.

>>> case = example("X[i,j] = S[s[i],j] + P[p[i],j]", s="int64", p="int64")
>>> print(look_up_gathers(InputProgram(case.statements, ("X",)), case.tensors))
one_hot(s,p) = OneHot(shape=(1000, 1000, 1000)) of s, p
X[i,j] = sum[$s,$p](float64(one_hot(s,p)[i,$s,$p]) * (S[$s,j] + P[$p,j]))

Columns of keys that meet row by row make one fact table. A table's unstored zeros annihilate
anything, so a lookup is exact. A gather stays as it is where its result must be stored anyway, is
small or complex, or is sparse with another fill than zero, which would make the lookup dense,
and where a key is sparse and vast.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from galley_mlir.driver.gathers.outline import NARROW, Outline
from galley_mlir.driver.gathers.push_gathers import without_dead_queries
from galley_mlir.frontend.statements import Names
from galley_mlir.ir import input as dialect
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Map,
    children,
    rename_indices,
    with_children,
)
from galley_mlir.ir.input import Break, InputProgram, Loop, Query, Rearrange, Statement, every_name
from galley_mlir.ir.operators import ADD, BOOL, MULTIPLY
from galley_mlir.ir.rearrangements import Gather, OneHot
from galley_mlir.logical.analysis.terms import combine, has_aggregate, names_read
from galley_mlir.logical.costs import operator_cost
from galley_mlir.logical.rules.normalize import expand_power

LEAST_ENTRIES = 2**12
"""A smaller result is gathered in less time than a kernel takes to start."""


class _Gathered(NamedTuple):
    """`value`, with each of some indices read from a column of keys that runs along `rows`."""

    rows: tuple[Index, ...]
    keys: Mapping[Index, str]
    value: Expr
    written: Expr | None
    """The expression as it stood, unless a lookup here saves storing a gathered operand."""


def look_up_gathers(program: InputProgram, inputs: Mapping[str, Any] | Outline) -> InputProgram:
    return without_dead_queries(_Converter(program, inputs).converted())


class _Converter:
    def __init__(self, program: InputProgram, inputs: Mapping[str, Any] | Outline) -> None:
        self._program, self._outline = program, Outline(inputs)
        self._names = Names([*self._outline.shapes, *every_name(program.statements)])
        self._index_names: dict[str, str] = {}
        self._done: list[Statement] = []
        self._tables: dict[tuple[object, ...], str] = {}
        self._lookups: dict[str, tuple[tuple[Index, ...], _Gathered]] = {}
        """The statements that are one lookup and may join others, each with its indices."""
        self._uses: Counter[str] = Counter()
        self._stored = set(program.outputs)
        self._aggregated: set[str] = set()
        """What is read on the way to an aggregate, which may move below a lookup."""
        for x in reversed(program.statements):
            if isinstance(x, Rearrange | Break):
                self._stored.update(dialect.names_read(x))
                continue
            if not isinstance(x, Query):  # a loop or a solve takes in definitions, as a sum does
                self._uses.update(dialect.names_read(x))
                self._aggregated.update(dialect.names_read(x))
                if isinstance(x, Loop):
                    self._stored.update(each.start for each in x.carried if each.start)
                continue
            self._uses.update(read := names_read(x.expr))
            if isinstance(x.expr, Access) and x.name in self._stored:
                self._stored.update(read)
            if x.name in self._aggregated or has_aggregate(x.expr):
                self._aggregated.update(read)

    def converted(self) -> InputProgram:
        for statement in self._program.statements:
            self._outline.add(statement)
            if isinstance(statement, Query):
                statement = self._with_joined_lookups(statement)
            elif isinstance(statement, Rearrange) and self._pays(statement):
                statement = self._as_query(statement)
            self._done.append(statement)
        return InputProgram(tuple(self._done), self._program.outputs)

    def _pays(self, gather: Rearrange) -> bool:
        if not isinstance(action := gather.action, Gather):
            return False
        keyed = [pick for pick in action.picks if not isinstance(pick, int)]
        columns = set(zip(keyed, gather.sources[1:], strict=True))
        if len(columns) < len(keyed) or not all(x and len(set(x)) == len(x) for x in keyed):
            return False
        if gather.name in self._stored or not self._uses[gather.name] or gather.dtype.kind == "c":
            return False
        if self._outline.has_vast_key(gather) or 0 in self._outline.shapes[gather.sources[0]]:
            return False
        size = math.prod(action.shape)
        rows = max(math.prod(action.shape[axis] for axis in pick) for pick in keyed)
        if len(set(keyed)) > 1 and not self._is_light(gather.name):
            return False
        is_filled = self._outline.fills[gather.name] not in (None, 0) and size > NARROW * rows
        return size >= LEAST_ENTRIES and not is_filled

    def _is_light(self, name: str) -> bool:
        """Whether it is dense or aggregated. Else a kernel would sort a whole sparse result."""
        return self._outline.fills[name] is None or name in self._aggregated

    def _as_query(self, gather: Rearrange) -> Query:
        assert isinstance(gather.action, Gather)
        indices = tuple(Index(f"i{axis}", n) for axis, n in enumerate(gather.action.shape))
        source, *columns = gather.sources
        read: list[Index] = []
        tables: dict[tuple[Index, ...], dict[Index, str]] = {}
        for pick, extent in zip(gather.action.picks, self._outline.shapes[source], strict=True):
            if isinstance(pick, int):
                read.append(indices[pick])
                continue
            column = columns.pop(0)
            key = Index(self._index_name(column), extent)
            read.append(key if key not in read else Index(f"{key.name}.{len(read)}", extent))
            tables.setdefault(tuple(indices[axis] for axis in pick), {})[read[-1]] = column
        value = Access(source, tuple(read), gather.dtype)
        if len(tables) == 1:
            ((rows, keys),) = tables.items()
            self._lookups[gather.name] = indices, _Gathered(rows, keys, value, value)
        return Query(gather.name, indices, self._product(tables, value))

    def _index_name(self, column: str) -> str:
        """The name of the index that runs over a column's keys. No program can spell it."""
        if column not in self._index_names:
            stem = "".join(filter(str.isalnum, column))
            self._index_names[column] = self._names.fresh(f"${stem}")
        return self._index_names[column]

    def _product(
        self, tables: Mapping[tuple[Index, ...], Mapping[Index, str]], value: Expr
    ) -> Expr:
        dtype, keys = value.dtype, tuple(key for columns in tables.values() for key in columns)
        factors = [cast(self._table(*table), dtype) for table in tables.items()]
        product = combine(for_dtype(MULTIPLY, dtype), [*factors, value])
        return Aggregate(for_dtype(ADD, dtype), keys, product)

    def _table(self, rows: tuple[Index, ...], keys: Mapping[Index, str]) -> Access:
        indices, columns = (*rows, *keys), tuple(keys.values())
        action = OneHot(tuple(index.extent for index in indices))
        if (action, columns) not in self._tables:
            name = self._tables[action, columns] = self._names.fresh(
                f"one_hot({','.join(columns)})"
            )
            self._done.append(Rearrange(name, action, columns, BOOL))
        return Access(self._tables[action, columns], indices, BOOL)

    def _with_joined_lookups(self, query: Query) -> Query:
        read = self._lookups.keys() & names_read(query.expr)
        if not read or not all(map(self._is_light, read)):
            return query
        found = self._visit(query.expr)
        if (
            isinstance(found, _Gathered)
            and self._uses[query.name] == 1
            and query.name not in self._stored
        ):
            self._lookups[query.name] = query.indices, found
        return Query(query.name, query.indices, self._close(found))

    def _visit(self, node: Expr) -> Expr | _Gathered:
        if isinstance(node, Access) and node.name in self._lookups:
            indices, (rows, keys, value, _) = self._lookups[node.name]
            names = dict(zip(indices, node.indices, strict=True))
            return _Gathered(
                tuple(map(names.__getitem__, rows)), keys, rename_indices(value, names), node
            )
        parts = [self._visit(child) for child in children(node)]
        if isinstance(node, Map) and (joined := self._joined(node, parts)):
            return joined
        return with_children(node, tuple(map(self._close, parts)))

    def _close(self, found: Expr | _Gathered) -> Expr:
        if not isinstance(found, _Gathered):
            return found
        return found.written or self._product({found.rows: found.keys}, found.value)

    def _joined(self, node: Map, parts: list[Expr | _Gathered]) -> _Gathered | None:
        """The node as one lookup, if that is no larger and no denser than those that it reads.

        A costly function stays outside, where its loop can be vectorised.
        """
        lookups = {
            arg: x for arg, x in zip(node.args, parts, strict=True) if isinstance(x, _Gathered)
        }
        if len({x.rows for x in lookups.values()}) != 1 or node.dtype.kind == "c":
            return None
        others = [x for x in parts if not isinstance(x, _Gathered)]
        is_costly = operator_cost(node.op) and expand_power(node) is node
        if is_costly or any(map(has_aggregate, others)):
            return None
        if node.free != frozenset().union(*(arg.free for arg in lookups)):
            return None
        if self._outline.fill(node) != 0 and any(
            self._outline.fill(arg) is not None for arg in lookups
        ):
            return None
        first, *more = lookups.values()
        keys = {key: column for x in lookups.values() for key, column in x.keys.items()}
        value = with_children(
            node, tuple(x.value if isinstance(x, _Gathered) else x for x in parts)
        )
        gains = more or first.written is None or any(x.free & {*first.rows} for x in others)
        return _Gathered(first.rows, keys, value, None if gains else node)
