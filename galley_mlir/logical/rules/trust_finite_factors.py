"""Writes a derivative's `times(g, x)` as a plain product where `x` is finite.

>>> from galley_mlir.ir.gradient_operators import TIMES
>>> case = example("y[i,j] = g[i] * X[i,j]")
>>> statement = replace(case.statements[0], expr=replace(case.expr, op=TIMES))
>>> show(statement, trust_finite_factors(statement, case.context))
y[i,j] = times(g[i], X[i,j])
y[i,j] = g[i] * X[i,j]

Only then can a sum move through it, or BLAS take it. So it is left where both sides have the same
indices, and no value need be read.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.expr import Expr, Map, rewrite
from galley_mlir.ir.gradient_operators import TIMES
from galley_mlir.ir.input import Query
from galley_mlir.ir.operators import MULTIPLY
from galley_mlir.logical.analysis.context import RuleContext


def trust_finite_factors(statement: Query, context: RuleContext) -> Query:
    laws = context.laws

    def plain(node: Expr) -> Expr:
        if not isinstance(node, Map) or node.op != TIMES:
            return node
        weight, factor = node.args
        if weight.free != factor.free and laws.allow(lambda: laws.values.is_finite(factor)):
            return replace(node, op=MULTIPLY)
        return node

    return replace(statement, expr=rewrite(statement.expr, plain))
