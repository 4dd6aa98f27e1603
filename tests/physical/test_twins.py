"""Tensors that share their levels are read at one position, and transposed by a kept order."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime import moving
from galley_mlir.runtime.jit.compiler import helper_address

N = 400
RNG = np.random.default_rng(0)
X, V = RNG.integers(1, 5, N).astype(float), RNG.integers(-3, 4, (N, 9)).astype(float)


def graph(seed=0):
    A = sp.random_array((N, N), density=0.04, rng=seed, format="csr")
    A.data = np.ceil(A.data * 4)
    return gm.tensor(A)


@pytest.fixture(scope="module")
def twins():
    A = graph()
    return {"A": A, "B": gm.run("B[i,j] = A[i,j] * x[j]", {"A": A, "x": X}), "E": np.exp(-A)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y[i,j] = A[i,j] - B[i,j]", lambda A, B, E: A - B),
        ("y[i,j] = E[i,j] * B[i,j] + A[i,j]", lambda A, B, E: E * B + A),
        ("y[i,j] = (A[i,j] + B[i,j]) * x[i]", lambda A, B, E: (A + B) * X[:, None]),
        ("y[i] = sum[j](A[i,j] * B[i,j])", lambda A, B, E: (A * B).sum(1)),
        ("y[j] = max[i](B[i,j] - A[i,j] * E[i,j])", lambda A, B, E: (B - A * E).max(0)),
        ("y[j,k] = sum[i](A[i,j] * B[i,j] * V[i,k])", lambda A, B, E: (A * B).T @ V),
        ("y = sum[i,j](A[i,j] * E[i,j])", lambda A, B, E: (A * E).sum()),
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_twins_are_read_at_one_position(twins, text, expected, threads):
    tensors = {name: x for name, x in (twins | {"x": X, "V": V}).items() if f"{name}[" in text}
    assert "::shared" in gm.compile(text, tensors).physical_plan
    result = gm.run(text, tensors, threads=threads)
    np.testing.assert_allclose(result.to_numpy(), expected(*map(np.asarray, twins.values())))


def test_a_plan_for_twins_does_not_serve_strangers(twins):
    A, text = twins["A"], "y[i] = sum[j](A[i,j] * B[i,j])"
    others = [twins["B"], 2 * graph(1), 2 * A.T, pickle.loads(pickle.dumps(twins["B"]))]
    for B in others * 10:  # often enough for a tape
        expected = (A.to_numpy() * B.to_numpy()).sum(1)
        np.testing.assert_array_equal(gm.run(text, {"A": A, "B": B}).to_numpy(), expected)


def test_twins_across_each_other_are_looked_up(twins):
    A, B = twins["A"], twins["B"]
    result = gm.run("y[i] = sum[j](A[i,j] * B[j,i])", {"A": A, "B": B})
    np.testing.assert_array_equal(result.to_numpy(), (A.to_numpy() * B.to_numpy().T).sum(1))


def test_a_result_stores_no_fills_that_twins_made(twins):
    difference = twins["A"] - twins["B"]
    assert 0 < difference.to_scipy().nnz == difference._storage.stored < twins["A"].nnz


@pytest.mark.parametrize("dtype", [np.float32, np.int64, np.complex128, np.int8])
def test_the_order_of_a_transposition_is_kept(dtype, monkeypatch):
    monkeypatch.setattr(moving, "WORTH_COMPILING", 0)
    for bits in (32, 64):
        helper_address("move_values", f"galley_move_values_{bits}", alone=True)
    A = graph().astype(dtype)
    A = gm.tensor(A.to_scipy())
    for factor in (2, 3):
        result = gm.run("B[i,j] = c * A[i,j]", {"A": A, "c": factor})._storage
        result.persistent = False
        turned = result.converted(gm.tensor(A, format="csc").format)
        np.testing.assert_array_equal(turned.values, factor * A.to_scipy(format="csc").data)
    assert len(A._storage.shared.orders) == 1
