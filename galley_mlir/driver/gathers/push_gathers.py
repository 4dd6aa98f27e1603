"""Takes a few rows of a definition as the same formula of a few rows of what it reads.

>>> case = example("P[s,j] = sum[k](A[s,k] * B[k,j]); y[i,j] = P[p[i],j]", p="int64", i=10)
>>> print(push_gathers(InputProgram(case.statements, ("y",)), case.tensors))
A[p] = Gather(picks=((0,), 1), shape=(10, 1000)) of A, p
P[p,:][i0,i1] = sum[k](A[p][i0,k] * B[k,i1])
y[i,j] = P[p,:][i,j]

The rest of `P` is never computed. This holds for any dtype and fill. Any number of rows are taken
that way from a dense function of a sparse tensor, such as `abs(A[s,j] - m[j])`, so that the
optimizer still sees its background.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from galley_mlir.driver.gathers.outline import NARROW, Outline
from galley_mlir.frontend.selections import as_gather
from galley_mlir.frontend.statements import Names
from galley_mlir.ir.expr import (
    Access,
    Expr,
    Index,
    IndexValue,
    Sweep,
    accesses,
    rewrite,
    walk,
)
from galley_mlir.ir.input import (
    InputProgram,
    Query,
    Rearrange,
    Statement,
    every_name,
    names_defined,
    names_read,
)
from galley_mlir.ir.rearrangements import Gather
from galley_mlir.logical.analysis.terms import has_aggregate
from galley_mlir.logical.rules.rename_apart import renamed_apart

_DEEPEST = 24
"""The most definitions in a row that a gather passes, which bounds the recursion."""


def push_gathers(program: InputProgram, inputs: Mapping[str, Any] | Outline) -> InputProgram:
    pusher = _Pusher(program, inputs)
    for statement in program.statements:
        pusher.add(statement, _DEEPEST)
    return without_dead_queries(InputProgram(tuple(pusher.done), program.outputs))


class _Pusher:
    def __init__(self, program: InputProgram, inputs: Mapping[str, Any] | Outline) -> None:
        self.done: list[Statement] = []
        self._queries: dict[str, Query] = {}
        self._outputs, self._outline = program.outputs, Outline(inputs)
        self._over_sparse = {name for name, x in self._outline.fills.items() if x is not None}
        """The sparse tensors, and the definitions that are pointwise functions of one."""
        self._names = Names([*self._outline.shapes, *every_name(program.statements)])
        self._gathered: dict[tuple[Gather, tuple[str, ...]], str] = {}

    def add(self, statement: Statement, depth: int) -> None:
        if isinstance(statement, Rearrange) and isinstance(action := statement.action, Gather):
            self._gathered[action, statement.sources] = statement.name
            whole = self._queries.get(statement.sources[0])
            if depth and whole and self._pays(whole, action):
                statement = self._pushed(whole, action, statement, depth - 1)
        self.done.append(statement)
        self._outline.add(statement)
        if isinstance(statement, Query):
            self._queries[statement.name] = statement
        for name in names_defined(statement):
            if self._outline.fills[name] is not None or self._is_over_sparse(statement):
                self._over_sparse.add(name)

    def _is_over_sparse(self, statement: Statement) -> bool:
        if not isinstance(statement, Query) or has_aggregate(statement.expr):
            return False
        read = (x for x in accesses(statement.expr) if len(x.indices) == len(statement.indices))
        return any(x.name in self._over_sparse for x in read)

    def _pays(self, whole: Query, action: Gather) -> bool:
        """Whether to push. Each key must still meet a tensor, which checks its range."""
        keyed = {
            x for x, pick in zip(whole.indices, action.picks, strict=True) if type(pick) is tuple
        }
        if whole.name in self._outputs or isinstance(whole.expr, Sweep):
            return False
        if any(isinstance(x, IndexValue) and x.index in keyed for x in walk(whole.expr)):
            return False
        size = math.prod(index.extent for index in whole.indices)
        has_background = self._outline.fills[whole.name] != 0 and self._is_over_sparse(whole)
        is_wide = size > NARROW * math.prod(index.extent for index in keyed)
        gains = math.prod(action.shape) < size or (has_background and is_wide)
        return gains and keyed <= whole.expr.free

    def _pushed(self, whole: Query, action: Gather, written: Rearrange, depth: int) -> Query:
        indices = tuple(Index(f"i{axis}", extent) for axis, extent in enumerate(action.shape))
        holes = [Index(f"#{k}", index.extent) for k, index in enumerate(whole.indices)]
        expr = renamed_apart(whole.expr, dict(zip(whole.indices, holes, strict=True)), indices)
        picks = dict(zip(holes, action.picks, strict=True))
        keys = dict(
            zip((x for x in holes if type(picks[x]) is tuple), written.sources[1:], strict=True)
        )

        def along(index: Index) -> tuple[Index, ...]:
            if (pick := picks.get(index)) is None:
                return (index,)
            return tuple(indices[axis] for axis in ((pick,) if isinstance(pick, int) else pick))

        def substitute(node: Expr) -> Expr:
            if isinstance(node, IndexValue):
                return IndexValue(*along(node.index))
            if not isinstance(node, Access):
                return node
            part, at = as_gather([*map(along, node.indices)], [x in keys for x in node.indices])
            if keys.keys().isdisjoint(node.indices):
                return Access(node.name, at, node.dtype)
            sources = (node.name, *(keys[x] for x in node.indices if x in keys))
            if (part, sources) not in self._gathered:
                name = self._names.fresh(f"{node.name}[{','.join(sources[1:])}]")
                self.add(Rearrange(name, part, sources, node.dtype), depth)
            return Access(self._gathered[part, sources], at, node.dtype)

        return Query(written.name, indices, rewrite(expr, substitute))


def without_dead_queries(program: InputProgram) -> InputProgram:
    """Drop what nothing reads. A gather stays, since it checks its keys."""
    live, kept = set(program.outputs), list[Statement]()
    for statement in reversed(program.statements):
        is_pure = isinstance(statement, Query) or (
            isinstance(statement, Rearrange) and not isinstance(statement.action, Gather)
        )
        if not is_pure or not live.isdisjoint(names_defined(statement)):
            kept.append(statement)
            live.update(names_read(statement))
    return InputProgram(tuple(reversed(kept)), program.outputs)
