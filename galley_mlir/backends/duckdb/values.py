"""The SQL of a pointwise expression."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from galley_mlir.backends.duckdb.operators import operator_sql
from galley_mlir.backends.duckdb.scope import SqlScope
from galley_mlir.backends.duckdb.types import constant
from galley_mlir.ir.expr import Expr, Literal, Map
from galley_mlir.ir.operators import ADD, MULTIPLY, POWER, SUBTRACT
from galley_mlir.logical.analysis.counting import repeated

_MOST_CHAINED = 32
"""Longer sums and products are split up, to stay within DuckDB's limit on depth."""


@dataclass
class ValueWriter:
    """Writes expressions over the columns of one relation."""

    columns: Mapping[Expr, str]
    scope: SqlScope
    nonzero: Collection[Expr] = ()
    """The operands that are never zero in this relation."""

    def write(self, expr: Expr, may_raise: bool = False) -> str:
        """The expression's SQL. With `may_raise`, its outermost integer arithmetic is DuckDB's own,
        which is quicker and raises on overflow. Under a comparison it might be rewritten not to.
        """
        if isinstance(expr, Literal):
            return constant(expr.value)
        if not isinstance(expr, Map):
            return self.columns[expr]
        op, dtype = expr.op, expr.dtype
        is_plain = op in (ADD, SUBTRACT, MULTIPLY) and len(expr.args) <= _MOST_CHAINED
        if is_plain and dtype.kind in "iu" and may_raise:
            return f"({f' {op.symbol} '.join(self.write(arg, True) for arg in expr.args)})"
        if op == POWER and dtype.kind in "iu":
            base, exponent = expr.args
            if isinstance(exponent, Literal) and 1 <= exponent.value <= 64:
                return self.write(repeated(MULTIPLY, base, int(exponent.value)))
        args = [self.write(arg) for arg in expr.args]
        if op == MULTIPLY and dtype.kind == "f":
            return self._annihilating_product(expr, args)
        return operator_sql(op, args, [arg.dtype for arg in expr.args], dtype, self.scope)

    def _annihilating_product(self, expr: Map, args: list[str]) -> str:
        """A product that is zero if a factor is, since an unstored zero annihilates NaN too."""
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
