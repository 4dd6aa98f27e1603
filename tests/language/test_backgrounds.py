"""Formulas whose fill varies: right on small inputs, and sparse on ones of 10**10 cells."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

N = 100_000
RNG = np.random.default_rng(0)
A = sp.random_array((N, N), density=3 / N, format="csr", rng=0)
U, V = RNG.random(N) + 0.5, RNG.standard_normal(N)
INPUTS = {"A": A, "u": U, "v": V}
EMPTY = np.flatnonzero(np.diff(A.indptr) == 0)
# The rows of the smallest `v` store the places that would win.
ROWS = np.array([0, 1, 2, *EMPTY[:2], *A.tocsc()[:, [V.argmin(), V.argmax()]].indices])
DENSE = A[ROWS].toarray()
SUMS = A.sum(axis=1)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def run(text, **more):
    return gm.run(text, INPUTS | more, memory_limit="300MB")


def as_written(body, rows=ROWS):
    """Some rows of a pointwise formula, by NumPy."""
    names = {"A": A[rows].toarray(), "u": U[rows, None], "v": V, "s": SUMS[rows, None]}
    for index in ("[i,j]", "[i]", "[j]"):
        body = body.replace(index, "")
    return eval(body, vars(np) | {"i": rows[:, None], "j": np.arange(N)} | names)


def with_signs(matrix):
    signs = np.where(matrix.indices % 3, 1, -1)
    return sp.csr_array((matrix.data * signs, matrix.indices, matrix.indptr), matrix.shape)


def with_sums(text):
    return f"s[i] = sum[k](A[i,k]); {text}"


BODIES = [
    "abs(A[i,j] - v[j])",
    "A[i,j] / s[i]",
    "A[i,j] / s[i] * v[j]",
    "(A[i,j] + 1) / s[i] * v[j]",
    "where(A[i,j] != 0, A[i,j], u[i] * v[j])",
    "where(i == j, 100, u[i] + v[j] - 3 * A[i,j])",
    "exp(A[i,j] - u[i] - v[j])",
    "log(A[i,j] + u[i]) * v[j]",
]


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize("name", ["sum", "min", "max"])
def test_an_aggregate_follows_the_entries(name, body):
    found = run(with_sums(f"y[i] = {name}[j]({body})")).to_numpy()
    np.testing.assert_allclose(found[ROWS], getattr(np, name)(as_written(body), axis=1), 1e-9)


@pytest.mark.parametrize("body", [BODIES[0], BODIES[1], BODIES[4], BODIES[5]])
@pytest.mark.parametrize("name", ["argmin", "argmax"])
def test_the_place_of_an_extreme(name, body):
    found = run(with_sums(f"y[i] = {name}[j]({body})")).to_numpy()
    np.testing.assert_array_equal(found[ROWS], getattr(np, name)(as_written(body), axis=1))


@pytest.mark.parametrize("body", [BODIES[0], BODIES[1], BODIES[4], BODIES[5]])
@pytest.mark.parametrize("name", ["top", "bottom"])
def test_the_best_three(name, body):
    found = run(with_sums(f"T[i,j] = {name}[j]({body}, 3)"))[ROWS].to_numpy()
    values = as_written(body)
    ranked = np.nan_to_num(values, nan=1e300) * (-1 if name == "top" else 1)
    best, expected = ranked.argsort(axis=1, kind="stable")[:, :3], np.zeros_like(values)
    np.put_along_axis(expected, best, np.take_along_axis(values, best, 1), 1)
    np.testing.assert_allclose(found, expected, 1e-12)


@pytest.mark.parametrize("name", ["any", "all"])
def test_a_test_counts_the_places_that_decide_it(name):
    limit = np.sort(V)[-1 if name == "any" else 0]
    body = {"any": f"v[j] - 9 * A[i,j] >= {limit}", "all": f"v[j] + 9 * A[i,j] > {limit}"}[name]
    expected = getattr(np, name)(as_written(body), axis=1)
    assert expected.any() and not expected.all()
    np.testing.assert_array_equal(run(f"y[i] = {name}[j]({body})").to_numpy()[ROWS], expected)


def test_a_nan_in_the_background_spares_the_rows_that_store_over_it():
    column = A.indices[0]
    holed = np.where(np.arange(N) == column, np.nan, V)
    found = run("y[i] = sum[j](where(A[i,j] != 0, A[i,j], v[j]))", v=holed).to_numpy()
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(found)), A.tocsc()[:, [column]].indices)


def test_a_product_counts_its_background():
    found = run("y[i] = prod[j](A[i,j] + (1 + u[i] / 1e6))").to_numpy()
    np.testing.assert_allclose(found[ROWS], (DENSE + (1 + U[ROWS, None] / 1e6)).prod(axis=1), 1e-9)


@pytest.mark.parametrize("empty", [0, 1])
def test_the_maxima_of_groups_of_sparse_rows_are_sparse(empty):
    groups, B = N // 2, with_signs(A)
    program = "M[g,j] = max[i](where(c[i] == g, A[i,j], -inf))"
    M = gm.run(program, {"A": B, "c": np.arange(N) // 2}, extents={"g": groups + empty})
    expected = B[::2].maximum(B[1::2])
    assert abs(M[:groups].to_scipy() - expected).max() == 0
    assert M.nnz == expected.nnz + empty * N


def test_a_sparse_background_of_rank_two():
    coords = RNG.integers(0, [[50_000], [60_000], [7000]], (3, 5000))
    T = gm.from_coords(coords, RNG.random(5000), (50_000, 60_000, 7000))
    P = T / T.sum(axis=2, keepdims=True)
    assert np.nansum(P).item() == pytest.approx(len(set(zip(*coords[:2], strict=True))))


def test_rank_three():
    coords = RNG.integers(0, [[2000], [3000], [4000]], (3, 5000))
    T, m = gm.from_coords(coords, RNG.random(5000), (2000, 3000, 4000)), RNG.random((2000, 50))
    w, first = RNG.random((3000, 4000)).round(3)[0], coords[0, 0]
    dense = T[first].to_numpy()
    found = gm.run("y[i] = sum[j,k](exp(T[i,j,k] - m[i,0]))", {"T": T, "m": m}).to_numpy()
    assert found[first] == pytest.approx(np.exp(dense - m[first, 0]).sum())
    found = gm.run("y[i] = max[j,k](abs(T[i,j,k] - w[k]))", {"T": T, "w": w}).to_numpy()
    assert found[first] == abs(dense - w).max()


JACCARD = with_sums("F[i,j] = sum[k](A[i,k] * A[j,k]); J[i,j] = F[i,j] / (s[i] + s[j] - F[i,j])")


@pytest.mark.parametrize("empty", [0, 3])
def test_jaccard_is_nan_only_between_empty_rows(empty):
    B = (A[np.setdiff1d(np.arange(N), EMPTY[empty:])] != 0).astype(float)
    F, d = (B @ B.T).tocoo(), B.sum(axis=1)
    values = F.data / (d[F.row] + d[F.col] - F.data)
    J = run(JACCARD, A=B).to_scipy()
    assert (J.nnz, np.isnan(J.data).sum()) == (F.nnz + empty**2, empty**2)
    np.testing.assert_allclose(J[F.row, F.col], values)
    totals = run(f"{JACCARD}; y[i] = sum[j](J[i,j])", A=B).to_numpy()
    expected = np.where(d > 0, np.bincount(F.row, values, len(d)), np.nan)
    np.testing.assert_allclose(totals, expected)


def test_a_threshold_that_is_never_negative_leaves_a_plain_fill():
    result = run(with_sums("C[i,j] = max(A[i,j] - s[i] / 4, 0)"))
    expected = np.maximum(A.data - np.repeat(SUMS, np.diff(A.indptr)) / 4, 0)
    np.testing.assert_allclose(result.to_scipy().data, expected[expected > 0])


def test_a_plan_for_a_constant_background_is_not_used_for_another():
    for divisor in (U, np.where(np.arange(N) == EMPTY[0], 0, U), U):
        found = run("y[i] = sum[j](A[i,j] / u[i])", u=divisor).to_numpy()
        np.testing.assert_allclose(found, SUMS / divisor)


def test_a_long_chain_stays_small():
    P, expected = gm.lazy(A), A.copy()
    for _ in range(6):
        P = np.nan_to_num(np.sqrt(P / P.sum(axis=1, keepdims=True)))
        expected.data = np.sqrt(expected.data / np.repeat(expected.sum(axis=1), np.diff(A.indptr)))
    assert abs(gm.compute(P).to_scipy() - expected).max() < 1e-12


class TestEagerTensors:
    T = gm.tensor(A)
    P = T / T.sum(axis=1, keepdims=True)
    expected = as_written("A[i,j] / s[i]")

    def test_nan_rows_cost_a_value_each(self):
        assert self.P._storage.nbytes < 4 * self.T._storage.nbytes
        assert (self.P.shape, self.P.fill_value) == ((N, N), 0)
        assert self.P.nnz == A.nnz + len(EMPTY) * N
        assert f"{A.nnz} stored entries over a background" in repr(self.P)

    def test_parts_are_selected(self):
        np.testing.assert_allclose(self.P[ROWS].to_numpy(), self.expected)
        np.testing.assert_allclose(self.P[ROWS[3]].to_numpy(), self.expected[3])
        np.testing.assert_allclose(self.P.T[:50, :3].to_numpy(), self.expected[:3, :50].T)

    def test_arithmetic_goes_on(self):
        np.testing.assert_allclose((self.P * 2 + 1)[ROWS].to_numpy(), self.expected * 2 + 1)
        np.testing.assert_allclose((self.P @ V).to_numpy()[ROWS], self.expected @ V)
        assert np.nan_to_num(self.P).to_scipy().nnz == A.nnz

    def test_a_softmax(self):
        E = np.exp(self.T - self.T.max(axis=1, keepdims=True))
        weights = np.exp(DENSE - DENSE.max(axis=1, keepdims=True))
        found = (E / E.sum(axis=1, keepdims=True))[ROWS].to_numpy()
        np.testing.assert_allclose(found, weights / weights.sum(axis=1, keepdims=True))

    def test_two_such_tensors_meet(self):
        found = np.nansum(self.P * np.log(self.P / U), axis=1).to_numpy()[ROWS]
        np.testing.assert_allclose(found, np.nansum(self.expected * np.log(self.expected / U), 1))

    def test_storing_too_many_full_rows_is_refused_with_the_mend(self):
        rows = np.arange(10**6, 2 * 10**6)
        T = gm.from_coords([rows, rows], 2.0, (2 * 10**6,) * 2)
        with pytest.raises(gm.MemoryLimitError, match=r"over a background.*nan_to_num"):
            (T / T.sum(axis=1, keepdims=True)).to_scipy()

    def test_it_is_saved_and_pickled_whole(self, tmp_path):
        T = gm.tensor(sp.eye_array(1500, k=-2, format="csr"))
        P = T / T.sum(axis=1, keepdims=True)
        expected = np.eye(1500, k=-2) / (np.arange(1500) > 1)[:, None]
        gm.save(tmp_path / "P.npz", P)
        for copy in (P, pickle.loads(pickle.dumps(P)), gm.load(tmp_path / "P.npz")):
            np.testing.assert_array_equal(copy.to_numpy(), expected)

    def test_it_shares_no_memory_with_a_raw_input(self):
        B, v = A.copy(), V.copy()
        Z = gm.run("Z[i,j] = A[i,j] - v[j]", {"A": B, "v": v})
        B.data[:], B.indices[:], v[:] = 0, 0, 0
        np.testing.assert_array_equal(Z[ROWS].to_numpy(), DENSE - V)


def test_explain_shows_every_part():
    for analyze in (False, True):
        text = str(gm.explain(with_sums("P[i,j] = A[i,j] / s[i] - v[j]"), INPUTS, analyze=analyze))
        assert "[i] = sum[k](A[i,k])" in text
        assert "kept as stored entries over a background" in " ".join(text.split())


@pytest.mark.parametrize("backend", ["duckdb"])
def test_another_back_end(backend):
    pytest.importorskip(backend)
    for name, body in (("sum", BODIES[2]), ("min", BODIES[5])):
        found = gm.run(with_sums(f"y[i] = {name}[j]({body})"), INPUTS, backend=backend).to_numpy()
        np.testing.assert_allclose(found[ROWS], getattr(np, name)(as_written(body), axis=1), 1e-9)


def softmax(X):
    E = np.exp(X - X.max(axis=1, keepdims=True))
    return E / E.sum(axis=1, keepdims=True)


def scaled(X):
    return X / X.sum(axis=1, keepdims=True)


def squared_distances(X):
    norms = (X * X).sum(axis=1, keepdims=True)
    return norms + norms.T - 2 * X @ X.T


def cosines(X):
    norms = np.sqrt((X * X).sum(axis=1, keepdims=True))
    return X @ X.T / (norms * norms.T)


NUMPY_STYLE = {
    "softmax times a vector": lambda X, v: softmax(X) @ v,
    "kernel density": lambda X, v: np.exp(-0.1 * squared_distances(X)).sum(axis=1),
    "a biased softmax": lambda X, v: softmax(X + v).max(axis=1),
    "chi-squared": lambda X, v: ((X - v[:, None] * v) ** 2 / (v[:, None] * v)).sum(),
    "cosines of empty rows": lambda X, v: np.nanmax(cosines(X), axis=1),
    "a choice by row": lambda X, v: np.where(v[:, None] > 1, abs(X - v), abs(X - 1 / v)).max(
        axis=1
    ),
    "a causal sum": lambda X, v: np.tril(np.exp(X)).sum(axis=1),
    "two scalings": lambda X, v: np.nan_to_num(abs(scaled(X) - scaled(X.T))).sum(axis=1),
    "median deviation": lambda X, v: np.median(abs(X - X.mean(axis=1, keepdims=True)), axis=1),
    "a sort with NaN rows": lambda X, v: np.sort(scaled(X) - 0.5 * v[:, None]) @ v,
    "a fill that follows a scalar": lambda X, v: (abs((Z := X - X.mean()) - v) + Z * Z).sum(axis=1),
}


@pytest.mark.parametrize("name", NUMPY_STYLE)
def test_numpy_style_code_is_right_and_visits_few_cells(name):
    size, formula = 1500, NUMPY_STYLE[name]
    X, v = sp.random_array((size, size), density=2 / size, format="csr", rng=1), U[:size]
    found = gm.compute(formula(gm.lazy(X), gm.lazy(v))).to_numpy()
    np.testing.assert_allclose(found, formula(X.toarray(), v), 1e-9, 1e-15)
    if name != "a causal sum":  # it still counts the places of its triangle
        large = gm.explain(formula(gm.lazy(A), gm.lazy(U)), analyze=True)
        assert large.to_dict()["cost_as_planned"] < N**2 / 10


def test_the_nearest_row_by_differences():
    B = A[:20_000]
    program = "d[i] = min[j](where(i == j, inf, sum[k]((A[i,k] - A[j,k]) ** 2)))"
    norms = (B * B).sum(axis=1)
    squares = norms[:5, None] + norms - 2 * (B[:5] @ B.T).toarray()
    np.fill_diagonal(squares, np.inf)
    np.testing.assert_allclose(run(program, A=B).to_numpy()[:5], squares.min(axis=1), atol=1e-14)


def test_a_matrix_whose_every_row_is_exceptional_is_computed():
    T = gm.tensor(sp.csr_array((1100, 1100)))
    assert np.isnan((T / T.sum(axis=1, keepdims=True)).to_numpy()).all()
    one = gm.from_coords([[3], [4]], 2.0, (1100, 1100))
    found = gm.run("P[i,j] = A[i,j] / (u[i] + u[j])", {"A": one, "u": np.zeros(1100)}).to_numpy()
    assert (np.isnan(found).sum(), found[3, 4]) == (1100**2 - 1, np.inf)
