"""Models in NumPy style get plans that cost no more than their twins in index notation."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import galley_mlir as gm
from galley_mlir.api import read_program
from galley_mlir.driver.optimize import optimize

rng = np.random.default_rng(0)
ITEMS, SUPPLIERS, PARTS, FEATURES, HIDDEN, VERTICES = 60_000, 100, 2_000, 80, 25, 3_000


def features(rows, columns=FEATURES, each=4):
    coords = (np.arange(rows).repeat(each), rng.integers(columns, size=rows * each))
    return gm.from_coords(coords, rng.random(rows * each), (rows, columns))


@pytest.fixture(scope="module")
def tensors():
    keys = (np.arange(ITEMS), rng.integers(SUPPLIERS, size=ITEMS), rng.integers(PARTS, size=ITEMS))
    return {
        "L": gm.from_coords(keys, 1.0, (ITEMS, SUPPLIERS, PARTS)),
        "S": features(SUPPLIERS),
        "P": features(PARTS),
        "theta": rng.random(FEATURES),
        "W1": rng.random((FEATURES, HIDDEN)),
        "W2": rng.random((HIDDEN, HIDDEN)),
        "w3": rng.random(HIDDEN),
        "A": scipy.sparse.random_array((VERTICES, VERTICES), density=0.002, rng=0, format="csr"),
        "F": features(VERTICES),
    }


def star_join(L, S, P, **_):
    return np.tensordot(L, S[:, None, :] + P[None, :, :], 2)


def self_join(L, S, P, **_):
    return np.einsum("asp,btp,stpj->abj", L, L, S[:, None, None] + S[None, :, None] + P)


def network(X, W1, W2, w3, **_):
    return expit(np.maximum(np.maximum(X @ W1, 0) @ W2, 0) @ w3)


def gcn(A, F, W1, W2, **_):
    scale = 1 / np.sqrt(A.sum(axis=1, keepdims=True))
    normalised = scale * A * scale.T
    return normalised @ np.maximum(normalised @ F @ W1, 0) @ W2


JOINS = {
    "star": (star_join, "i", "X[i,j] = sum[s,p](L[i,s,p] * (S[s,j] + P[p,j]))"),
    "self": (
        self_join,
        "i,m",
        "X[i,m,j] = sum[s,t,p](L[i,s,p] * L[m,t,p] * (S[s,j] + S[t,j] + P[p,j]))",
    ),
}
MODELS = {
    "linear": (lambda X, theta, **_: X @ theta, "y[{i}] = sum[j](X[{i},j] * theta[j])"),
    "logistic": (
        lambda X, theta, **_: expit(X @ theta),
        "y[{i}] = sigmoid(sum[j](X[{i},j] * theta[j]))",
    ),
    "covariance": (
        lambda X, **_: np.tensordot(X, X, [range(X.ndim - 1)] * 2),
        "C[j,k] = sum[{i}](X[{i},j] * X[{i},k])",
    ),
    "network": (
        network,
        """H[{i},a] = max(sum[j](X[{i},j] * W1[j,a]), 0)
G[{i},b] = max(sum[a](H[{i},a] * W2[a,b]), 0)
y[{i}] = sigmoid(sum[b](G[{i},b] * w3[b]))""",
    ),
}
GCN = """
s[i]   = 1 / sqrt(sum[j](A[i,j]))
N[i,j] = s[i] * A[i,j] * s[j]
H[i,h] = max(sum[j,f](N[i,j] * F[j,f] * W1[f,h]), 0)
Z[i,c] = sum[j,h](N[i,j] * H[j,h] * W2[h,c])
"""


def logical_plan(expr, tensors):
    return optimize(*read_program(expr, tensors))[0].first_plan.logical


def assert_costs_no_more(code, text, tensors):
    lazy = code(**{name: gm.lazy(tensor) for name, tensor in tensors.items()})
    ours, twin = logical_plan(lazy, {}), logical_plan(text, tensors)
    assert 0 < ours.cost <= twin.cost * (1 + 1e-9), f"{ours}\n\nagainst\n\n{twin}"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("join", JOINS)
def test_tpch_models(tensors, join, model):
    (joined, rows, definition), (fitted, statements) = JOINS[join], MODELS[model]
    text = f"{definition}\n{statements.format(i=rows)}"
    assert_costs_no_more(lambda **given: fitted(joined(**given), **given), text, tensors)


def test_gcn(tensors):
    assert_costs_no_more(gcn, GCN, tensors)
