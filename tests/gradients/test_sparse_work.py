"""A gradient is as sparse in its work as its loss: none of these could visit all its cells."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.gradients.differences import assert_close, normal

pytestmark = pytest.mark.filterwarnings("error::galley_mlir.PerformanceWarning")

N = 300_000
RNG = np.random.default_rng(0)
GRAPH = (sp.random_array((N, N), density=1 / N, rng=0) + sp.eye_array(N)).tocsr()
U, V, X = RNG.random((N, 2)) + 0.1, RNG.random((N, 2)) + 0.1, RNG.random(N) + 0.1
ROWS = RNG.integers(0, N, 1000)


def attention(A, Q, K):
    scores = np.where(A != 0, Q @ K.T, -np.inf)
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return (weights / weights.sum(axis=1, keepdims=True) @ K).sum()


def normalised(A, U):
    scale = 1 / np.sqrt(A.sum(axis=1))
    return np.tanh(scale[:, None] * A * scale @ U).sum()


def ranks(A, x):
    steps = A / A.sum(axis=1, keepdims=True)
    return (gm.fori_loop(0, 3, lambda _, r: 0.85 * r @ steps + 0.15 * x, x) ** 2).sum()


def curvature(A, U, V):
    return (gm.grad(lambda U: (A * np.log(U @ V.T)).sum())(U) ** 2).sum()


def softmax_curvature(A):
    def loss(A):
        top = A.max(axis=1)
        return (top + np.log(np.exp(A - top[:, None]).sum(axis=1))).sum()

    return (gm.grad(loss)(A) ** 2).sum() * N**2


LOSSES = {
    "poisson": (lambda A, U, V: (U @ V.T).sum() - (A * np.log(U @ V.T)).sum(), U, V),
    "every pair": (lambda A, U, V: ((A - U @ V.T) ** 2).sum(), U, V),
    "attention": (attention, U, V),
    "normalised": (normalised, U),
    "loop": (ranks, X),
    "second order": (curvature, U, V),
    "second order over a background": (softmax_curvature,),
    "centred": (lambda A, x: ((A - x) ** 2).sum(), X),
    "greatest": (lambda A, x: (A + x).max(axis=1).sum(), X),
    "product": (lambda A: (1 - A / 3).prod(axis=1).sum(),),
    "triangles": (lambda A: ((A @ A) * A).sum(),),
    "rows": (lambda A, U: np.tanh(A[ROWS] @ U).sum() + np.tanh(A[9:, 5:] @ U[5:]).sum(), U),
    "scan": (lambda A: (np.cumsum(A, axis=1) * A).sum(),),
    "top-k": (lambda A, x: (gm.keep_top_k(A * x, 1) ** 2).sum(), X),
}


@pytest.mark.parametrize("name", LOSSES)
def test_it_gives_the_slope_along_a_direction(name):
    function, *others = LOSSES[name]
    by_graph, *rest = gm.grad(function, range(1 + len(others)))(GRAPH, *others)
    assert by_graph.nnz <= GRAPH.nnz
    along = GRAPH * 0.5
    slope = by_graph.to_scipy().multiply(along).sum()
    slope += sum((np.asarray(g) * x**2).sum() for g, x in zip(rest, others, strict=True))
    loss = gm.jit(function)
    ahead, behind = (
        float(loss(GRAPH + h * along, *(x + h * x**2 for x in others))) for h in (1e-6, -1e-6)
    )
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


def test_single_precision_factors_of_a_double_precision_matrix():
    function = gm.grad(LOSSES["every pair"][0], (1, 2))
    narrow = U.astype(np.float32), V.astype(np.float32)
    for got, expected in zip(function(GRAPH, *narrow), function(GRAPH, U, V), strict=True):
        assert got.dtype == np.float32
        assert_close(got, expected, 1e-5)


def test_slices_of_vast_extents():
    n = 10**9
    coords = np.array([[0, 1, 4, 7, n - 1], [2, 4, 4, 3, n - 2]])
    values = np.arange(1.0, 6)

    def loss(B):
        return (B[1:, ::2] ** 2).sum() + 10 * B[::-3, 4:].sum() + 100 * np.trace(B) + B[7].sum()

    places, slopes = gm.grad(loss)(gm.from_coords(coords, values, (n, n))).to_coords()
    assert np.array_equal(places, coords[:, 1:])
    assert slopes.tolist() == [4, 106, 1, 20]


def peak_of(call):
    call()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("later", [False, True], ids=["grad", "vjp"])
def test_what_does_not_fit_is_computed_again(later):
    def loss(U, V):
        return np.tanh(U @ V.T).sum()

    U, V, limit = normal(2000, 4), normal(1500, 4), 8 << 20
    (by_u, by_v), peak = peak_of(
        lambda: (
            gm.vjp(loss, U, V, memory_limit=limit)[1](1.0)
            if later
            else gm.grad(loss, (0, 1), memory_limit=limit)(U, V)
        )
    )
    slopes = 1 - np.tanh(U @ V.T) ** 2
    assert peak < limit < slopes.nbytes
    assert_close(by_u, slopes @ V)
    assert_close(by_v, slopes.T @ U)


def test_a_loop_keeps_only_the_states_that_fit():
    def last(x):
        return gm.fori_loop(0, 60, lambda _, x: np.sin(x), x).sum()

    x, limit = normal(30_000), 8 << 20
    function = gm.grad(last, memory_limit=limit)
    gradient, peak = peak_of(lambda: function(x))
    assert peak < limit < 60 * x.nbytes
    expected = np.ones_like(x)
    for _ in range(60):
        expected, x = expected * np.cos(x), np.sin(x)
    assert_close(gradient, expected)
