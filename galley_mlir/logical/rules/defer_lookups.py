"""Defers a lookup, so that a function of its result is computed once a key and not once a row.

>>> try_rule(defer_lookups, "y[i] = sum[k](relu(sum[s](L[i,s] * E[s,k])) * w[k])", L="one-hot")
y[i] = sum[s](L[i,s] * sum[k](relu(E[s,k]) * w[k]))

`L` stores a single 1 for each `i`, so the inner sum only picks a row of `E`. Where a join of such
tables may pick nothing, the lookup passes only what keeps zero at zero. With several keys, a mask
keeps the function to the combinations that occur.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from galley_mlir.ir.algebra import fold
from galley_mlir.ir.build import cast, for_dtype
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Literal, Map
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import ADD, BOOL, CAST, MULTIPLY
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.context import Lookups, RuleContext, Singletons
from galley_mlir.logical.analysis.terms import combine, operands, other_arguments, uncast
from galley_mlir.stats.estimated import estimated_tensor

_FEWEST_REPEATS = 2.0
"""How many rows must share a key, on average, for the function to run less often."""


class _Lookup(NamedTuple):
    """`sum[keys](tables * value)`, where the value holds none of the rows."""

    tables: tuple[Access, ...]
    rows: frozenset[Index]
    keys: tuple[Index, ...]
    always_finds: bool
    value: Callable[[Expr | None], Expr]
    """The value, given a mask for what it starts from."""
    written: Expr
    has_passed_a_function: bool = False


def defer_lookups(statement: Query, context: RuleContext) -> Iterator[Query]:
    """The deferred form, if one may gain. Bound indices must be named apart."""
    if context.lookups:
        deferrer = _Deferrer(context.catalog, context.lookups, context.singletons)
        expr = deferrer.close(deferrer.visit(statement.expr))
        if expr is not statement.expr:
            yield Query(statement.name, statement.indices, expr)


@dataclass
class _Deferrer:
    """Walks up from each lookup, and moves every operator that it may pass into its value."""

    catalog: Catalog
    lookups: Lookups
    singletons: Singletons

    def visit(self, node: Expr) -> Expr | _Lookup:
        if isinstance(node, Aggregate):
            return self._as_lookup(node) or self._visit_aggregate(node)
        return self._visit_map(node) if isinstance(node, Map) else node

    def _as_lookup(self, node: Aggregate) -> _Lookup | None:
        dtype, times = node.dtype, for_dtype(MULTIPLY, node.dtype)
        if node.op != for_dtype(ADD, dtype) or dtype.kind == "c":
            return None
        factors = {factor: self._table_in(factor) for factor in operands(times, node.body)}
        tables = tuple(dict.fromkeys(filter(None, factors.values())))
        rest = [factor for factor in operands(times, node.body) if not factors[factor]]
        if not tables or not rest:
            return None
        rows = frozenset(index for x in tables for index in self._rows(x))
        keys = [index for x in tables for index in x.indices if index not in self._rows(x)]
        picked = combine(times, rest)
        if rows & {*node.indices, *picked.free} or not set(keys) <= set(node.indices):
            return None
        others = tuple(index for index in node.indices if index not in keys)

        def value(mask: Expr | None) -> Expr:
            body = picked if mask is None else combine(times, [cast(mask, dtype), picked])
            return Aggregate(node.op, others, body) if others else body

        are_full = all(self.catalog.tensors[x.name].format.levels[0] == DENSE for x in tables)
        always_finds = are_full and len(set(keys)) == len(keys)
        return _Lookup(tables, rows, tuple(dict.fromkeys(keys)), always_finds, value, node)

    def _visit_aggregate(self, node: Aggregate) -> Expr | _Lookup:
        inner = self.visit(node.body)
        if isinstance(inner, _Lookup) and inner.rows.isdisjoint(node.indices):
            is_sum, value = node.op == for_dtype(ADD, node.dtype), inner.value
            if is_sum or inner.always_finds:
                return inner._replace(
                    value=lambda mask: Aggregate(node.op, node.indices, value(mask)),
                    written=node,
                    has_passed_a_function=inner.has_passed_a_function or not is_sum,
                )
        body = self.close(inner)
        return node if body is node.body else Aggregate(node.op, node.indices, body)

    def _visit_map(self, node: Map) -> Expr | _Lookup:
        visited = [self.visit(arg) for arg in node.args]
        for position, inner in enumerate(visited):
            if isinstance(inner, _Lookup) and _passes(inner, node, position):
                return _through(inner, node, position)
        args = tuple(map(self.close, visited))
        return node if args == node.args else Map(node.op, args, node.dtype)

    def close(self, found: Expr | _Lookup) -> Expr:
        """Make the lookup here, as late as it can be, or else where it was written."""
        if not isinstance(found, _Lookup):
            return found
        repeats = (self.lookups[table.name]() for table in found.tables)
        if not found.has_passed_a_function or math.prod(repeats) < _FEWEST_REPEATS:
            return found.written
        masks = [
            self._occurring_keys(x) for x in found.tables if len(x.indices) > self._row_rank(x) + 1
        ]
        value = found.value(combine(for_dtype(MULTIPLY, BOOL), masks) if masks else None)
        plus, times = for_dtype(ADD, value.dtype), for_dtype(MULTIPLY, value.dtype)
        tables = [cast(table, value.dtype) for table in found.tables]
        return Aggregate(plus, found.keys, combine(times, [*tables, value]))

    def _occurring_keys(self, table: Access) -> Expr:
        """A draft of the combinations of keys that occur, sized by the table's repeats."""
        rows, catalog = self._rows(table), self.catalog
        keys = catalog.draft(for_dtype(ADD, BOOL), rows, cast(table, BOOL))
        tensor, repeats = catalog.tensors[table.name], self.lookups[table.name]()
        dimensions = [table.indices.index(index) for index in keys.indices]
        distinct = tuple(tensor.degrees.distinct[d] for d in dimensions)
        largest = tuple(math.ceil(tensor.degrees.largest[d] / repeats) for d in dimensions)
        shape, nnz = tuple(index.extent for index in keys.indices), math.ceil(tensor.nnz / repeats)
        catalog.expect(keys, estimated_tensor(shape, nnz, Degrees(distinct, largest, distinct)))
        return catalog.share(keys)

    def _table_in(self, factor: Expr) -> Access | None:
        read = uncast(factor)
        return read if isinstance(read, Access) and read.name in self.lookups else None

    def _row_rank(self, table: Access) -> int:
        return min(self.singletons.get(table.name, (1,)))

    def _rows(self, table: Access) -> tuple[Index, ...]:
        order = self.catalog.tensors[table.name].format.order
        return tuple(table.indices[d] for d in order[: self._row_rank(table)])


def _passes(lookup: _Lookup, node: Map, position: int) -> bool:
    """Whether the node may be applied before the lookup that is its argument at `position`."""
    others = other_arguments(node, position)
    if node.dtype.kind == "c" or any(arg.free & lookup.rows for arg in others):
        return False
    if lookup.always_finds or node.op == for_dtype(MULTIPLY, node.dtype):
        return True
    values = [arg.value for arg in others if isinstance(arg, Literal)]
    values.insert(position, node.args[position].dtype.type(0))
    return len(values) == len(node.args) and bool(fold(node.op, values, node.dtype) == 0)


def _through(lookup: _Lookup, node: Map, position: int) -> _Lookup:
    is_product = node.op == for_dtype(MULTIPLY, node.dtype)

    def value(mask: Expr | None) -> Expr:
        args = (*node.args[:position], lookup.value(mask), *node.args[position + 1 :])
        return combine(node.op, args) if is_product else Map(node.op, args, node.dtype)

    passed = lookup.has_passed_a_function or not (is_product or node.op in (ADD, CAST))
    return lookup._replace(value=value, written=node, has_passed_a_function=passed)
