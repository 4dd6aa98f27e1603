"""Badly conditioned programs of 10**9 cells and more come out right, and stay sparse.

The right values come from NumPy in extended precision, on the few entries that matter.
"""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

N = 100_000
EPOCH = 1.7e9
LONG = np.longdouble


@pytest.fixture(params=["mlir", "duckdb"])
def run(request):
    def run(text, **tensors):
        return gm.run(text, tensors, backend=request.param, memory_limit="1GB").to_numpy()

    return run


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scattered(rows, columns, entries, dtype=np.float64):
    density = entries / (rows * columns)
    return sp.random_array((rows, columns), density=density, format="csr", dtype=dtype, rng=1)


def beside(columns, others):
    """Full columns, then sparse ones."""
    rest = scattered(len(columns), others, 2 * len(columns), columns.dtype)
    return sp.hstack([sp.csr_array(columns), rest], format="csr")


def column(X, j):
    return X[:, [j]].toarray()[:, 0].astype(LONG)


@pytest.mark.parametrize("power", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("dtype", "offset", "rtol"), [(np.float64, EPOCH, 1e-11), (np.float32, 2024, 1e-5)]
)
def test_moments_of_a_column_far_from_zero(run, rng, power, dtype, offset, rtol):
    X = beside((offset + rng.exponential(size=(N, 1))).astype(dtype), 20_000)
    m = (X.astype(float).mean(axis=0) - 0.5 * (power == 1)).astype(dtype)
    found = run(f"v[j] = sum[i]((X[i,j] - m[j]) ** {power})", X=X, m=m)
    right = [((column(X, j) - m[j]) ** power).sum() for j in range(4)]
    np.testing.assert_allclose(found[:4], np.array(right, float), rtol=rtol)


def test_a_weighted_variance(run, rng):
    X, w = beside(EPOCH + rng.standard_normal((N, 1)), 20_000), rng.random(N)
    text = """
        m[j] = sum[i](w[i] * X[i,j]) / sum[i](w[i])
        v[j] = sum[i](w[i] * (X[i,j] - m[j]) ** 2) / sum[i](w[i])
    """
    right = [np.cov(column(X, j) - EPOCH * (j == 0), aweights=w, ddof=0) for j in range(3)]
    np.testing.assert_allclose(run(text, X=X, w=w)[:3], np.array(right, float), rtol=1e-8)


def test_a_covariance_with_timestamps(run, rng):
    X = beside(EPOCH + rng.standard_normal((N, 2)) @ [[1, 1], [0, 2]], 300)
    text = "m[j] = sum[i](X[i,j]) / n\nC[j,k] = sum[i]((X[i,j] - m[j]) * (X[i,k] - m[k])) / n"
    right = np.cov(X[:, :6].toarray() - [EPOCH, EPOCH, 0, 0, 0, 0], rowvar=False, ddof=0)
    np.testing.assert_allclose(run(text, X=X, n=N)[:6, :6], right, rtol=1e-7)


def test_a_covariance_whose_other_factor_wipes_out_all_but_the_cancelling_entries(run, rng):
    times = np.where(np.arange(N) % 20, EPOCH + rng.standard_normal(N), -1)
    X = beside(np.c_[times, (times > 0) * rng.random(N)], 300)
    m = np.r_[EPOCH, np.zeros(301)]
    found = run("C[j,k] = sum[i]((X[i,j] - m[j]) * (X[i,k] - m[k]))", X=X, m=m)
    assert found[0, 1] == pytest.approx(float((column(X, 0) - EPOCH) @ column(X, 1)), rel=1e-10)


def test_distances_to_centres_that_are_rows(run, rng):
    X = scattered(20_000, 30_000, 300_000)
    C = X[:4].toarray() * (1 + np.array([[0], [1e-12], [1e-7], [1e-3]]))
    D = run("D[i,c] = sqrt(sum[j]((X[i,j] - C[c,j]) ** 2))", X=X, C=C)
    right = np.linalg.norm(X[:6].toarray()[:, None] - C, axis=2)
    assert D[0, 0] == 0
    np.testing.assert_allclose(D[:6], right, rtol=1e-12)


