"""The sum of a group of double-double numbers, in 128-bit fixed point.

DuckDB folds a list one element at a time, which is far slower than its own sum of integers.
"""

from __future__ import annotations

from galley_mlir.backends.duckdb.scope import Scope
from galley_mlir.backends.duckdb.types import pair

_BITS = 124
"""Of the largest total that the terms could have."""

_LARGEST_EXPONENT = 1000


def gather_pairs(value: str, scope: Scope) -> str:
    """The aggregate: the terms, and a bound on their total."""
    term = scope.bind(value)
    size = f"sum(abs(struct_extract({term}, 'high')))"
    return f"struct_pack(terms := list({term}), size := {size})"


def sum_of_pairs(gathered: str, scope: Scope) -> str:
    """The sum of what `gather_pairs` gave. It is NaN unless all the terms are finite."""
    size = scope.bind(f"struct_extract({gathered}, 'size')")
    exponent = f"least({_BITS} - ceil(log2({size} + 1e-300)), {_LARGEST_EXPONENT})"
    scale = scope.bind(f"(CASE WHEN isfinite({size}) THEN pow(2, {exponent}) END)")
    term = scope.fresh()
    parts = (f"(struct_extract({term}, '{x}') * {scale})::HUGEINT" for x in ("high", "low"))
    fixed = (
        f"list_transform(struct_extract({gathered}, 'terms'), lambda {term}: {' + '.join(parts)})"
    )
    total = scope.bind(f"list_sum({fixed})")
    sides = f"{total}::DOUBLE", f"({total} - {total}::DOUBLE::HUGEINT)::DOUBLE"
    return pair(*(f"coalesce({side} / {scale}, 'nan'::DOUBLE)" for side in sides))
