"""Two losses that fit `U @ V.T` to a weighted graph."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.workloads import data
from benchmarks.workloads.gradients import autograd
from benchmarks.workloads.gradients.autograd import Loss, Losses, Product
from benchmarks.workloads.gradients.objective import RANK, Objective, normal
from benchmarks.workloads.libraries import pytorch, to_pytorch


def stored_entries(graph: str = "email-Enron") -> Objective:
    def loss(U: Any, V: Any, A: Any) -> Any:
        return np.where(A != 0, (A - U @ V.T) ** 2, 0).sum()

    return _objective(graph, loss, _at_entries)


def every_pair(graph: str = "email-Enron") -> Objective:
    def loss(U: Any, V: Any, A: Any) -> Any:
        return ((A - U @ V.T) ** 2).sum()

    return _objective(graph, loss, _expanded)


def _objective(graph: str, loss: Loss, formulations: Callable[[Any], Losses]) -> Objective:
    A = data.matrix(graph).astype(np.float32)
    factors = {name: normal(A.shape[0], RANK, seed=seed) for seed, name in enumerate("UV")}
    return Objective(loss, factors, {"A": A}, partial(formulations, A))


def _at_entries(A: Any) -> Losses:
    torch, csr = pytorch(), to_pytorch(A)
    rows, columns, values = autograd.entries(A)

    def sampled(U: Any, V: Any) -> Any:
        return torch.sparse.sampled_addmm(csr, U, V.T, beta=-1).values().square().sum()

    def gathered(U: Any, V: Any, i: Any = rows, j: Any = columns, a: Any = values) -> Any:
        return ((U.index_select(0, i) * V.index_select(0, j)).sum(1) - a).square().sum()

    blocks = list(
        zip(*(x.split(2**17) for x in (rows.long(), columns.long(), values)), strict=True)
    )
    yield "sampled_addmm", sampled
    yield "gathers in blocks", lambda U, V: sum(gathered(U, V, *block) for block in blocks)
    yield from autograd.compiled(gathered)


def _expanded(A: Any) -> Losses:
    """The square is multiplied out, so that no term has an entry for each pair."""
    values = to_pytorch(A.data)

    def loss(times_A: Product) -> Loss:
        return lambda U, V: (
            values @ values - 2 * (U * times_A(V)).sum() + ((U.T @ U) * (V.T @ V)).sum()
        )

    yield "CSR", loss(autograd.by_csr(A))
    yield "sparse.mm with sum", loss(autograd.by_reduction(A))
    yield from autograd.compiled(loss(autograd.by_gathering(A)))
