"""Decides whether a rewrite is sound, while reading as little of the inputs as it can.

Many laws hold only for some values, and finding out scans tensors. So a statement is first planned
under `REFUSE`, with no such law, and then, if one was refused, under `ASSUME`, with all of them.
Only if that plan is cheaper are its conditions tested. If one needs a tensor's values, the
statement is planned under `GLANCE`, which tests the conditions on scalars and refuses the others.
If that is about as cheap, it is taken. Else, if a condition fails, the statement is planned under
`CHECK`, which tests each condition as it comes up.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import partial

from galley_mlir.ir.algebra import distributes, may_distribute
from galley_mlir.ir.expr import Expr, Map
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.ir.properties.facts import ScanRefusedError
from galley_mlir.logical.analysis.terms import combine, other_arguments
from galley_mlir.logical.analysis.values import BoundsOfName, Values


class Policy(enum.Enum):
    REFUSE = enum.auto()
    ASSUME = enum.auto()
    GLANCE = enum.auto()
    CHECK = enum.auto()


class Laws:
    """Answers the rules under one policy, and notes what it has refused or assumed."""

    def __init__(self, values: Values, policy: Policy, of_derivative: bool = False) -> None:
        self.of_derivative = of_derivative
        self.values = values
        self.policy = policy
        self.has_refused = False
        self.conditions: list[Callable[[], bool]] = []

    def under(self, policy: Policy) -> Laws:
        """The same for another policy, with nothing noted so far."""
        return Laws(self.values, policy, self.of_derivative)

    def allow(self, condition: Callable[[], bool] | None = None) -> bool:
        """Whether to make a rewrite that departs from the program, and is sound on `condition`."""
        if self.policy is Policy.REFUSE:
            self.has_refused = True
            return False
        if condition is None:
            return True
        if self.policy is Policy.CHECK:
            return condition()
        if self.policy is Policy.GLANCE:
            return bool(self.at_a_glance(condition))
        self.conditions.append(condition)
        return True

    def at_a_glance(self, condition: Callable[[], bool]) -> bool | None:
        """Whether a condition holds, or None if that takes more than the values of scalars."""
        try:
            with self.values.facts.of_scalars_alone():
                return condition()
        except ScanRefusedError:
            return None

    def can_factor(self, node: Map, over: Operator, position: int | None = None) -> bool:
        """Whether an aggregate by `over` may move into the argument at `position`.

        With no position: whether it may move into any group of a product's arguments.
        """
        if not _has_law(node, over, position or 0):
            return False
        is_free = _is_unconditional(node, over, position or 0)
        return is_free or self.allow(lambda: self._law_holds(node, over, position))

    def can_expand(self, node: Map, over: Operator, position: int) -> bool:
        """Whether the other arguments may move into an `over` that stands at `position`.

        `inf * (2 - 1)` is infinite but `inf * 2 - inf * 1` is NaN, so this asks more of floats.
        A derivative may be either, and its factors can seldom be shown to be finite.
        """
        if not _has_law(node, over, position):
            return False
        may_cancel = node.dtype.kind in "fc" and not over.idempotent
        if not may_cancel and _is_unconditional(node, over, position):
            return self.allow()
        others = other_arguments(node, position) if may_cancel and not self.of_derivative else ()
        return self.allow(
            lambda: (
                not any(map(self.values.may_be_infinite, others))
                and self._law_holds(node, over, position)
            )
        )

    def _law_holds(self, node: Map, over: Operator, position: int | None) -> bool:
        def holds_for(others: tuple[Expr, ...], of: BoundsOfName) -> bool:
            rest = others[0] if len(others) == 1 else combine(node.op, others)
            bounds = partial(self.values.interval, rest, of)
            return distributes(node.op, over, node.dtype, position or 0, bounds)

        each_alone = [(arg,) for arg in node.args]
        for others in each_alone if position is None else [other_arguments(node, position)]:
            if not self.values.proves(partial(holds_for, others)):
                return False
        return not _needs_order(node, over) or self.values.keeps_order(node, over)


def _has_law(node: Map, over: Operator, position: int) -> bool:
    is_uniform = all(arg.dtype == node.dtype for arg in node.args)
    return is_uniform and may_distribute(node.op, over, node.dtype, position)


def _is_unconditional(node: Map, over: Operator, position: int) -> bool:
    holds_for_all = distributes(node.op, over, node.dtype, position, lambda: UNBOUNDED)
    return holds_for_all and not _needs_order(node, over)


def _needs_order(node: Map, over: Operator) -> bool:
    """Whether this is arithmetic under a `min` or `max`, which must not wrap or make NaN."""
    arithmetic = node.op.monotone and not node.op.idempotent and len(node.args) > 1
    return arithmetic and over.monotone and over.idempotent
