"""A chain of queries over a large intermediate runs a batch of rows at a time."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir.slicing import chains, stream

N = 20_011
rng = np.random.default_rng(0)
X = sp.random_array((N, 50), density=0.1, format="csr", rng=rng)
A = sp.random_array((N, N), density=5 / N, format="csr", rng=rng)
W, V = rng.normal(size=(50, 32)), rng.normal(size=(32, 3))
TENSORS = {"X": gm.tensor(X), "A": gm.tensor(A), "W": W, "V": V}
HIDDEN, SQUARE = np.maximum(X @ W, 0), A @ A
LAYER = "H[i,h] = relu(sum[j](X[i,j] * W[j,h])); "

CHAINS = {
    "dense rows": (LAYER + "Y[i,g] = sum[h](H[i,h] * V[h,g])", HIDDEN @ V),
    "reduced rows": (LAYER + "y[h] = sum[i](H[i,h] * H[i,h])", (HIDDEN * HIDDEN).sum(0)),
    "a scalar": ("s = sum[i,k](sqrt(sum[j](A[i,j] * A[j,k])))", SQUARE.sqrt().sum()),
    "sparse rows": (
        "P[i,k] = sum[j](A[i,j] * A[j,k]); C[i,k] = P[i,k] * (P[i,k] > 0.8)",
        SQUARE * (SQUARE > 0.8),
    ),
}


@pytest.fixture(autouse=True)
def batches(monkeypatch):
    """Intermediates of a few megabytes count as large. Lists the batches that have run."""
    monkeypatch.setattr(chains, "LARGE_BYTES", 2**20)
    monkeypatch.setattr(stream, "BATCH_BYTES", 2**18)
    seen, run = [], stream._run_batch
    monkeypatch.setattr(stream, "_run_batch", lambda *x: seen.append(x[4]) or run(*x))
    return seen


def assert_close(result, expected):
    if sp.issparse(expected):
        assert abs(result.to_scipy() - expected).max() < 1e-12
    else:
        np.testing.assert_allclose(result.to_numpy(), expected, atol=1e-12)


@pytest.mark.parametrize("case", CHAINS)
def test_batches_cover_the_rows_and_give_the_same_bits_on_any_threads(case, batches):
    program, expected = CHAINS[case]
    results = []
    for threads in (1, 2, 2):
        batches.clear()
        results.append(gm.run(program, TENSORS, threads=threads))
        assert len(batches) > 4 and sorted(row for x in batches for row in x) == list(range(N))
    assert_close(results[0], expected)
    assert len({result.to_coords()[1].tobytes() for result in results}) == 1


@pytest.mark.parametrize("case", CHAINS)
@pytest.mark.parametrize("limit", ["3MB", "1.1MB"])
def test_under_a_memory_limit(case, limit):
    program, expected = CHAINS[case]
    assert_close(gm.run(program, TENSORS, memory_limit=limit), expected)


def test_the_intermediate_is_never_whole():
    program, _ = CHAINS["dense rows"]
    gm.run(program, TENSORS, threads=2)
    tracemalloc.start()
    try:
        gm.run(program, TENSORS, threads=2)
        assert tracemalloc.get_traced_memory()[1] < HIDDEN.nbytes / 2
    finally:
        tracemalloc.stop()


def test_rows_that_differ_from_the_first_batch(batches):
    """The first rows are empty, and the last ones are the fullest."""
    lopsided = sp.vstack([sp.csr_array((N // 2, N)), A[N // 2 : -50], A[-50:] @ SQUARE]).tocsr()
    program = "P[i,k] = sum[j](B[i,j] * A[j,k]); C[i,k] = sqrt(P[i,k])"
    C = gm.run(program, {"A": A, "B": lopsided}, threads=2)
    assert batches
    assert_close(C, (lopsided @ A).sqrt())


def test_explain_adds_up_the_batches(batches):
    program, _ = CHAINS["a scalar"]
    first, _ = gm.explain(program, TENSORS, analyze=True).to_dict()["steps"]
    assert batches and first["actual"]["entries"] == SQUARE.nnz
    assert tuple(first["shape"]) == (N, N)


def top_three(scores):
    ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1)
    return np.where(ranks < 3, scores, 0)


@pytest.mark.parametrize("format", ["csr", "csc"])
@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("sum[k](U[i,k] * U[j,k])", lambda U, R: U @ U.T),
        (
            "where(R[i,j] != 0, -inf, sum[k](U[i,k] * U[j,k]))",
            lambda U, R: np.where(R, -99, U @ U.T),
        ),
        (
            "where(i == j, -inf, sum[k](R[i,k] * R[j,k]))",
            lambda U, R: np.where(np.eye(len(R)), -99, R @ R.T),
        ),
        (
            "sum[k](R[i,k] * R[j,k]) / sqrt(sum[k](R[i,k]) * sum[k](R[j,k]))",
            lambda U, R: R @ R.T / np.sqrt(np.outer(R.sum(1), R.sum(1))),
        ),
    ],
)
def test_a_top_k_takes_its_input_in_batches(formula, reference, format, batches):
    rng = np.random.default_rng(0)
    U, R = rng.integers(-3, 4, (700, 8)) * 1.0, (rng.random((700, 700)) < 0.04) * 1.0
    tensors = {"U": U, "R": gm.tensor(R, format=format)}
    result = gm.run(f"T[i,j] = top[j]({formula}, 3)", tensors, threads=2)
    assert len(batches) > 2
    np.testing.assert_allclose(result.to_numpy(), top_three(reference(U, R)))
