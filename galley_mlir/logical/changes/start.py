"""Tells when even the first pass can be a push.

A search starts with nearly every distance at one value, such as infinity. If no term that reads
that value can improve on it, the start is as good as a change from a state of that value alone.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import Expr, Literal, accesses
from galley_mlir.ir.operator import Operator, Scalar
from galley_mlir.ir.operators import MAXIMUM, MINIMUM
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.logical.changes.flow import Flow
from galley_mlir.logical.changes.formulas import assuming, neutral


class Offer(NamedTuple):
    """A term of invariants alone, and the worst value of the tensor that it is offered to."""

    term: Expr
    op: Operator
    worst: Scalar

    def is_absorbed(self, bounds_of: Callable[[str], Bounds]) -> bool:
        if self.op not in (MINIMUM, MAXIMUM):
            return False
        low, high, nan = bounds(self.term, bounds_of)
        worst = self.worst.item()
        return not nan and (low >= worst if self.op == MINIMUM else high <= worst)


def offers_at_rest(flow: Flow, values: Mapping[str, Scalar]) -> list[Offer] | None:
    """What must be absorbed where each absorbing tensor has its worst value, or None if unknown.

    `values` has those worst values, and the values of invariant scalars.
    """
    offers = []
    for name, update in flow.updates.items():
        for total in update.absorbs:
            if any(read.name not in values for read in flow.changing(total.term)):
                return None
            known = (x for x in accesses(total.term) if x.name in values)
            term = assuming(total.term, {x: Literal(values[x.name]) for x in known})
            if term != neutral(total.op, term.dtype):
                offers.append(Offer(term, total.op, values[name]))
    return offers
