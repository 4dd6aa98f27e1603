"""Products of sparse operands are sorted and right, in each form that their kernel can take."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.physical.inputs import check, sparse

PRODUCT = "C[i,k] = A[i,j] * B[j,k]"


def is_crowded(folder):
    return any("crowded = true" in path.read_text() for path in folder.glob("*.mlir"))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("extent", [4095, 4096, 4097, 8200, 60_000])
def test_rows_come_out_sorted_up_to_the_last_key(extent, threads, tmp_path):
    A, B = sparse(2000, 300, entries=8000), sparse(300, extent, entries=2700).to_scipy().tolil()
    B[::3, [0, 63, 64, extent - 1]] = 5
    tensors = {"A": A, "B": B.tocsr()}
    result = gm.run(PRODUCT, tensors, threads=threads, dump_dir=tmp_path)
    assert result.format.levels == ("dense", "bytemap")
    assert is_crowded(tmp_path) == (extent < 60_000)
    expected = (A.to_scipy() @ tensors["B"]).sorted_indices().tocoo()
    for _ in range(2):  # the second call finds the workspace as the first one left it
        coords, values = result.to_coords()
        np.testing.assert_array_equal([*coords, values], [*expected.coords, expected.data])
        result = gm.run(PRODUCT, tensors, threads=threads)


def test_entries_that_cancel_are_dropped(tmp_path):
    half, B = sparse(2000, 150, entries=8000).to_scipy(), sparse(150, 5000, entries=900).to_scipy()
    tensors = {"A": sp.hstack([half, -half], "csr"), "B": sp.vstack([B, B], "csr")}
    assert gm.run(PRODUCT, tensors, dump_dir=tmp_path).nnz == 0
    assert is_crowded(tmp_path)


def test_one_bit_set_holds_several_levels(tmp_path):
    A, B = sparse(1000, 200, entries=4000), sparse(200, 70, 90, entries=3000)
    check("ij,jkl->ikl", A, B, dump_dir=tmp_path)
    assert is_crowded(tmp_path)


def test_stored_zeros_count_as_work(tmp_path):
    """Else a long kernel would be planned as a short one: on one thread, and deaf to Ctrl-C."""
    full = sp.random_array((3000, 3000), density=0.003, rng=0, format="csr")
    given_sparse = full.copy()
    given_sparse.data[10:] = 0
    kernels = []
    for number, A in enumerate((full, given_sparse)):
        result = gm.run(PRODUCT, {"A": A, "B": A}, dump_dir=tmp_path / str(number))
        assert abs(result.to_scipy() - A @ A).max() < 1e-12
        (path,) = (tmp_path / str(number)).glob("*.mlir")
        kernels.append(path.read_text().partition("func.func")[2])
    assert kernels[0] == kernels[1] and is_crowded(tmp_path / "1")


@pytest.mark.parametrize("format", ["csr", "dense"])
def test_long_rows_of_a_large_operand_are_added_in_strips(format, tmp_path):
    """Rows have every length from 0 to 199, so that any number of entries is left over."""
    lengths = np.arange(3000) % 200
    columns = np.concatenate([np.arange(n) * 9 + n for n in lengths])
    B = sp.csr_array((columns % 7 + 1, columns, np.r_[0, lengths.cumsum()]), (3000, 2000))
    A = sparse(200, 3000, entries=9000)
    result = gm.run(PRODUCT, {"A": A, "B": B}, format=format, dump_dir=tmp_path)
    assert any("stream = [" in path.read_text() for path in tmp_path.glob("*.mlir"))
    np.testing.assert_array_equal(result.to_numpy(), (A.to_scipy() @ B).toarray())
