"""Undoes the parts of normalization that would make a kernel slower or a plan harder to read.

>>> try_rule(restore_spellings, "z[i] = (x[i] + -1 * y[i]) * (x[i] + -1 * y[i])")
z[i] = square(x[i] - y[i])

It also drops the planner's seals and guards.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from galley_mlir.ir.expr import Expr, Map, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, MULTIPLY, NEGATIVE, SUBTRACT
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.marks import unwrapped
from galley_mlir.logical.analysis.terms import combine, constant, is_map, operands
from galley_mlir.logical.rules.normalize import SQUARE, is_minus_one


def restore_spellings(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    return replace(query, body=rewrite(unwrapped(query.body), _restore_node))


def _restore_node(node: Expr) -> Expr:
    if not is_map(node, ADD):
        return _restore_product(node) if is_map(node, MULTIPLY) else node
    total = node.args[0]
    for term in node.args[1:]:
        if is_map(term, NEGATIVE):
            total = Map(SUBTRACT, (total, term.args[0]), node.dtype)
        else:
            total = Map(ADD, (*operands(ADD, total), term), node.dtype)
    return total


def _restore_product(node: Map) -> Expr:
    one = constant(1, node.dtype)
    rest = [arg for arg in node.args if not is_minus_one(arg) and arg != one]
    if not rest:
        return node
    factors: list[Expr] = []
    for factor, count in Counter(rest).items():
        # Only a sum or a function is worth it: a factor that is read twice is loaded once.
        squares = count // 2 if isinstance(factor, Map) and factor.args[1:] else 0
        factors += [Map(SQUARE, (factor,), node.dtype)] * squares + [factor] * (count - 2 * squares)
    product = combine(MULTIPLY, factors)
    negated = sum(map(is_minus_one, node.args)) % 2
    return Map(NEGATIVE, (product,), node.dtype) if negated else product
