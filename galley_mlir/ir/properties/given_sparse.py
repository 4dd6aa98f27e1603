"""Which results count as given sparse, so that their zeros go on annihilating NaN."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any

from galley_mlir.ir.expr import Access, Expr, Map, children
from galley_mlir.ir.formats import Format
from galley_mlir.ir.operators import ADD, SUBTRACT


def may_be_unstored(expr: Expr, sparse: Container[str]) -> bool:
    """Whether a zero of the expression may stand for an unstored entry of the `sparse` tensors.

    A sum with a term that is always stored has none, so a step such as `x + a * (A @ p)` gives a
    vector like the one that it took, and the next step needs no plan of its own.

    >>> texts = "y[i] = x[i] + a[i] * x[i]", "y[i] = a[i] + a[i] * x[i]"
    >>> [may_be_unstored(example(text).expr, {"a"}) for text in texts]
    [False, True]
    """
    if isinstance(expr, Access):
        return expr.name in sparse
    is_sum = isinstance(expr, Map) and expr.op in (ADD, SUBTRACT)
    return (all if is_sum else any)(may_be_unstored(x, sparse) for x in children(expr))


def result_is_given_sparse(body: Expr, operands: Mapping[str, Any], format: Format) -> bool:
    """The mark of a query's result. One that is stored sparse has it if any operand does."""
    sparse = {name for name, operand in operands.items() if operand.given_sparse}
    return may_be_unstored(body, sparse) if sparse and format.is_dense else bool(sparse)
