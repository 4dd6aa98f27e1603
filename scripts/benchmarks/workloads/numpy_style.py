"""NumPy-style functions, at sizes that pydata/sparse can run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.workloads import data
from benchmarks.workloads.kernels import RANK
from benchmarks.workloads.matrix_programs import matrices

Function = Callable[..., Any]


class ArrayCode(NamedTuple):
    function: Function
    arguments: Sequence[Any]
    for_pydata: Function | None = None
    """Where pydata/sparse needs other code to stay sparse, or is much faster with it."""
    formats: tuple[str, ...] = ("coo", "gcxs")
    """Those worth trying for pydata/sparse. It does all pointwise work in COO."""


def sddmm() -> ArrayCode:
    U, V = data.dense(4000, RANK, seed=1), data.dense(4000, RANK, seed=2)
    A = data.uniform(4000, 4000, 0.005)
    return ArrayCode(lambda A, U, V: A * (U @ V.T), (A, U, V), formats=("coo",))


def mttkrp_inputs() -> tuple[Any, Any, Any]:
    X = sp.random_array((1000, 500, 200), density=5e-4, rng=0)
    return X, data.dense(500, RANK, seed=1), data.dense(200, RANK, seed=2)


def mttkrp() -> ArrayCode:
    def function(X: Any, B: Any, C: Any) -> Any:
        return (X[:, :, :, None] * B[None, :, None, :] * C[None, None, :, :]).sum(axis=(1, 2))

    def for_pydata(*arrays: Any) -> Any:
        import opt_einsum

        return opt_einsum.contract("ijk,jr,kr->ir", *arrays, backend="sparse")

    return ArrayCode(function, mttkrp_inputs(), for_pydata, ("coo",))


def triangles() -> ArrayCode:
    return ArrayCode(lambda A: ((A @ A) * A).sum(), (data.graph("ca-GrQc"),))


def chain() -> ArrayCode:
    return ArrayCode(lambda A, B, C: A @ B @ C, tuple(matrices(1e-3, 1000).values()))


def pointwise() -> ArrayCode:
    return ArrayCode(lambda A, B, C: A * B * C, tuple(matrices(1e-3).values()), formats=("coo",))


def chain_sum() -> ArrayCode:
    return ArrayCode(lambda A, B, C: (A @ B @ C).sum(), tuple(matrices(1e-3, 1000).values()))


def als_loss() -> ArrayCode:
    def function(X: Any, u: Any, v: Any) -> Any:
        return ((X - u[:, None] * v[None, :]) ** 2).sum()

    X, u, v = data.uniform(3000, 3000, 0.005), data.dense(3000, seed=1), data.dense(3000, seed=2)
    return ArrayCode(function, (X, u, v), formats=("coo",))


def pagerank_step() -> ArrayCode:
    def function(A: Any, degrees: Any, ranks: Any) -> Any:
        return 0.85 * (A @ (ranks / degrees)) + 0.15 / ranks.shape[0]

    A = data.graph("email-Enron").astype(np.float64)
    return ArrayCode(function, (A, np.maximum(A.sum(axis=0), 1), data.dense(A.shape[0])))


def gcn_layer() -> ArrayCode:
    A, X = (
        sp.csr_array(scipy.io.mmread(data.data_path("tensors", "cora", f"cora_{part}.mtx.gz")))
        for part in ("adjacency", "features")
    )
    A = A + sp.eye_array(A.shape[0])
    scale = sp.diags_array(A.sum(axis=1) ** -0.5)
    W = data.dense(X.shape[1], RANK) - 0.5
    arguments = (scale @ A @ scale).tocsr(), X.astype(np.float64), W
    return ArrayCode(lambda A, X, W: np.maximum(A @ (X @ W), 0), arguments)


def masked_softmax() -> ArrayCode:
    def function(mask: Any, scores: Any) -> Any:
        top = np.where(mask, scores, -np.inf).max(axis=1, keepdims=True)
        weights = np.where(mask, np.exp(scores - top), 0)
        return np.where(mask, weights / weights.sum(axis=1, keepdims=True), 0)

    def for_pydata(mask: Any, scores: Any) -> Any:
        top = np.where(mask, scores, -np.inf).max(axis=1, keepdims=True).todense()
        weights = mask * np.exp(scores - mask * top)
        return weights / weights.sum(axis=1, keepdims=True).todense()

    scores = data.uniform(10_000, 10_000, 0.003) + sp.eye_array(10_000)  # no row is empty
    return ArrayCode(function, (scores.astype(bool), scores), for_pydata, ("coo",))


PROGRAMS: dict[str, Callable[[], ArrayCode]] = {
    "SDDMM": sddmm,
    "MTTKRP": mttkrp,
    "triangles": triangles,
    "ABC": chain,
    "A*B*C": pointwise,
    "SUM(ABC)": chain_sum,
    "ALS loss": als_loss,
    "PageRank step": pagerank_step,
    "GCN layer": gcn_layer,
    "masked softmax": masked_softmax,
}

CONTRACTIONS: dict[str, Callable[[], Sequence[Any]]] = {
    "ij,jk,kl->il": lambda: tuple(matrices(1e-3, 1000).values()),
    "ij,jk,ki->": lambda: [data.graph("ca-GrQc")] * 3,
    "ijk,jr,kr->ir": mttkrp_inputs,
    "ab,bc,cd,de,ef,fg->a": lambda: [data.uniform(5000, 5000, 1e-3, seed) for seed in range(6)],
}
