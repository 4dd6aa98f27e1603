"""Whole steps of Adam in PyTorch, with our loss or with one of its own."""

from __future__ import annotations

from typing import Any

from benchmarks.harness import Call, Peers, check
from benchmarks.workloads.gradients.autograd import Loss, held_to, leaves
from benchmarks.workloads.gradients.objective import Objective
from benchmarks.workloads.libraries import pytorch, to_pytorch

_PROGRESS_TOLERANCE = 0.02


def ours(objective: Objective, threads: int = 1) -> Call:
    from galley_mlir.torch import function

    held_to(threads)
    model = function(objective.loss, threads=threads)
    constants = [to_pytorch(x) for x in objective.constants.values()]
    return _adam(lambda *weights: model(*weights, *constants), objective)


def peers(objective: Objective, threads: int = 1) -> Peers:
    for name, loss in objective.their_losses(threads):
        yield name, _adam(loss, objective)


def first_steps(step: Call) -> tuple[Any, Any]:
    """The first loss with its gradients, and how far the loss falls in three more steps."""
    first = tuple(x.clone() for x in step())
    losses = [step()[0] for _ in range(3)]
    return first, first[0] - losses[-1]


def check_steps(ours: tuple[Any, Any], theirs: tuple[Any, Any], whose: str, share: float) -> None:
    """Of `first_steps`. The fall is a small difference, so it has fewer correct digits."""
    check(ours[0], theirs[0], whose, share)
    check(ours[1], theirs[1], whose, _PROGRESS_TOLERANCE)


def _adam(loss: Loss, objective: Objective) -> Call:
    """Each call moves its own copy of the parameters, and gives the loss and the gradients."""
    weights = leaves(objective.parameters.values())
    optimiser = pytorch().optim.Adam(weights, fused=True)

    def step() -> tuple[Any, ...]:
        optimiser.zero_grad()
        value = loss(*weights)
        value.backward()
        optimiser.step()
        return value.detach(), *(x.grad for x in weights)

    return step
