"""Single-precision sums are right to about 1e-6 at any length, wherever their totals are kept.

Equal terms are the worst case, since every addition then rounds the same way.
"""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

LONG = 300_000
TENTH = np.float32(0.1)
RTOL = 3e-6


def full(*shape, dtype=np.float32):
    return np.full(shape, TENTH * (1 + 1j if np.dtype(dtype).kind == "c" else 1), dtype)


def with_hub(dtype=np.float32):
    """Row 1 and column 2 are full, and the rest is the diagonal."""
    A = sp.eye_array(LONG, format="coo")
    every, hub = np.arange(LONG), np.ones(LONG, int)
    rows, columns = np.r_[A.row, hub, every], np.r_[A.col, every, 2 * hub]
    A = sp.csr_array((np.ones(len(rows)), (rows, columns)))
    return sp.csr_array((full(A.nnz, dtype=dtype), A.indices, A.indptr))


def wide(x):
    return x.astype(np.result_type(x.dtype, np.float64))


def check(text, tensors, expected, prepare=lambda x: x, **options):
    result = gm.run(text, {name: prepare(x) for name, x in tensors.items()}, **options)
    assert result.dtype == next(iter(tensors.values())).dtype
    right = expected(*map(wide, tensors.values()))
    if sp.issparse(right):
        assert (abs(result.to_scipy() - right) > RTOL * abs(right)).nnz == 0
    else:
        np.testing.assert_allclose(result.to_numpy(), right, rtol=RTOL)


@pytest.mark.parametrize("length", [100, 129, 500, 3000, 10**7])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_vector(length, threads):
    check("s = sum[i](x[i])", {"x": full(length)}, np.sum, threads=threads)


SPARSE = {
    "total": ("s = sum[i,j](A[i,j])", (), lambda A: A.sum()),
    "rows": ("y[i] = sum[j](A[i,j] * x[j])", (LONG,), lambda A, x: A @ x),
    "columns": ("y[j] = sum[i](A[i,j] * x[i])", (LONG,), lambda A, x: A.T @ x),
    "tiles": ("Y[i,k] = sum[j](A[i,j] * x[j,k])", (LONG, 12), lambda A, x: A @ x),
    "scattered tiles": ("Y[j,k] = sum[i](A[i,j] * x[i,k])", (LONG, 12), lambda A, x: A.T @ x),
    "tiles of a function": (
        "Y[i,k] = sum[j](A[i,j] * cbrt(A[i,j] * x[j,k]))",
        (LONG, 5),
        lambda A, x: A @ np.cbrt(TENTH * x),
    ),
    "short loops in long ones": (
        "s = sum[i,j,k](A[i,j] * x[i,k] * x[j,k])",
        (LONG, 6),
        lambda A, x: (x * (A @ x)).sum(),
    ),
    "a merge": ("y[i] = sum[j](max(A[i,j], A[j,i]))", (), lambda A: A.maximum(A.T).sum(axis=1)),
    "an intersection": ("y[i] = sum[j](A[i,j] * A[1,j])", (), lambda A: A @ A[[1]].toarray()[0]),
}


@pytest.mark.parametrize("prepare", [lambda x: x, gm.tensor], ids=["raw", "tensor"])
@pytest.mark.parametrize("name", SPARSE)
def test_a_matrix_with_a_full_row_and_column(name, prepare):
    text, shape, expected = SPARSE[name]
    check(text, {"A": with_hub()} | ({"x": full(*shape)} if shape else {}), expected, prepare)


@pytest.mark.parametrize("name", ["total", "rows", "columns"])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.complex64, {}),
        (np.float32, {"passes": "stock"}),
        (np.float32, {"backend": "duckdb"}),
    ],
)
def test_other_dtypes_and_engines(name, dtype, options):
    text, shape, expected = SPARSE[name]
    more = {"x": full(*shape, dtype=dtype)} if shape else {}
    check(text, {"A": with_hub(dtype), **more}, expected, **options)


@pytest.mark.parametrize("width", [3, 8, 40, 100])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_columns_of_a_dense_matrix(width, order):
    X = np.asarray(full(100_000, width), order=order)
    check("y[j] = sum[i](X[i,j])", {"X": X}, lambda X: X.sum(axis=0))
    check("G[j,k] = sum[i](X[i,j] * X[i,k])", {"X": X}, lambda X: X.T @ X)


def test_a_sparse_product_plans_again_when_a_row_gets_long():
    """The two matrices have the same traits, so only the length of their rows tells them apart."""
    B = sp.csr_array((full(LONG), np.arange(LONG) % 2, np.arange(LONG + 1)), (LONG, LONG))
    for rows in (np.arange(LONG) // 3, np.zeros(LONG, int)):
        A = sp.csr_array((full(LONG), (rows, np.arange(LONG))), (LONG, LONG))
        check("C[i,k] = sum[j](A[i,j] * B[j,k])", {"A": A, "B": B}, lambda A, B: A @ B)


def test_a_tile_keeps_infinity_and_nan():
    x = full(LONG, 4)
    x[5] = np.inf, -np.inf, np.nan, 0
    with np.errstate(invalid="ignore"):
        check(SPARSE["tiles"][0], {"A": with_hub(), "x": x}, lambda A, x: A @ x)


def test_short_rows_keep_their_kernels():
    A = gm.tensor(sp.random_array((5000, 5000), density=0.002, dtype=np.float32, rng=0))
    tensors = {"A": A, "x": full(5000), "X": full(5000, 16)}
    for text in ("y[i] = A[i,j] * x[j]", "y[j] = A[i,j] * x[i]", "Y[i,k] = A[i,j] * X[j,k]"):
        code = gm.compile(text, tensors).mlir
        assert not any(word in code for word in ("f64", "wide", "flush"))


@pytest.mark.parametrize("limit", ["100kB", "3MB", None])
def test_slices_and_batches(limit):
    """The outer product is too large to store, so its totals come in many parts."""
    u, v = full(30_000), full(700)
    text = "P[i,j] = sum[k](U[i,k] * V[j,k])\ns = sum[i,j](cbrt(P[i,j]))"
    tensors = {"U": np.c_[u, u], "V": np.c_[v, v]}
    right = 30_000 * 700 * np.cbrt(2 * float(TENTH) ** 2)
    check(text, tensors, lambda *_: right, memory_limit=limit)
