"""Tells when a query's plan holds for other values of its scalars, such as a new learning rate.

Specializing folds each scalar into the query, and most values then give the same kernel with
other constants. Here that is known beforehand, so that a loop need not specialize at each step.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from galley_mlir.ir.expr import Expr, IndexValue, Literal, Map, accesses, walk
from galley_mlir.ir.kernel import ZERO, Apply, Constant, KernelForm, nodes
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.operators import DIVIDE, MULTIPLY
from galley_mlir.ir.redo import CANCELLED, OR_ELSE
from galley_mlir.physical.rewrites.fold_constants import MOST_CHAINED
from galley_mlir.physical.rewrites.scalar_formula import scalar_formula


class ScalarArguments:
    """The parts of a query that depend on scalars alone."""

    def __init__(self, query: LogicalQuery) -> None:
        found = list(walk(query.body))
        # Index comparisons narrow loops by their values, and a user's annihilator may be any.
        is_plain = not any(
            isinstance(x, IndexValue)
            or (isinstance(x, Map) and (_is_opaque(x.op) or len(x.args) > MOST_CHAINED))
            for x in found
        )
        parts = tuple(dict.fromkeys(_scalar_parts(query.body))) if is_plain else ()
        self.parts = parts if all(part.dtype.kind == "f" for part in parts) else ()
        self.formulas = list(map(scalar_formula, self.parts))
        self.literals = {x.value.tobytes() for x in found if isinstance(x, Literal)}

    def evaluate(self, scalars: Mapping[str, Scalar]) -> list[Scalar] | None:
        """The parts' values, or None if an operator might treat one of them specially."""
        with np.errstate(all="ignore"):
            values = [formula(scalars) for formula in self.formulas]
        is_ordinary = all(0 < (size := abs(float(x))) < math.inf and size != 1 for x in values)
        return values if values and is_ordinary else None

    def places(
        self, values: list[Scalar], form: KernelForm, constants: tuple[Scalar, ...]
    ) -> dict[int, int] | None:
        """The part that each constant holds, or None if the kernel depends on them otherwise."""
        known = {value.tobytes(): part for part, value in enumerate(values)}
        if len(known) < len(values) or not self.literals.isdisjoint(known):
            return None
        places = {}
        for node in (x for x in nodes(form.body) if isinstance(x, Apply)):
            for arg in (x for x in node.args if isinstance(x, Constant)):
                value = constants[arg.number].tobytes()
                if value in known and _has_fixed_fill(node):
                    places[arg.number] = known[value]
                elif value not in self.literals:
                    return None
        return places if len(set(places.values())) == len(values) else None


def _is_opaque(op: Operator) -> bool:
    return op.expand is not None and op not in (CANCELLED, OR_ELSE)


def _has_fixed_fill(node: Apply) -> bool:
    """Whether the node's fill is the same for any ordinary value of its constant."""
    others = {arg.fill for arg in node.args if not isinstance(arg, Constant)}
    is_scaled_zero = node.op in (MULTIPLY, DIVIDE) and {node.fill} | others == {ZERO}
    return is_scaled_zero or (node.fill is None and others == {None})


def _scalar_parts(expr: Expr) -> Iterator[Expr]:
    if not expr.free:
        if accesses(expr):
            yield expr
    elif isinstance(expr, Map):
        args = list(expr.args)
        leading = next(k for k, arg in enumerate(args) if arg.free)
        if leading > 1 and len(args) > max(expr.op.arity, 2):
            args[:leading] = [Map(expr.op, expr.args[:leading], expr.dtype)]
        for arg in args:
            yield from _scalar_parts(arg)
