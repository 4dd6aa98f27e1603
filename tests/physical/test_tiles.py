"""Rows of sums stay in registers, with and without masks, whatever their length."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir import physical_plans
from galley_mlir.physical import hints


@pytest.fixture(params=["tile", "span"])
def tiled(request, monkeypatch, tmp_path):
    """Runs a program, and checks that it was tiled in the way under test."""
    monkeypatch.setattr(physical_plans, "has_masks", lambda: request.param == "tile")

    def run(program, tensors, threads=1):
        result = gm.run(program, tensors, threads=threads, dump_dir=tmp_path)
        assert any(f'"{request.param}' in x.read_text() for x in tmp_path.glob("*.mlir"))
        return result.to_numpy()

    return run


def whole_numbers(shape, dtype=np.float64, density=1.0):
    rng = np.random.default_rng(0)
    return (rng.integers(1, 9, shape) * (rng.random(shape) < density)).astype(dtype)


def test_no_part_of_an_extent_lacks_more_than_the_overlap():
    for extent in range(4, 5000):
        lanes = hints._span(extent)
        assert lanes in range(8, 33, 4)
        assert extent // -(-extent // lanes) >= lanes - 4


@pytest.mark.parametrize("width", [4, 7, 9, 25, 32, 33, 67, 255, 1001])
def test_a_sparse_matrix_times_a_dense_one(tiled, width):
    A, X = whole_numbers((300, 100), density=0.1), whole_numbers((100, width))
    A[::7] = 0
    result = tiled("Y[i,k] = sum[j](A[i,j] * X[j,k])", {"A": sp.csr_array(A), "X": X}, threads=2)
    np.testing.assert_array_equal(result, A @ X)


@pytest.mark.parametrize("dtype", [np.float32, np.int32, np.int64])
def test_other_dtypes_and_aggregates(tiled, dtype):
    A, X = whole_numbers((200, 30), dtype), whole_numbers((30, 13), dtype)
    result = tiled("Y[i,k] = min[j](A[i,j] + X[j,k])", {"A": A, "X": X})
    np.testing.assert_array_equal(result, (A[:, :, None] + X).min(axis=1))


@pytest.mark.parametrize("width", [5, 22])
def test_a_row_that_several_slices_add_to(tiled, width):
    X = whole_numbers((200_000, width))
    np.testing.assert_array_equal(tiled("y[k] = sum[i](X[i,k])", {"X": X}, threads=2), X.sum(0))
