"""The cross-entropy of a two-layer graph convolutional network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.workloads import data
from benchmarks.workloads.gradients import autograd
from benchmarks.workloads.gradients.autograd import Loss, Losses, Product
from benchmarks.workloads.gradients.objective import RANK, Objective, normal
from benchmarks.workloads.libraries import pytorch, to_pytorch

_CLASSES = 7


def loss(W1: Any, W2: Any, A: Any, X: Any, Y: Any) -> Any:
    """PyTorch's `cross_entropy` takes no gradient through the maximum either."""
    H = np.maximum(A @ (X @ W1), 0)
    Z = A @ (H @ W2)
    Z = Z - gm.stop_gradient(Z.max(axis=1, keepdims=True))
    return (np.log(np.exp(Z).sum(axis=1)) - (Y * Z).sum(axis=1)).mean()


def on_cora() -> Objective:
    links, words, labels = data.cora()
    return _objective(links, words.astype(np.float32), labels)


def on_graph(graph: str = "email-Enron") -> Objective:
    """With dense random features and random labels."""
    links = data.graph(graph)
    labels = np.random.default_rng(0).integers(0, _CLASSES, links.shape[0])
    return _objective(links, normal(len(labels), RANK, seed=3, scale=1), labels)


def _objective(links: Any, X: Any, labels: Any) -> Objective:
    links = links + sp.eye_array(len(labels))
    scale = sp.diags_array(links.sum(axis=1) ** -0.5)
    A = (scale @ links @ scale).tocsr().astype(np.float32).sorted_indices()
    weights = {"W1": normal(X.shape[1], RANK, seed=1), "W2": normal(RANK, _CLASSES, seed=2)}
    constants = {"A": A, "X": X, "Y": np.eye(_CLASSES, dtype=np.float32)[labels]}
    return Objective(loss, weights, constants, partial(_formulations, A, X, labels))


def _formulations(A: Any, X: Any, labels: Any) -> Losses:
    cross_entropy, classes = pytorch().nn.functional.cross_entropy, to_pytorch(labels)

    def plainly(Z: Any) -> Any:
        return cross_entropy(Z, classes)

    def transposed(Z: Any) -> Any:
        """Unless it is compiled, a softmax along so short a last axis is slower."""
        return cross_entropy(Z.T[None], classes[None])

    def network(by: Callable[[Any], Product], error: Loss) -> Loss:
        times_A = by(A)
        if sp.issparse(X):
            times_X = by(X)
            return lambda W1, W2: error(times_A(times_A(times_X(W1)).relu_() @ W2))
        return lambda W1, W2, AX: error(times_A((AX @ W1).relu_() @ W2))

    losses = [
        ("CSR", network(autograd.by_csr, transposed)),
        ("sparse.mm with sum", network(autograd.by_reduction, transposed)),
        *autograd.compiled(network(autograd.by_gathering, plainly)),
    ]
    return losses if sp.issparse(X) else [(name, _spreading(A, X, x)) for name, x in losses]


def _spreading(A: Any, X: Any, rest: Loss) -> Loss:
    """Each call starts with `A @ X`, so that the first layer needs no gradient through `A`."""
    times_A, features = autograd.by_reduction(A), to_pytorch(X)
    return lambda W1, W2: rest(W1, W2, times_A(features))
