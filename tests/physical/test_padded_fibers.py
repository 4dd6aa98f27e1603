"""Short fibers that are aggregated four entries at a time give what a plain loop gives."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.physical.schedule import hints

ROWS, COLUMNS = 3000, 40


@pytest.fixture
def padded(monkeypatch, tmp_path):
    monkeypatch.setattr(hints, "_MOST_FORESEEN", 0)

    def run(program, **tensors):
        result = gm.run(program, tensors, threads=2, dump_dir=tmp_path)
        assert any("padded = true" in x.read_text() for x in tmp_path.glob("*.mlir"))
        return result.to_numpy()

    return run


def ragged(dtype, seed):
    """Rows of every length up to 13. The first ones hold fewer than four entries together."""
    rng = np.random.default_rng(seed)
    lengths = np.r_[0, 1, 0, 2, rng.integers(0, 14, ROWS - 4)]
    is_stored = rng.random((ROWS, COLUMNS)).argsort(axis=1) < lengths[:, None]
    return (rng.integers(1, 9, is_stored.shape) * is_stored).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int16])
def test_a_product_with_a_vector(padded, dtype):
    A, x = ragged(dtype, 0), np.arange(1, COLUMNS + 1).astype(dtype)
    result = padded("y[i] = sum[j](A[i,j] * x[j])", A=sp.csr_array(A), x=x)
    np.testing.assert_array_equal(result, A @ x.astype(np.int64))


def test_a_nan_stays_in_the_rows_that_read_it(padded):
    A, x = ragged(float, 1), np.ones(COLUMNS)
    x[[3, 7]] = np.nan, np.inf
    result = padded("y[i] = sum[j](A[i,j] * x[j])", A=sp.csr_array(A), x=x)
    np.testing.assert_array_equal(result, sp.csr_array(A) @ x)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_the_least_neighbour(padded, dtype):
    A, c = ragged(bool, 2), np.random.default_rng(0).permutation(COLUMNS).astype(dtype)
    result = padded("y[i] = min[j](where(A[i,j], c[j], 30))", A=gm.tensor(sp.csr_array(A)), c=c)
    np.testing.assert_array_equal(result, np.where(A, c, 30).min(axis=1))


def test_a_function_of_the_entry_and_its_coordinates(padded):
    A = ragged(float, 3)
    result = padded("y[i] = sum[j](sin(A[i,j]) * (i - j))", A=sp.csr_array(A))
    distances = np.subtract.outer(np.arange(ROWS), np.arange(COLUMNS))
    np.testing.assert_allclose(result, (np.sin(A) * distances).sum(axis=1), atol=1e-9)


def test_rows_of_one_length_are_not_padded(monkeypatch, tmp_path):
    monkeypatch.setattr(hints, "_MOST_FORESEEN", 0)
    band = sp.diags_array([1.0, 2.0, 3.0], offsets=[-1, 0, 1], shape=(ROWS, ROWS), format="csr")
    gm.run("y[i] = sum[j](A[i,j] * x[j])", {"A": band, "x": np.ones(ROWS)}, dump_dir=tmp_path)
    (kernel,) = tmp_path.glob("kernel*.mlir")
    assert "padded" not in kernel.read_text()
