"""The SQL of a pointwise expression, and of an aggregate over one."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from galley_mlir.backends.duckdb.operators import operator_sql
from galley_mlir.backends.duckdb.pair_sums import gather_pairs, sum_of_pairs
from galley_mlir.backends.duckdb.scope import Scope
from galley_mlir.backends.duckdb.types import constant, narrow, sql_type, wrap
from galley_mlir.ir.double_double import ADD_PAIRS
from galley_mlir.ir.expr import Expr, Literal, Map
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import ADD, MULTIPLY, POWER, SUBTRACT
from galley_mlir.physical.rewrites.count_fills import repeated

_MOST_CHAINED = 32
"""Longer sums and products are split up, to stay within DuckDB's limit on depth."""

_AGGREGATES = {
    "b": {
        "bitwise_or": "bool_or({})",
        "bitwise_and": "bool_and({})",
        "bitwise_xor": "(bit_xor({}::TINYINT) = 1)",
    },
    "i": {
        "add": "sum({})",
        "maximum": "max({})",
        "minimum": "min({})",
        "bitwise_or": "bit_or({})",
        "bitwise_and": "bit_and({})",
        "bitwise_xor": "bit_xor({})",
    },
    # DuckDB orders NaN after every number, so only its `max` propagates NaN.
    "f": {
        "add": "sum({})",
        "multiply": "(CASE WHEN bool_or({0} = 0) THEN 0 ELSE product({0}) END)",
        "maximum": "max({})",
        "minimum": "-max(-{})",
    },
}


@dataclass
class ValueWriter:
    """Writes expressions over the columns of one relation."""

    columns: Mapping[Expr, str]
    scope: Scope
    nonzero: Collection[Expr] = field(default_factory=set)

    def write(self, expr: Expr, may_raise: bool = False) -> str:
        """With `may_raise`, the outermost integer arithmetic is DuckDB's own, which is quicker
        and raises on overflow. Under a comparison it could be rewritten, and so not raise.
        """
        if isinstance(expr, Literal):
            return constant(expr.value)
        if not isinstance(expr, Map):
            return self.columns[expr]
        op, dtype = expr.op, expr.dtype
        is_plain = op in (ADD, SUBTRACT, MULTIPLY) and len(expr.args) <= _MOST_CHAINED
        if is_plain and dtype.kind in "iu" and may_raise:
            return f"({f' {op.symbol} '.join(self.write(arg, True) for arg in expr.args)})"
        if op == POWER and dtype.kind in "iu" and _is_small_count(expr.args[1]):
            times = int(expr.args[1].value)  # type: ignore[union-attr]
            return self.write(repeated(MULTIPLY, expr.args[0], times))
        args = [self.write(arg) for arg in expr.args]
        if op == MULTIPLY and dtype.kind == "f":
            return self._annihilating_product(expr, args)
        return operator_sql(op, args, [arg.dtype for arg in expr.args], dtype, self.scope)

    def _annihilating_product(self, expr: Map, args: list[str]) -> str:
        """A factor that is zero may stand for an unstored zero, which annihilates NaN too."""
        zeros = []
        for position, arg in enumerate(expr.args):
            if not isinstance(arg, Literal) and arg not in self.nonzero:
                args[position] = self.scope.bind(args[position])
                zeros.append(args[position])
        product = operator_sql(MULTIPLY, args, [expr.dtype] * len(args), expr.dtype, self.scope)
        if not zeros:
            return product
        zero = constant(expr.dtype.type(0))
        return f"(CASE WHEN {zero} IN ({', '.join(zeros)}) THEN {zero} ELSE {product} END)"


def _is_small_count(expr: Expr) -> bool:
    return isinstance(expr, Literal) and 1 <= expr.value <= 64


def aggregate_call(op: Operator, value: str, dtype: DType, scope: Scope) -> str:
    """One of DuckDB's aggregates if there is one, or else a fold over the group's values."""
    if op == ADD_PAIRS:
        return gather_pairs(value, scope)
    if template := _AGGREGATES[dtype.kind.replace("u", "i")].get(op.key):
        return template.format(scope.bind(value) if op == MULTIPLY else value)
    inner = scope.inner()
    left, right = inner.fresh(), inner.fresh()
    step = inner.enclose(operator_sql(op, [left, right], [dtype, dtype], dtype, inner))
    return f"list_reduce(list({value}), lambda {left}, {right}: {step})"


def aggregate_result(op: Operator, column: str, dtype: DType, scope: Scope, may_raise: bool) -> str:
    """What `aggregate_call` gave, in the dtype. DuckDB's sums and products are wider."""
    if op == ADD_PAIRS:
        return sum_of_pairs(column, scope)
    if dtype == np.float32 and op in (ADD, MULTIPLY):
        return narrow(column, dtype, scope)
    if dtype.kind in "iu" and op == ADD:
        return f"{column}::{sql_type(dtype)}" if may_raise else wrap(column, dtype)
    return column