def test_all_pairs_of_numbers_far_from_zero(run, rng):
    x, y = rng.standard_normal((2, 3 * N)) + EPOCH
    a, b = x - EPOCH, y - EPOCH
    right = len(x) ** 2 * (a.var() + b.var() + (a.mean() - b.mean()) ** 2)
    assert run("s = sum[i,j]((x[i] - y[j]) ** 2)", x=x, y=y) == pytest.approx(right, rel=1e-11)
    assert run("s = sum[i,j]((x[i] - x[j]) ** 2)", x=np.full(3 * N, EPOCH + 0.1)) == 0


@pytest.mark.parametrize(("dtype", "noise"), [("f8", 1e-9), ("f8", 0), ("f4", 1e-4)])
def test_the_loss_of_a_fit_that_is_nearly_exact(run, rng, dtype, noise):
    """The model is a block of a large matrix."""
    U, V = np.zeros((2, N, 3), dtype)
    U[:200], V[:150] = rng.standard_normal((200, 3)), rng.standard_normal((150, 3))
    block = (U[:200] @ V[:150].T + noise * rng.standard_normal((200, 150))).astype(dtype)
    X = sp.csr_array(block)
    X.resize(N, N)
    loss = run("s = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2)", X=X, U=U, V=V)
    right = ((block - U[:200].astype(LONG) @ V[:150].T.astype(LONG)) ** 2).sum()
    assert loss >= 0
    assert loss == pytest.approx(float(right), rel=1e-5, abs=1e-29 * float((block**2).sum()))


@pytest.mark.parametrize(
    ("factor", "function"),
    [("exp(A[i,j])", np.exp), ("sigmoid(A[i,j])", lambda a: 1 / (1 + np.exp(-a)))],
)
@pytest.mark.parametrize("weight", ["", " * x[j]"])
def test_a_full_row_of_very_negative_values(run, rng, factor, function, weight):
    row, x = -200 - rng.random(N), 1 + rng.random(N)
    A = sp.vstack([sp.csr_array(row[None]), scattered(N, N, 2 * N)], format="csr")
    right = function(A[:3].toarray()) @ (x if weight else np.ones(N))
    found = run(f"y[i] = sum[j]({factor}{weight})", A=A, x=x)
    np.testing.assert_allclose(found[:3], right, rtol=1e-11)


def test_the_unstored_part_beside_a_huge_stored_one(run, rng):
    """Every row stores the column that holds nearly all of the total."""
    A, x = beside(np.ones((N, 1)), N), np.r_[1e18, rng.random(N)]
    found = run("y[i] = sum[j]((A[i,j] == 0) * x[j])", A=A, x=x)
    np.testing.assert_allclose(found, x[1:].sum() - (A[:, 1:] != 0) @ x[1:], rtol=1e-11)


def test_a_gradient_of_centred_data(run, rng):
    """The residuals add up to nothing, which hides how large the terms are."""
    X, r = beside(EPOCH + rng.standard_normal((N, 1)), 20_000), rng.standard_normal(N)
    m, r = X.mean(axis=0), r - r.mean()
    right = [(column(X, j) - m[j]) @ r for j in range(3)]
    found = run("g[j] = sum[i]((X[i,j] - m[j]) * r[i])", X=X, m=m, r=r)
    np.testing.assert_allclose(found[:3], np.array(right, float), rtol=1e-10)


def test_predictions_from_centred_data(run, rng):
    X = beside(EPOCH + rng.standard_normal((N, 1)), 20_000)
    m, v = X.mean(axis=0), rng.standard_normal(20_001)
    found = run("y[i] = sum[j]((X[i,j] - m[j]) * v[j])", X=X, m=m, v=v)
    np.testing.assert_allclose(found[:50], (X[:50].toarray() - m) @ v, rtol=0, atol=1e-12)


def test_a_sum_of_differences_of_near_copies(run, rng):
    A = scattered(N, N, 5 * N) * 1e9
    B = sp.csr_array((A.data + rng.standard_normal(A.nnz), A.indices, A.indptr), A.shape)
    right = (A.data - B.data).sum()
    assert run("s = sum[i,j](A[i,j] - B[i,j])", A=A, B=B) == pytest.approx(right, rel=1e-10)


