"""A few rows of a matrix: what they inherit from a `Tensor`, and what they read of a raw one."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.storage.measure import measure_bounds

ROWS, COLUMNS = 4000, 300


def matrix(dtype=np.float64):
    A = sp.random_array((ROWS, COLUMNS), density=0.04, rng=0, format="csr")
    A.data = np.ceil(A.data * 9)
    return A.astype(dtype)


def batches(count):
    return np.random.default_rng(1).integers(-ROWS, ROWS, (count, 64))


@pytest.mark.parametrize("wrap", [gm.tensor, gm.lazy])
@pytest.mark.parametrize("dtype", [np.float32, np.int8, np.complex128])
def test_rows_and_columns_are_scipys(wrap, dtype):
    A, (rows,) = matrix(dtype), batches(1)
    np.testing.assert_array_equal(gm.compute(gm.lazy(wrap(A)[rows])).to_numpy(), A[rows].toarray())
    columns = gm.compute(gm.lazy(wrap(A.T)[:, rows]))
    np.testing.assert_array_equal(columns.to_numpy(), A[rows].toarray().T)


def test_one_plan_serves_every_batch():
    A = matrix(np.float32)
    T, w = gm.tensor(A), np.ones(COLUMNS, np.float32)
    step = gm.jit(lambda X, w: X.T @ np.tanh(X @ w))
    first, *later = batches(20)
    step(T[first], w)
    plans = COUNTERS.logical_plans, COUNTERS.physical_plans
    for rows in later:
        np.testing.assert_allclose(step(T[rows], w), A[rows].T @ np.tanh(A[rows] @ w), 1e-5)
    assert (COUNTERS.logical_plans, COUNTERS.physical_plans) == plans


def test_a_batch_is_not_measured_and_does_not_hold_its_source():
    T = gm.tensor(matrix())
    batch = T[batches(1)[0]]._storage
    assert batch._bounds == T._storage.bounds
    assert batch.inherited >= batch.degrees.largest
    assert not any(np.may_share_memory(x, y) for x in batch.buffers() for y in T._storage.buffers())


def test_a_nan_elsewhere_does_not_count_against_a_batch():
    A = matrix()
    A.data[-1] = np.nan
    assert gm.tensor(A)[np.arange(64)]._storage.bounds.finite


def test_a_raw_matrix_is_read_when_the_result_is_computed():
    A, rows = matrix(), np.arange(10)
    total = gm.lazy(A)[rows].sum()
    A.data[:] = 1
    assert gm.compute(total).item() == gm.compute(pickle.loads(pickle.dumps(total))).item()
    assert gm.compute(total).item() == A[rows].nnz


@pytest.mark.parametrize("part", ["indices", "indptr"])
@pytest.mark.parametrize("value", [-5, 10**8])
def test_only_the_rows_that_are_read_must_be_valid(part, value):
    A = matrix()
    expected = A[np.arange(100, 110)].toarray()
    getattr(A, part)[3] = value
    np.testing.assert_array_equal(gm.compute(gm.lazy(A)[np.arange(100, 110)]).to_numpy(), expected)
    with pytest.raises(gm.TensorError):
        gm.compute(gm.lazy(A)[np.arange(10)])


def test_unsorted_raw_rows_with_duplicates_are_summed():
    A, rows = matrix(), np.arange(0, 400, 7)
    A.indices = A.indices[::-1] // 2
    np.testing.assert_array_equal(gm.compute(gm.lazy(A)[rows]).to_numpy(), A.toarray()[rows])


def test_a_mask_that_keeps_everything_copies_nothing():
    T = gm.tensor(matrix())
    assert T[np.ones(ROWS, bool)]._storage is T[:, np.ones(COLUMNS, bool)]._storage is T._storage


@pytest.mark.parametrize("odd", [np.nan, np.inf, -7.0])
def test_bounds_by_blocks(odd):
    values = np.random.default_rng(0).random(300_000)
    values[70_000:200_000] = odd
    assert measure_bounds(values) == (np.nanmin(values), np.nanmax(values), np.isnan(odd))


@pytest.mark.parametrize("shape", [(50,), (50, 3), (50, 2, 4)])
def test_rows_of_a_dense_tensor(shape):
    array, rows = np.random.default_rng(0).random(shape), np.array([3, -1, 3, 0])
    np.testing.assert_array_equal(gm.tensor(array)[rows].to_numpy(), array[rows])
    with pytest.raises(IndexError, match="50"):
        gm.tensor(array)[np.array([0, 50])]


def test_a_batch_is_not_transposed():
    rows, G = batches(1)[0], np.ones((64, 10))
    wide = sp.random_array((ROWS, 20_000), density=0.002, rng=0, format="csr")
    program = gm.compile("W[j,k] = sum[i](X[i,j] * G[i,k])", {"X": gm.tensor(wide)[rows], "G": G})
    assert "convert X" not in str(program.physical_plan)
    np.testing.assert_allclose(program().to_numpy(), wide[rows].T @ G)
