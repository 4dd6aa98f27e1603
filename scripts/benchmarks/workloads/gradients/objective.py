"""A loss as we write it, beside the fastest ways to write it in PyTorch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import galley_mlir as gm
from benchmarks.harness import Call, Peers
from benchmarks.workloads.gradients.autograd import Loss, Losses, differentiated, held_to

RANK = 32


def normal(*shape: int, seed: int, scale: float = 0.3) -> Any:
    return np.random.default_rng(seed).normal(0, scale, shape).astype(np.float32)


@dataclass(frozen=True)
class Objective:
    loss: Loss | str
    """A function of the parameters and then the constants, or text that assigns `loss`."""
    parameters: Mapping[str, Any]
    constants: Mapping[str, Any]
    formulations: Callable[[], Losses]
    """The same loss in PyTorch, as functions of the parameters alone."""

    def ours(self, threads: int = 1) -> Call:
        """A call that gives the loss, and then its gradient by each parameter."""
        constants = {name: gm.tensor(x) for name, x in self.constants.items()}
        inputs = {**self.parameters, **constants}
        if isinstance(self.loss, str):
            return _from_text(self.loss, inputs, list(self.parameters), threads)
        argnums = tuple(range(len(self.parameters)))
        step = gm.value_and_grad(self.loss, argnums=argnums, threads=threads)

        def call() -> tuple[Any, ...]:
            value, gradients = step(*inputs.values())
            return value, *gradients

        return call

    def peers(self, threads: int = 1) -> Peers:
        for name, loss in self.their_losses(threads):
            yield name, differentiated(loss, self.parameters.values())

    def their_losses(self, threads: int = 1) -> Losses:
        """None where PyTorch is not installed. PyTorch is left on that many threads."""
        return self.formulations() if held_to(threads) else ()


def _from_text(loss: str, inputs: Mapping[str, Any], by: Sequence[str], threads: int) -> Call:
    lines, outputs = [loss], ["loss", *(f"d{name}" for name in by)]
    for name in by:
        indices = ",".join("ik"[: inputs[name].ndim])
        lines.append(f"d{name}[{indices}] = grad(loss, {name})[{indices}]")
    run = partial(gm.run, "\n".join(lines), inputs, outputs=outputs, threads=threads)
    return lambda: tuple(map(run().__getitem__, outputs))
