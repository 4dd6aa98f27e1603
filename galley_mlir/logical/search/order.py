"""The search for an elimination order (paper §4.6): greedy, then branch and bound.

The search goes depth first and tries the cheapest step first, so its first plan is the greedy one.
It keeps the least cost for each set of eliminated indices, and drops what costs more than that or
than the best plan. When its budget is spent it returns the best plan so far.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from galley_mlir.ir.expr import Expr, Index
from galley_mlir.logical.search.eliminate import EliminationStep, Eliminator, Residual
from galley_mlir.logical.search.fuse import fits_one_kernel, fuse_steps

_ALL_ORDERS_UP_TO = 5
"""With more indices than this, a step that only scans one factor is taken without branching."""

_LEAST_BUDGET = 40
"""The steps that even the cheapest plan may try beyond the greedy order."""

_COST_OF_A_TRIAL = 100_000.0
"""The time to price a step, in ns. A search may take about as long as its plan would run."""


class _PartialOrder(NamedTuple):
    cost: float
    steps: tuple[EliminationStep, ...]
    residual: Residual

    def then(self, step: EliminationStep, residual: Residual) -> _PartialOrder:
        return _PartialOrder(self.cost + step.cost, (*self.steps, step), residual)


def search_order(problem: Residual, eliminator: Eliminator, budget: int) -> tuple[Expr, int]:
    """The cheapest plan found, and the steps tried beyond those of the greedy plan."""
    component = _components(problem)
    best: _PartialOrder | None = None
    bound = math.inf
    least: dict[tuple[Index, ...], float] = {}
    tried = 0
    stack = [_PartialOrder(0.0, (), problem)]
    while stack:
        partial = stack.pop()
        factors, remaining = partial.residual
        if partial.cost >= bound or (remaining and partial.cost > least.get(remaining, math.inf)):
            continue
        if not remaining:
            total = partial.cost + eliminator.finish(factors)[1]
            if total < bound:
                best, bound = partial, total
            continue
        if best is not None and tried >= min(budget, _LEAST_BUDGET + bound / _COST_OF_A_TRIAL):
            continue
        branches = _branches(partial, eliminator, component)
        tried += 0 if best is None else len(branches)
        if fits_one_kernel(factors):  # all that is left may also be one query
            step = eliminator.step(factors, (), remaining)
            stack.append(partial.then(step, Residual((step.result,), ())))
        for branch in reversed(branches):
            left = branch.residual.indices
            if not left or branch.cost < least.get(left, math.inf):
                least[left] = branch.cost
                stack.append(branch)
    assert best is not None
    return eliminator.finish(fuse_steps(best.steps, best.residual.factors, eliminator))[0], tried


def _branches(
    partial: _PartialOrder, eliminator: Eliminator, component: dict[Index, int]
) -> list[_PartialOrder]:
    """The next steps, cheapest first. One connected component is finished before the next."""
    residual = partial.residual
    first = min(component[index] for index in residual.indices)
    candidates = [index for index in residual.indices if component[index] == first]
    if len(candidates) > _ALL_ORDERS_UP_TO:
        candidates = _scan_only(residual.factors, candidates) or candidates
    found: dict[int, _PartialOrder] = {}
    for index in candidates:
        step, after = eliminator.eliminate(residual, index)
        found[id(step)] = partial.then(step, after)
    return sorted(found.values(), key=lambda branch: branch.cost)


def _scan_only(factors: Sequence[Expr], candidates: list[Index]) -> list[Index]:
    """One index whose step has no more loops than one of its factors has, if there is any."""
    loops: dict[Index, frozenset[Index]] = {}
    widest: dict[Index, int] = {}
    for factor in factors:
        for index in factor.free:
            loops[index] = loops[index] | factor.free if index in loops else factor.free
            widest[index] = max(widest.get(index, 0), len(factor.free))
    return [index for index in candidates if len(loops[index]) == widest[index]][:1]


def _components(problem: Residual) -> dict[Index, int]:
    """Numbers the aggregated indices, alike for those that factors connect."""
    component = {index: number for number, index in enumerate(problem.indices)}
    for factor in problem.factors:
        joined = {component[index] for index in factor.free if index in component}
        if len(joined) > 1:
            first = min(joined)
            component = {i: first if n in joined else n for i, n in component.items()}
    return component
