"""Preprocessing and training on tables of counts, and on a citation graph."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Peers
from benchmarks.workloads import data
from benchmarks.workloads.jobs.job import Job, against_scipy, jit


def minibatch_sgd() -> Job:
    """Logistic regression on 40 batches of 256 random rows. Both sides hold the table already."""
    X, rng = data.counts(100_000, 20_000, 30), np.random.default_rng(1)
    y = rng.integers(0, 2, X.shape[0]).astype(float)
    batches = rng.permutation(X.shape[0])[: 40 * 256].reshape(40, 256)

    def descend(X: Any, y: Any, w: Any) -> Any:
        return w - 0.01 * (X.T @ (1 / (1 + np.exp(-(X @ w))) - y))

    def train(X: Any, descend: Any) -> Any:
        w = np.zeros(X.shape[1])
        for rows in batches:
            w = descend(X[rows], y[rows], w)
        return w

    table, compiled = gm.tensor(X), jit(descend)
    return against_scipy(lambda: train(table, compiled), lambda: train(X, descend))


def single_cell() -> Job:
    """Drop empty cells and rare genes, normalise, and total the 2,000 genes that vary most."""
    X = data.counts(30_000, 20_000, 300)

    def most(spread: Any) -> Any:
        return np.sort(np.argsort(-np.asarray(spread))[:2000])

    @jit
    def normalise(Y: Any) -> Any:
        Y = np.log1p(Y * (1e4 / Y.sum(axis=1, keepdims=True)))
        return Y, Y.var(axis=0) / Y.mean(axis=0)

    def ours() -> Any:
        T = gm.tensor(X, copy=False)
        cells, genes = gm.compute(
            gm.lazy(T).sum(axis=1) > 0, (gm.lazy(T) != 0).sum(axis=0) >= 50, threads=1
        )
        Y, spread = normalise(T[np.asarray(cells)][:, np.asarray(genes)])
        return gm.compute(gm.lazy(Y)[:, most(spread)].sum(axis=1), threads=1)

    def theirs() -> Any:
        Y = X[X.sum(axis=1) > 0][:, np.bincount(X.indices, minlength=X.shape[1]) >= 50]
        scale = np.repeat(1e4 / Y.sum(axis=1), np.diff(Y.indptr))
        Y = data.with_values(Y, np.log1p(Y.data * scale))
        mean = Y.mean(axis=0)
        variance = data.with_values(Y, Y.data**2).mean(axis=0) - mean**2
        return Y[:, most(variance / mean)].sum(axis=1)

    return against_scipy(ours, theirs)


def tf_idf() -> Job:
    X = data.counts(100_000, 50_000, 80)

    @jit
    def weigh(X: Any) -> Any:
        W = X * (np.log((1 + X.shape[0]) / (1 + (X != 0).sum(axis=0))) + 1)
        return W * (1 / np.sqrt((W * W).sum(axis=1, keepdims=True)))

    def peers() -> Peers:
        from sklearn.feature_extraction.text import TfidfTransformer

        yield "scikit-learn", lambda: TfidfTransformer().fit_transform(X)

    return Job(lambda: weigh(X), peers)


def gcn_training() -> Job:
    """100 epochs of a two-layer graph convolutional network on Cora."""
    links, X, labels = data.cora()
    papers, rng = len(labels), np.random.default_rng(0)
    links = links + sp.eye_array(papers)
    scale = sp.diags_array(links.sum(axis=1) ** -0.5)
    given = (scale @ links @ scale).tocsr(), X, np.eye(7)[labels]
    start = rng.standard_normal((X.shape[1], 16)) / 40, rng.standard_normal((16, 7)) / 4

    def epoch(A: Any, X: Any, Y: Any, W1: Any, W2: Any) -> Any:
        H = np.maximum(A @ (X @ W1), 0)
        Z = A @ (H @ W2)
        E = np.exp(Z - Z.max(axis=1, keepdims=True))
        G = A.T @ ((E / E.sum(axis=1, keepdims=True) - Y) / papers)
        return W1 - X.T @ (A.T @ ((G @ W2.T) * (H > 0))), W2 - H.T @ G

    def train(epoch: Any, *given: Any) -> Any:
        weights = start
        for _ in range(100):
            weights = epoch(*given, *weights)
        return weights[1]

    compiled = jit(epoch)
    return against_scipy(
        lambda: train(compiled, *map(gm.tensor, given)), lambda: train(epoch, *given)
    )


def k_means() -> Job:
    """Ten of Lloyd's passes with 20 centres."""
    X = data.counts(50_000, 10_000, 60)
    X.data += data.dense(X.nnz)
    start = X[:20].toarray()

    @jit
    def move(X: Any, C: Any) -> Any:
        nearest = np.argmin((C * C).sum(axis=1) - 2 * (X @ C.T), axis=1)
        member = nearest == np.arange(20)[:, None]
        return (member @ X) / member.sum(axis=1, keepdims=True)

    def ours() -> Any:
        table, centres = gm.tensor(X), start
        for _ in range(10):
            centres = move(table, centres)
        return centres

    def peers() -> Peers:
        from sklearn.cluster import KMeans

        model = KMeans(20, init=start, n_init=1, max_iter=10, tol=0)
        yield "scikit-learn", lambda: model.fit(X).cluster_centers_

    return Job(ours, peers)
