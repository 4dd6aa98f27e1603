"""Short dense loops run as whole vectors, with and without masks, whatever their length."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir import target
from galley_mlir.physical.schedule import hints


def set_masks(monkeypatch, has_masks):
    monkeypatch.setattr(target, "host", lambda: target.Target(vector_bytes=64 if has_masks else 32))


@pytest.fixture(params=[True, False], ids=["masks", "no masks"])
def tiled(request, monkeypatch, tmp_path):
    """Runs a program on either kind of CPU. One without masks gets spans, and never a tile."""
    set_masks(monkeypatch, request.param)

    def run(program, tensors, threads=1, way="span"):
        result = gm.run(program, tensors, threads=threads, dump_dir=tmp_path)
        is_tiled = any(f"{way} = " in x.read_text() for x in tmp_path.glob("*.mlir"))
        assert is_tiled == (request.param or way == "span")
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


SAMPLED = "C[i,j] = A[i,j] * sum[r](U[i,r] * U[j,r])"


@pytest.mark.parametrize("width", [2, 3])
def test_a_row_of_sums_that_is_too_short_to_overlap_takes_a_mask(tiled, width):
    X = whole_numbers((200_000, width))
    result = tiled("y[k] = sum[i](X[i,k])", {"X": X}, way="tile")
    np.testing.assert_array_equal(result, X.sum(0))


@pytest.mark.parametrize("width", [5, 9, 25, 32, 33, 67, 255])
def test_dot_products_of_cached_rows_take_masks(tiled, width):
    A, U = whole_numbers((300, 300), density=0.05), whole_numbers((300, width))
    result = tiled(SAMPLED, {"A": sp.csr_array(A), "U": U}, way="tile")
    np.testing.assert_array_equal(result, A * (U @ U.T))


def test_dot_products_of_rows_beyond_the_cache_take_none(monkeypatch):
    set_masks(monkeypatch, True)
    A = sp.random_array((40_000, 40_000), density=1e-4, format="csr", rng=0)
    assert "tile = " not in gm.compile(SAMPLED, {"A": A, "U": whole_numbers((40_000, 32))}).mlir


def test_wide_rows_from_memory_are_prefetched_whole():
    A = sp.random_array((90_000, 90_000), density=2e-5, format="csr", rng=0).ceil()
    X = whole_numbers((90_000, 50))
    program = gm.compile("Y[i,k] = sum[j](A[i,j] * X[j,k])", {"A": A, "X": X})
    assert "whole = [1]" in program.mlir
    np.testing.assert_array_equal(program().to_numpy(), A @ X)


@pytest.mark.parametrize(
    ("width", "has_masks", "loops"),
    [(3, True, "i, j, k"), (4, False, "i, j, k"), (3, False, "k, i, j")],
)
def test_a_narrow_product_reads_its_matrix_once_if_a_row_is_one_vector(
    monkeypatch, width, has_masks, loops
):
    set_masks(monkeypatch, has_masks)
    A = gm.tensor(sp.random_array((30_000, 30_000), density=4e-4, format="csr", rng=0).ceil())
    X = gm.tensor(whole_numbers((30_000, width)))
    program = gm.compile("Y[i,k] = sum[j](A[i,j] * X[j,k])", {"A": A, "X": X})
    assert f"loops {loops}" in program.mlir
    np.testing.assert_array_equal(program().to_numpy(), A.to_scipy() @ X.to_numpy())


@pytest.mark.parametrize("width", [4, 7, 9, 18, 32])
def test_short_rows_that_are_stored_take_whole_vectors(width, monkeypatch, tmp_path):
    set_masks(monkeypatch, False)
    A, X = whole_numbers((900, 300), density=0.05), whole_numbers((900, width))
    program = "Y[j,k] = sum[i](A[i,j] * X[i,k])\nZ[i,k] = X[i,k] * X[i,k] - s[i]"
    tensors = {"A": sp.csr_array(A), "X": X, "s": A[:, 0] + 1}
    results = gm.run(program, tensors, outputs=["Y", "Z"], dump_dir=tmp_path)
    assert any("span = " in x.read_text() for x in tmp_path.glob("kernel*_Y.mlir"))
    np.testing.assert_array_equal(results["Y"].to_numpy(), A.T @ X)
    np.testing.assert_array_equal(results["Z"].to_numpy(), X * X - tensors["s"][:, None])


@pytest.mark.parametrize("width", [4, 5, 8, 11, 29, 32])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_short_rows_that_are_summed_take_whole_vectors(width, dtype, monkeypatch, tmp_path):
    set_masks(monkeypatch, False)
    A, U = whole_numbers((300, 300), dtype, 0.05), whole_numbers((300, width), dtype)
    tensors = {"A": sp.csr_array(A), "U": U, "V": U[::-1].copy()}
    result = gm.run("S[i,j] = sum[k](A[i,j] * U[i,k] * V[j,k])", tensors, dump_dir=tmp_path)
    assert any("span = " in x.read_text() for x in tmp_path.glob("kernel*.mlir"))
    np.testing.assert_array_equal(result.to_numpy(), A * (U @ tensors["V"].T))