def test_squares_that_overflow_only_when_expanded(run, rng):
    X = beside(1e160 * (1 + 1e-10 * rng.standard_normal((N, 1))), 20_000)
    m = X.mean(axis=0)
    found = run("v[j] = sum[i]((X[i,j] - m[j]) ** 2 / n)", X=X, m=m, n=N)
    assert found[0] == pytest.approx(float(((column(X, 0) - m[0]) ** 2).mean()), rel=1e-10)


def test_a_nan_is_not_redone(run, rng):
    X, (u, v) = scattered(3 * N, 3 * N, N), rng.random((2, 3 * N))
    X.data[7] = np.nan
    assert np.isnan(run("s = sum[i,j]((X[i,j] - u[i] * v[j]) ** 2)", X=X, u=u, v=v))


def test_numpy_style_code(rng):
    X = beside(EPOCH + rng.standard_normal((N, 1)), 20_000)
    spread = gm.jit(lambda X: np.sqrt(((X - X.mean(axis=0)) ** 2).mean(axis=0)))
    assert float(spread(X)[0]) == pytest.approx(float(column(X, 0).std()), rel=1e-8)


def test_the_nearest_other_row_in_batches_and_in_slices(rng):
    X = sp.vstack([scattered(3000, 500, 60_000)] * 2, format="csr")
    X.data[len(X.data) // 2 :] *= 1 + 1e-9
    text = "d[i] = min[j](where(i == j, inf, sum[k]((X[i,k] - X[j,k]) ** 2)))"
    right = np.tile(((X[:3000] - X[3000:]) ** 2).sum(axis=1), 2)
    for limit in (None, "40MB"):
        found = gm.run(text, {"X": X}, memory_limit=limit)
        np.testing.assert_allclose(found.to_numpy(), right, rtol=1e-12)
    report = gm.explain(text, {"X": X}, analyze=True, memory_limit=limit)
    assert "12,000 entries redone" in str(report)


def test_a_small_term_after_a_difference_is_not_added_first(rng):
    X, c = EPOCH + rng.random((2000, 300)), rng.random(300)
    m = np.full(300, EPOCH)
    found = gm.run("Y[i,j] = X[i,j] - m[j] + exp(c[j]) + c[j]", {"X": X, "m": m, "c": c})
    np.testing.assert_allclose(found.to_numpy(), X - m + np.exp(c) + c, rtol=1e-14)


def test_a_minimum_takes_a_difference_before_a_small_term(rng):
    t, start, delay = EPOCH + rng.random(1500), EPOCH + rng.random(1500), rng.random(1500) / 1e6
    found = gm.run("y[i] = min[j](t[j] - s[i] + d[j])", {"t": t, "s": start, "d": delay})
    np.testing.assert_array_equal(found.to_numpy(), (t - start[:, None] + delay).min(axis=1))


def test_all_the_others(run, rng):
    x = np.r_[1e18, rng.random(3 * N)]
    found = run("y[i] = sum[j]((1 - (i == j)) * x[j]) / x[i]", x=x)
    np.testing.assert_allclose(found[:2], [x[1:].sum(), 1e18] / x[:2], rtol=1e-11)


@pytest.mark.parametrize(("dtype", "low", "rtol"), [("f4", -45, 1e-5), ("f8", -100, 1e-12)])
def test_many_full_rows_that_cancel_to_exactly_zero(run, rng, dtype, low, rtol):
    A = sp.vstack([low - rng.random((30, 400)), scattered(370, 400, 1000)], "csr", dtype)
    H = rng.random((400, 8)).astype(dtype)
    found = run("Y[i,k] = sum[j](exp(A[i,j]) * H[j,k])", A=A, H=H)
    np.testing.assert_allclose(found, np.exp(A.toarray().astype(LONG)) @ H, rtol=rtol)


def test_skewness_stays_sparse(run, rng):
    X, (m, s) = scattered(N, 20_000, 2 * N), 1 + rng.random((2, 20_000))
    found = run("v[j] = sum[i](((X[i,j] - m[j]) / s[j]) ** 3)", X=X, m=m, s=s)
    assert found[0] == pytest.approx(float((((column(X, 0) - m[0]) / s[0]) ** 3).sum()), rel=1e-12)


def test_a_float32_loss_that_overflows_stays_sparse(run, rng):
    X, (U, V) = scattered(N, N, N, np.float32), 1e10 * rng.standard_normal((2, N, 4), np.float32)
    assert run("s = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2)", X=X, U=U, V=V) == np.inf
