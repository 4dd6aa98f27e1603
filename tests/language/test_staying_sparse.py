"""Programs that would visit 10**10 entries, or run out of memory, if they went dense."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

N = 100_000
A = sp.random_array((N, N), density=3 / N, format="csr", rng=0)
SIGNED = np.random.default_rng(0).choice([-4.0, -2, 1, 2], N)
ROWS = np.repeat(np.arange(N), np.diff(A.indptr))


def run(text, **more):
    return gm.run(text, {"A": A, "s": SIGNED, **more}, memory_limit="200MB")


def assert_same(result, expected):
    assert result.nnz == expected.count_nonzero()
    assert abs(result.to_scipy() - expected).max() < 1e-12


def with_values(values):
    return sp.csr_array((values, A.indices, A.indptr), A.shape)


@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("A[i,j] / abs(s[i])", A.data / abs(SIGNED[ROWS])),
        ("A[i,j] / s[i]", A.data / SIGNED[ROWS]),
        ("A[i,j] / s[j] * (i < j)", A.data / SIGNED[A.indices] * (A.indices > ROWS)),
        ("(A[i,j] + B[i,j] + D[i,j]) / s[i]", 6 * A.data / SIGNED[ROWS]),
        ("A[i,j] ** abs(s[j])", A.data ** abs(SIGNED[A.indices])),
        ("where(i < j, A[i,j], -A[i,j])", np.where(A.indices > ROWS, A.data, -A.data)),
    ],
)
def test_the_result_has_only_the_matrix_entries(body, values):
    assert_same(run(f"C[i,j] = {body}", B=2 * A, D=3 * A), with_values(values))


def test_a_zero_divisor_fills_only_its_own_row():
    result = run("C[i,j] = A[i,j] / s[i]", s=np.where(np.arange(N) == 7, 0, SIGNED))
    (rows, _), values = result.to_coords()
    assert np.isnan(values).sum() == N - A[[7]].nnz
    np.testing.assert_array_equal(values[rows != 7], (A.data / SIGNED[ROWS])[ROWS != 7])


@pytest.mark.parametrize(
    ("mask", "offsets"),
    [
        ("(i == j) | (i == j + 1) | (j == i + 3)", [0, -1, 3]),
        ("(i <= j) & (j < i + 2)", [0, 1]),
        ("abs(i - j) <= w", [-1, 0, 1]),
        ("i - j == 2", [-2]),
    ],
)
def test_a_band_has_only_its_diagonals(mask, offsets):
    band = sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(N, N))
    assert_same(run(f"C[i,j] = s[i] * s[j] * ({mask})", w=1), band * SIGNED * SIGNED[:, None])


def test_the_first_extreme_may_be_an_unstored_entry():
    B = with_values(A.data * SIGNED[ROWS])
    found = run("y[i] = argmax[j](A[i,j])", A=B).to_numpy()
    np.testing.assert_array_equal(found[:500], B[:500].argmax(1))
    assert run("t = argmin[i,j](A[i,j])", A=B).item() == B.argmin()
