"""Attention along the edges of a graph, with the squared error of its output."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.workloads import data
from benchmarks.workloads.gradients import autograd
from benchmarks.workloads.gradients.autograd import Losses
from benchmarks.workloads.gradients.objective import RANK, Objective, normal
from benchmarks.workloads.libraries import pytorch, to_pytorch

_SCALE = RANK**-0.5


def loss(Q: Any, K: Any, V: Any, A: Any, Y: Any) -> Any:
    S = np.where(A != 0, Q @ K.T * _SCALE, -np.inf)
    E = np.exp(S - gm.stop_gradient(S.max(axis=1, keepdims=True)))
    P = E / E.sum(axis=1, keepdims=True)
    return ((P @ V - Y) ** 2).sum()


def on_graph(graph: str = "email-Enron") -> Objective:
    """Each vertex attends to itself too, so that no row is empty."""
    links = data.graph(graph)
    A = (links + sp.eye_array(links.shape[0])).tocsr().astype(np.float32)
    Q, K, V, Y = (normal(A.shape[0], RANK, seed=seed, scale=1) for seed in range(4))
    return Objective(loss, {"Q": Q, "K": K, "V": V}, {"A": A, "Y": Y}, partial(_formulations, A, Y))


def _formulations(A: Any, Y: Any) -> Losses:
    torch, csr, wanted = pytorch(), to_pytorch(A), to_pytorch(Y)
    functional, starts = torch.nn.functional, csr.crow_indices()
    rows, columns, _ = autograd.entries(A)
    long_rows = rows.long()

    def sampled(Q: Any, K: Any, V: Any) -> Any:
        """`embedding_bag` is the sparse product whose gradient by the entries stays sparse."""
        S = torch.sparse.sampled_addmm(csr, Q, K.T, beta=0, alpha=_SCALE).values()
        top = torch.segment_reduce(S.detach(), "max", offsets=starts)
        E = (S - top.index_select(0, rows)).exp()
        output = functional.embedding_bag(
            columns, V, starts, mode="sum", per_sample_weights=E, include_last_offset=True
        )
        totals = torch.segment_reduce(E, "sum", offsets=starts)
        return functional.mse_loss(output / totals[:, None], wanted, reduction="sum")

    def gathered(Q: Any, K: Any, V: Any) -> Any:
        S = (Q.index_select(0, rows) * K.index_select(0, columns)).sum(1) * _SCALE
        top = S.new_full((len(Q),), -torch.inf).scatter_reduce(0, long_rows, S.detach(), "amax")
        E = (S - top.index_select(0, rows)).exp()
        output = torch.zeros_like(V).index_add(0, rows, E[:, None] * V.index_select(0, columns))
        totals = E.new_zeros(len(Q)).index_add(0, rows, E)
        return functional.mse_loss(output / totals[:, None], wanted, reduction="sum")

    yield "sampled_addmm, embedding_bag", sampled
    yield from autograd.compiled(gathered)
