"""Native code trusts its buffers, so a damaged raw matrix must be refused at every call."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime import validation

SPMV = "y[i] = sum[j](A[i,j] * x[j])"
N = 200
X = np.arange(float(N))

DAMAGE = {
    "a column past the end": lambda A: A.indices.put(-1, N),
    "a vast column": lambda A: A.indices.put(500, np.iinfo(A.indices.dtype).max),
    "a negative column": lambda A: A.indices.put(0, -1),
    "a row that ends before it starts": lambda A: A.indptr.put(50, A.indptr[52]),
    "a vast position": lambda A: A.indptr.put(50, np.iinfo(A.indptr.dtype).max),
    "a negative position": lambda A: A.indptr.put(50, -7),
    "an end past the buffers": lambda A: A.indptr.put(-1, A.nnz + 1000),
    "too few positions": lambda A: setattr(A, "indptr", A.indptr[:-5]),
    "too few values": lambda A: setattr(A, "data", A.data[:-5]),
}


@pytest.fixture(params=[np.int32, np.int64])
def A(request):
    A = sp.random_array((N, N), density=0.05, format="csr", rng=0)
    A.indices, A.indptr = A.indices.astype(request.param), A.indptr.astype(request.param)
    return A


@pytest.fixture(params=["NumPy", "compiled"], autouse=True)
def checker(request, monkeypatch):
    monkeypatch.setattr(validation, "_WORTH_COMPILING", np.inf if request.param == "NumPy" else 0)


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_after_a_good_call_is_refused(A, damage):
    for _ in range(2):
        np.testing.assert_allclose(gm.run(SPMV, {"A": A, "x": X}).to_numpy(), A @ X)
    DAMAGE[damage](A)
    with pytest.raises(gm.TensorError, match=r"^A\b"):
        gm.run(SPMV, {"A": A, "x": X})


@pytest.mark.parametrize("place", [1, 777, -1])
def test_an_unsorted_or_repeated_column_is_read_as_scipy_reads_it(A, place):
    for shift in (0, 1):
        A.indices[place] = max(A.indices[place - 1] - shift, 0)
        before = A.indices.copy()
        C = gm.run("C[i,j] = A[i,j] * A[i,j]", {"A": A})
        np.testing.assert_allclose(C.to_numpy(), A.toarray() ** 2)
        np.testing.assert_array_equal(A.indices, before)
