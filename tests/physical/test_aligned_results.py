"""A result with the pattern of its only sparse operand is written at that operand's positions."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.launch import costs

ROWS, COLUMNS = 400, 300
SCALED = "B[i,j] = A[i,j] * x[j]"


def matrix(dtype=np.float64, format="csr"):
    A = sp.random_array((ROWS, COLUMNS), density=0.05, rng=0, format=format)
    A.data = np.ceil(A.data * 8)
    return A.astype(dtype)


def aligned(program, threads=1, **tensors):
    assert "write at the entries of A" in str(gm.compile(program, tensors).physical_plan)
    return gm.run(program, tensors, threads=threads)


@pytest.mark.parametrize("dtype", [np.float64, np.int32, np.complex64])
@pytest.mark.parametrize("format", ["csr", "csc"])
def test_scaled_columns(dtype, format):
    A, x = matrix(dtype, format), np.arange(1, COLUMNS + 1).astype(dtype)
    result = aligned(SCALED, A=A, x=x)
    np.testing.assert_array_equal(result.to_numpy(), A.toarray() * x)
    assert result.nnz == A.nnz


def test_a_tensor_shares_its_levels_and_a_raw_matrix_does_not():
    A, x = matrix(), np.full(COLUMNS, 2.0)
    T = gm.tensor(A, copy=False)
    assert np.shares_memory(aligned(SCALED, A=T, x=x).to_scipy(copy=False).indices, A.indices)
    assert not np.shares_memory(aligned(SCALED, A=A, x=x).to_scipy(copy=False).indices, A.indices)


@pytest.mark.parametrize("threads", [1, 2])
def test_fills_are_dropped_and_so_annihilate_nan(threads, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_SHARED", 0)
    A, x = matrix(), np.r_[0.0, 0.0, np.ones(COLUMNS - 2)]
    B = aligned(SCALED, threads, A=A, x=x)
    assert B.nnz == A[:, 2:].nnz == B._storage.stored
    y = gm.run("y[i] = sum[j](B[i,j] * z[j])", {"B": B, "z": np.where(x, 1.0, np.nan)})
    np.testing.assert_array_equal(y.to_numpy(), A @ x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sampled_product(dtype):
    rng = np.random.default_rng(0)
    U, V = (rng.integers(-2, 3, (extent, 9)).astype(dtype) for extent in (ROWS, COLUMNS))
    A = matrix(dtype)
    result = aligned("S[i,j] = sum[k](A[i,j] * U[i,k] * V[j,k])", A=A, U=U, V=V)
    np.testing.assert_array_equal(result.to_numpy(), A.toarray() * (U @ V.T))


def test_another_fill():
    A, x = matrix(), np.linspace(0.1, 0.2, ROWS)
    result = gm.run("B[i,j] = exp(A[i,j] * x[i])", {"A": A, "x": gm.tensor(x)})
    assert result.fill_value == 1
    np.testing.assert_allclose(result.to_numpy(), np.exp(A.toarray() * x[:, None]))


@pytest.mark.parametrize("body", ["A[i,j] * (x[j] > 5)", "A[i,j] * mask[j]"])
def test_what_thins_the_entries_out_is_appended(body):
    tensors = {"A": matrix(), "x": np.arange(COLUMNS) % 7, "mask": np.arange(COLUMNS) % 2 * 1.0}
    used = {name: x for name, x in tensors.items() if f"{name}[" in body}
    assert "at the entries" not in str(gm.compile(f"B[i,j] = {body}", used).physical_plan)
