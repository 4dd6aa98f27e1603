"""CG, GMRES and the choice among the methods. Most systems have one size, and so share plans."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.driver.solves import costs, direct, iterations, iterative

N = 200
RANDOM = np.random.default_rng(0)
b = RANDOM.standard_normal(N)
METHODS = pytest.mark.parametrize("method", ["cg", "gmres"])


def dominant(seed=0, symmetric=True, dtype=float):
    S = sp.random_array((N, N), density=0.02, rng=seed, dtype=dtype)
    S = S + (S.conj().T if symmetric else sp.random_array((N, N), density=0.02, rng=seed + 1))
    return sp.csr_array(S + sp.diags_array(abs(S).sum(axis=1) + 0.1))


def residual(matrix, x, right=b):
    return np.max(
        np.linalg.norm(matrix @ np.asarray(x) - right, axis=0) / np.linalg.norm(right, axis=0)
    )


@pytest.fixture(autouse=True)
def short_cycles(monkeypatch):
    monkeypatch.setattr(iterations, "_BASIS_ENTRIES", 0)
    monkeypatch.setattr(iterations, "_LEAST_RESTART", 12)


@pytest.fixture
def tried(monkeypatch):
    """The methods that run, on a machine where no factorisation is cheap."""
    methods, iterate, factorise = [], iterative.iteratively, direct.directly

    def directly(solver, right):
        methods.extend(["direct"] * (solver.system.column.extent >= N))
        return factorise(solver, right)

    monkeypatch.setattr(
        iterative, "iteratively", lambda x, y, *z: methods.append(y) or iterate(x, y, *z)
    )
    monkeypatch.setattr(direct, "directly", directly)
    monkeypatch.setattr(costs, "NEGLIGIBLE", 0)
    monkeypatch.setattr(costs, "pass_cost", lambda *_: 2000)
    return methods


@METHODS
@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 12), st.integers(-200, 200), st.booleans())
def test_the_true_residual_meets_rtol(method, seed, digits, exponent, is_negative):
    matrix = dominant(seed, symmetric=method == "cg") * (-1) ** is_negative
    rtol = 10.0 ** -(digits // 5 * 5 + 2)
    x = gm.solve(matrix, b * 10.0**exponent, method=method, rtol=rtol)
    assert residual(matrix, np.asarray(x) / 10.0**exponent) <= rtol


@METHODS
def test_complex_batches_with_several_sides(method):
    matrices = np.stack([dominant(k, method == "cg", complex).toarray() for k in range(2)])
    right = RANDOM.standard_normal((2, N, 3)) * [0, 1e-9j, 1e9]
    ours = np.asarray(gm.solve(matrices, right, method=method))
    assert not ours[..., 0].any()
    for matrix, x, sides in zip(matrices, ours, right, strict=True):
        assert residual(matrix, x[:, 1:], sides[:, 1:]) <= 1e-10


def test_single_precision_is_solved_in_double_and_rounded():
    matrix, right = dominant().astype(np.float32), b.astype(np.float32)
    x = gm.solve(matrix, right, method="cg")
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.linalg.solve(matrix.toarray(), right), rtol=1e-5, atol=1e-7)


@METHODS
def test_a_guess_is_used_and_checked(method):
    matrix = dominant()
    exact = np.linalg.solve(matrix.toarray(), b)
    assert np.array_equal(gm.solve(matrix, b, method=method, x0=exact, max_steps=1), exact)
    assert residual(matrix, gm.solve(matrix, b, method=method, x0=1e6 * b)) <= 1e-10
    assert not np.asarray(gm.solve(matrix, 0 * b, method=method, x0=b)).any()


@METHODS
def test_badly_scaled_unknowns_are_all_found(method):
    scale = sp.diags_array(np.logspace(-4, 4, N))
    matrix = sp.csr_array(scale @ dominant() @ scale)
    x = gm.solve(matrix, matrix @ (b / scale.diagonal()), method=method, rtol=1e-12)
    np.testing.assert_allclose(np.asarray(x) * scale.diagonal(), b, atol=1e-5)


@METHODS
def test_no_unchecked_iterate_is_returned(method):
    matrix = dominant()
    with pytest.raises(gm.ConvergenceError, match="after 3 passes") as caught:
        gm.solve(matrix, b, method=method, max_steps=3)
    assert 1e-10 < residual(matrix, caught.value.state) < 1
    with pytest.raises(gm.ConvergenceError, match="stopped improving"):
        gm.solve(matrix, b, method=method, rtol=1e-17)
    with pytest.raises(gm.ConvergenceError, match="NaN"):
        gm.solve(matrix, np.where(b > 2, np.nan, b), method=method)
    keep = sp.diags_array(1.0 * (np.arange(N) > 0))
    with pytest.raises(gm.ConvergenceError):
        gm.solve(sp.csr_array(keep @ matrix @ keep), b, method=method)


def test_a_small_failure_is_traced_to_a_singular_matrix():
    with pytest.raises(gm.SingularMatrixError) as caught:
        gm.solve(sp.diags_array([1.0, 2, 0]).tocsr(), np.ones(3), method="cg")
    assert isinstance(caught.value, gm.ConvergenceError)


def test_a_solution_beyond_float64_is_refused():
    for scale in (1e-100, 1e100):
        with pytest.raises(gm.ConvergenceError):
            gm.solve(dominant() * scale, b / scale**3, method="cg")


def test_threads_share_what_a_tensor_keeps_and_get_the_same_bits():
    matrix, methods = gm.tensor(dominant()), ["cg", "direct", "auto"] * 8
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda x: gm.solve(matrix, b, method=x).to_numpy(), methods))
    for method, x in zip(methods, results, strict=True):
        assert np.array_equal(x, gm.solve(gm.tensor(dominant()), b, method=method))


def test_gmres_ends_where_its_basis_does():
    swaps = sp.csr_array(sp.kron(sp.eye_array(N // 2), [[0.0, 1], [1, 0]]))
    assert residual(swaps, gm.solve(swaps, b, method="gmres")) <= 1e-10


def test_a_lazy_matrix_is_not_formed():
    """One full row makes the product dense."""
    n = 30_000
    X = sp.vstack([sp.random_array((n, n), density=1e-4, rng=0), np.ones((1, n))], format="csr")
    right = RANDOM.random(n)
    program = "x[j] = solve[i,j](sum[k](X[k,i] * X[k,j]) + (i == j), b[i])"
    x = np.asarray(gm.run(program, {"X": X, "b": right}, memory_limit="30MB"))
    assert np.linalg.norm(X.T @ (X @ x) + x - right) <= 1e-10 * np.linalg.norm(right)


@pytest.mark.parametrize(
    ("matrix", "options", "methods"),
    [
        (dominant(), {}, ["cg"]),
        (dominant(symmetric=False), {}, ["gmres"]),
        (dominant(), {"max_steps": 2}, ["cg", "direct"]),
        (dominant() - 2.5 * sp.eye_array(N), {}, ["cg", "direct"]),
        (dominant()[::-1], {}, ["direct"]),
        (dominant().toarray(), {}, ["direct"]),
    ],
)
def test_auto_falls_back_on_factors(matrix, options, methods, tried):
    assert residual(matrix, gm.solve(matrix, b, **options)) <= 1e-10
    assert tried == methods


def test_auto_iterates_where_factors_do_not_fit():
    n = 3000
    matrix = sp.csr_array(sp.random_array((n, n), density=0.001, rng=0) + 4 * sp.eye_array(n))
    matrix, right = gm.tensor(matrix + matrix.T), np.ones(n)
    assert residual(matrix.to_scipy(), gm.solve(matrix, right, memory_limit="1MB"), right) <= 1e-10


def test_large_least_squares_find_the_shortest_solution(tried, monkeypatch):
    monkeypatch.setattr(costs, "QUICK", 0)
    half = sp.random_array((1000, N // 2), density=0.05, rng=0)
    X, y = sp.hstack([half, 3 * half], format="csr"), RANDOM.random(1000)
    x = gm.compute(np.linalg.lstsq(gm.lazy(X), y)[0])
    np.testing.assert_allclose(x, np.linalg.lstsq(X.toarray(), y)[0], atol=1e-9)
    assert tried == ["cg"]


@pytest.mark.parametrize("method", ["cg", "direct"])
@pytest.mark.parametrize("backend", ["duckdb", "dask"])
def test_other_back_ends(backend, method):
    pytest.importorskip(backend)
    matrix = gm.lazy(sp.csr_array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]))
    x = gm.compute(gm.solve(matrix @ matrix, b[:3], method=method), backend=backend)
    assert residual(np.asarray(matrix @ matrix), x, b[:3]) <= 1e-10


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("kind", ["penalty", "rows", "columns"])
def test_rows_and_columns_of_very_different_sizes(kind, method):
    n = 1500
    R = sp.random_array((n, n), density=8 / n, rng=0, format="csr")
    x, sizes = np.random.default_rng(0).random(n) + 1, np.where(np.arange(n) < n // 2, 1e12, 1)
    if kind == "penalty":
        A = sp.diags_array((R + R.T).sum(axis=1) + 1e30 * (np.arange(n) < 5)) - R - R.T
    elif kind == "rows":
        A = sp.diags_array(sizes) @ (R + 5 * sp.eye_array(n))
    else:
        A, x = (R + 5 * sp.eye_array(n)) @ sp.diags_array(sizes), x / sizes
    np.testing.assert_allclose(gm.solve(sp.csr_array(A), A @ x, method=method), x, rtol=1e-6)
