"""The usual kernels on public matrices and tensors, which SciPy and NumPy read and check."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import galley_mlir as gm

MATRICES = "bcsstk13 bcsstk28 bcspwr10 zenios cryg2500 rajat01 bayer10 Franz6_id1959_aug".split()
TENSORS = ["umls", "kinship", "WN18RR", "FB15k-237", "icews05-15_valid_test"]
RANK = 16


def sddmm(A, U, V, **_):
    A = A.tocoo()
    return sp.csr_array((A.data * (U[A.row] * V[A.col]).sum(1), A.coords), A.shape)


KERNELS = {
    "y[i] = sum[j](A[i,j] * x[j])": lambda A, x, **_: A @ x,
    "C[j,r] = sum[i](A[i,j] * U[i,r])": lambda A, U, **_: A.T @ U,
    "C[i,r] = sum[j](A[i,j] * V[j,r])": lambda A, V, **_: A @ V,
    "C[i,k] = sum[j](A[i,j] * T[j,k])": lambda A, T, **_: A @ T,
    "C[i,j] = A[i,j] + B[i,j]": lambda A, B, **_: A + B,
    "C[i,j] = sum[r](A[i,j] * U[i,r] * V[j,r])": sddmm,
}


def assert_close(result, expected, magnitude):
    """Each entry's error is small beside the sum of its terms' magnitudes."""
    found = result.to_scipy() if sp.issparse(expected) else result.to_numpy()
    assert found.shape == expected.shape
    assert (abs(found - expected) - 1e-12 * magnitude).max() <= 0


@pytest.mark.parametrize(
    ("name", "passes"), [*((name, "tuned") for name in MATRICES), ("bayer10", "stock")]
)
def test_matrix_kernels(data_dir, name, passes):
    A = sp.csr_array(scipy.io.mmread(data_dir / "matrices" / f"{name}.mtx.gz"), dtype=float)
    (rows, columns), rng = A.shape, np.random.default_rng(0)
    arrays = {
        "A": A,
        "T": A.T.tocsr(),
        "B": A[np.roll(np.arange(rows), 1)],
        "x": rng.normal(size=columns),
        "U": rng.normal(size=(rows, RANK)),
        "V": rng.normal(size=(columns, RANK)),
    }
    magnitudes = {key: abs(array) for key, array in arrays.items()}
    for program, reference in KERNELS.items():
        result = gm.run(program, arrays, passes=passes)
        assert_close(result, reference(**arrays), reference(**magnitudes))


@pytest.mark.parametrize("name", TENSORS)
def test_mttkrp_in_every_mode(data_dir, name):
    *columns, values = np.loadtxt(data_dir / "tensors" / f"{name}.tns.gz", unpack=True)
    coords = [column.astype(np.int64) - 1 for column in columns]
    shape, rng = tuple(int(column.max()) + 1 for column in coords), np.random.default_rng(0)
    factors = [rng.random((extent, RANK)) for extent in shape]
    indices = "ijkl"[: len(shape)]
    tensors = {"X": gm.from_coords(coords, values, shape)}
    tensors |= {f"F{index}": factor for index, factor in zip(indices, factors, strict=True)}
    for mode, kept in enumerate(indices):
        others = indices.replace(kept, "")
        product = " * ".join([f"X[{','.join(indices)}]", *(f"F{x}[{x},r]" for x in others)])
        result = gm.run(f"M[{kept},r] = sum[{','.join(others)}]({product})", tensors)

        rows = np.prod([factors[d][coords[d]] for d in map(indices.index, others)], axis=0)
        entries = np.arange(len(values))
        expected = sp.csr_array((values, (coords[mode], entries))) @ rows
        assert_close(result, expected, expected)
