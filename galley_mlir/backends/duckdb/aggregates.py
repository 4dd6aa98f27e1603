"""The SQL of an aggregate: a call in the GROUP BY, and what turns its result into the dtype.

A sum of double-double pairs is taken in 128-bit fixed point, since DuckDB folds a list one element
at a time, which is far slower than its own sum of integers.
"""

from __future__ import annotations

import numpy as np

from galley_mlir.backends.duckdb.operators import operator_sql
from galley_mlir.backends.duckdb.scope import SqlScope
from galley_mlir.backends.duckdb.types import narrow, pair, sql_type, wrap
from galley_mlir.ir.double_double import ADD_PAIRS
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import ADD, MULTIPLY

_BITS = 124  # in fixed point, of the largest total that a group of pairs could have
_LARGEST_EXPONENT = 1000

# Each takes the value, and a window if the total is a running one.
_ON_NUMBERS = {"add": "sum({}){}", "maximum": "max({}){}", "minimum": "min({}){}"}
_ON_BITS = {f"bitwise_{name}": f"bit_{name}({{}}){{}}" for name in ("or", "and", "xor")}
_AGGREGATES = {
    "b": {
        "bitwise_or": "bool_or({}){}",
        "bitwise_and": "bool_and({}){}",
        "bitwise_xor": "(bit_xor({}::TINYINT){} = 1)",
    },
    "i": _ON_NUMBERS | _ON_BITS,
    "u": _ON_NUMBERS | _ON_BITS,
    "f": {
        **_ON_NUMBERS,
        "multiply": "(CASE WHEN bool_or({0} = 0){1} THEN 0 ELSE product({0}){1} END)",
        "minimum": "-max(-{}){}",  # DuckDB orders NaN last, so only its `max` propagates NaN
    },
}


def aggregate_call(op: Operator, value: str, dtype: DType, scope: SqlScope) -> str:
    """One of DuckDB's aggregates if there is one, or else a fold over the group's values."""
    if op == ADD_PAIRS:
        term = scope.bind(value)
        size = f"sum(abs(struct_extract({term}, 'high')))"
        return f"struct_pack(terms := list({term}), size := {size})"
    if template := _AGGREGATES[dtype.kind].get(op.key):
        return template.format(scope.bind(value) if op == MULTIPLY else value, "")
    inner = scope.inner()
    left, right = inner.fresh(), inner.fresh()
    step = inner.enclose(operator_sql(op, [left, right], [dtype, dtype], dtype, inner))
    return f"list_reduce(list({value}), lambda {left}, {right}: {step})"


def running_total(op: Operator, column: str, dtype: DType, window: str) -> str | None:
    """One of DuckDB's aggregates over a window, if there is one."""
    template = _AGGREGATES[dtype.kind].get(op.key)
    return template and template.format(column, f" OVER {window}")


def aggregate_result(
    op: Operator, column: str, dtype: DType, scope: SqlScope, may_raise: bool
) -> str:
    """What `aggregate_call` gave, in the dtype. DuckDB's sums and products are wider."""
    if op == ADD_PAIRS:
        return _sum_of_pairs(column, scope)
    if dtype == np.float32 and op in (ADD, MULTIPLY):
        return narrow(column, dtype, scope)
    if dtype.kind in "iu" and op == ADD:
        return f"{column}::{sql_type(dtype)}" if may_raise else wrap(column, dtype)
    return column


def _sum_of_pairs(gathered: str, scope: SqlScope) -> str:
    """Add up a group's `terms`, whose total `size` bounds. It is NaN unless all are finite."""
    size = scope.bind(f"struct_extract({gathered}, 'size')")
    exponent = f"least({_BITS} - ceil(log2({size} + 1e-300)), {_LARGEST_EXPONENT})"
    scale = scope.bind(f"(CASE WHEN isfinite({size}) THEN pow(2, {exponent}) END)")
    term = scope.fresh()
    parts = (f"(struct_extract({term}, '{x}') * {scale})::HUGEINT" for x in ("high", "low"))
    terms = f"struct_extract({gathered}, 'terms')"
    total = scope.bind(f"list_sum(list_transform({terms}, lambda {term}: {' + '.join(parts)}))")
    sides = f"{total}::DOUBLE", f"({total} - {total}::DOUBLE::HUGEINT)::DOUBLE"
    return pair(*(f"coalesce({side} / {scale}, 'nan'::DOUBLE)" for side in sides))
