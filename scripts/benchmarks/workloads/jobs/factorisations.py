"""Low-rank factors of sparse matrices and tensors, found by turns."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Peers
from benchmarks.workloads import data
from benchmarks.workloads.jobs.job import Job, against_scipy, jit


def nonnegative() -> Job:
    """20 of Lee and Seung's multiplicative updates, at rank 16."""
    X, rng = data.counts(20_000, 10_000, 60), np.random.default_rng(1)
    start = rng.random((X.shape[0], 16)), rng.random((16, X.shape[1]))

    def update(X: Any, W: Any, H: Any) -> Any:
        W = W * (X @ H.T) / (W @ (H @ H.T) + 1e-9)
        return W, H * (X.T @ W).T / ((W.T @ W) @ H + 1e-9)

    def fit(X: Any, update: Any) -> Any:
        W, H = start
        for _ in range(20):
            W, H = update(X, W, H)
        return H

    compiled = jit(update)
    return against_scipy(lambda: fit(gm.tensor(X), compiled), lambda: fit(X, update))


def implicit_als() -> Job:
    """Ten sweeps at rank 32 over wiki-Vote's votes. Each row's system gets three steps of CG."""
    votes = data.matrix("wiki-Vote")
    votes = votes[votes.sum(axis=1) > 0][:, votes.sum(axis=0) > 0]
    confidence, ridge = data.with_values(votes, np.round(10 * votes.data)), 0.125
    start = [data.dense(extent, 32, seed=extent) - 0.5 for extent in votes.shape]

    @jit
    def improve(C: Any, X: Any, Y: Any) -> Any:
        gram, excess = Y.T @ Y + ridge * np.eye(32), C - (C != 0)

        def apply(P: Any) -> Any:
            return P @ gram + (excess * (P @ Y.T)) @ Y

        def dot(P: Any, Q: Any) -> Any:
            return (P * Q).sum(axis=1, keepdims=True)

        P = R = C @ Y - apply(X)
        rr = dot(R, R)
        for _ in range(3):
            Q = apply(P)
            alpha = rr / dot(P, Q)
            X, R = X + alpha * P, R - alpha * Q
            rr, old = dot(R, R), rr
            P = R + (rr / old) * P
        return X

    def fit(by_user: Any, by_item: Any, improve: Any) -> Any:
        users, items = (x.copy() for x in start)
        for _ in range(10):
            users = improve(by_user, users, items)
            items = improve(by_item, items, users)
        return items

    def peers() -> Peers:
        from implicit.cpu._als import least_squares_cg

        def in_place(C: Any, X: Any, Y: Any) -> Any:
            least_squares_cg(C, X, Y, ridge, num_threads=1, cg_steps=3)
            return X

        single = sp.csr_matrix(confidence, dtype=np.float32)  # it takes no other confidences
        yield "implicit", lambda: fit(single, single.T.tocsr(), in_place)

    return Job(lambda: fit(gm.tensor(confidence), gm.tensor(confidence.T), improve), peers)


def cp_decomposition() -> Job:
    """Ten sweeps of alternating least squares at rank 16, on the knowledge graph FB15k-237."""
    X = data.knowledge_graph("FB15k-237")
    start = [data.dense(extent, 16, seed=mode) for mode, extent in enumerate(X.shape)]
    products = "ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"

    def fit(multiply: Any) -> Any:
        factors = list(start)
        for _ in range(10):
            for mode in range(3):
                U, V = factors[:mode] + factors[mode + 1 :]
                factors[mode] = multiply(mode, U, V) @ np.linalg.inv((U.T @ U) * (V.T @ V))
        return factors[1]

    def ours() -> Any:
        T = gm.tensor(X)
        return fit(lambda mode, *pair: np.asarray(gm.einsum(products[mode], T, *pair, threads=1)))

    def theirs() -> Any:
        """Sums over one mode for each fiber that has entries, and then over the fibers."""
        unfolded = []
        for own, outer, inner in ((0, 1, 2), (1, 0, 2), (2, 1, 0)):
            keys = X.coords[own].astype(np.int64) * X.shape[outer] + X.coords[outer]
            fibers, fiber = np.unique(keys, return_inverse=True)
            rows, others = np.divmod(fibers, X.shape[outer])
            entries = sp.csr_array((X.data, (fiber, X.coords[inner])), (len(rows), X.shape[inner]))
            places = rows, np.arange(len(rows))
            total = sp.csr_array((np.ones(len(rows)), places), (X.shape[own], len(rows)))
            unfolded.append((entries, others, total))

        def multiply(mode: int, U: Any, V: Any) -> Any:
            entries, others, total = unfolded[mode]
            outer, inner = (V, U) if mode == 2 else (U, V)
            sums = entries @ inner
            sums *= outer.take(others, axis=0)
            return total @ sums

        return fit(multiply)

    return against_scipy(ours, theirs)
