"""Equalities of keys and gathers give NumPy's answers, and cost their matches."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.driver.gathers import look_up_gathers
from galley_mlir.logical import costs
from tests.programs.strain import SkewedEstimator

N = 200_000


@pytest.fixture
def eager(monkeypatch):
    """Options under which even small inputs are joined through tables."""
    monkeypatch.setattr(costs, "_POINT", 1e4)
    monkeypatch.setattr(costs, "_VECTOR_SHARE", 1e4)
    monkeypatch.setattr(look_up_gathers, "LEAST_ENTRIES", 1)
    return {"estimator": SkewedEstimator(1)}


def computed(text, tensors, **options):
    return np.asarray(gm.run(text, tensors, **options))


def plan_of(text, tensors, **options):
    return str(gm.compile(text, tensors, **options).logical_plan)


def check(text, tensors, expected, **options):
    found = computed(text, tensors, **options)
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-11)


POOLS = {
    "int8": [-128, -1, 0, 1, 2, 3, 5, 8, 127],
    "uint8": [0, 1, 2, 3, 5, 8, 128, 255],
    "int32": [-(2**31), -1, 0, 1, 2, 3, 7, 2**31 - 1],
    "int64": [-(2**63), -(10**15), -1, 0, 1, 2, 3, 2**53, 2**53 + 1, 2**63 - 1],
    "uint64": [0, 1, 2, 3, 2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1],
    "float32": [np.nan, -np.inf, -1, -0.0, 0, 0.5, 1, 2, 3, 2**53],
    "float64": [np.nan, -1, -0.0, 0, 0.5, 1, 2, 3, 2**53, 2.0**63, np.inf],
    "bool": [False, True],
}


def keys_of(dtype, shape, rng):
    return rng.choice(np.array(POOLS[dtype], dtype), shape)


@pytest.mark.parametrize("dtype", POOLS)
def test_a_key_matches_the_index_that_it_equals(dtype):
    c = keys_of(dtype, 100, np.random.default_rng(0))
    for keys in (c, gm.tensor(c), gm.tensor(c, format="compressed", fill_value=c[0])):
        for shift in (0, -1):
            found = computed(f"T[i,g] = c[i] == g + {shift}", {"c": keys}, extents={"g": 300})
            assert np.array_equal(found, c[:, None] == np.arange(300) + shift)


@pytest.mark.parametrize("left", POOLS)
def test_columns_of_any_two_dtypes_match_as_in_numpy(left):
    rng = np.random.default_rng(1)
    for right in POOLS:
        c, d = keys_of(left, 40, rng), keys_of(right, 30, rng)
        found = computed("p[i] = min[j](where(c[i] == d[j], j, 30))", {"c": c, "d": d})
        equal = c[:, None] == d
        assert np.array_equal(found, np.where(equal.any(1), equal.argmax(1), 30))


@pytest.mark.parametrize("dtype", ["int64", "float64"])
def test_joins_under_any_aggregate(dtype, eager):
    rng = np.random.default_rng(2)
    c, d, e, f = (keys_of(dtype, n, rng) for n in (90, 70, 90, 70))
    x, z, K = rng.random(90) + 1, rng.random(70) + 1, keys_of(dtype, (9, 10), rng)
    tensors = {"c": c, "d": d, "e": e, "f": f, "x": x, "z": z, "K": K}
    same, both = c[:, None] == d, (c[:, None] == d) & (e[:, None] == f)
    for text, expected in {
        "M[i,j] = c[i] == d[j]": same,
        "M[i,j] = (c[i] == d[j]) & (f[j] == e[i])": both,
        "y[i] = sum[j]((c[i] == d[j]) * (e[i] == f[j]) * z[j])": both @ z,
        "s = sum[i,j](x[i] * z[j] * (c[i] == d[j]))": x @ same @ z,
        "y[i] = sum[j]((c[i] != d[j]) * z[j])": ~same @ z,
        "y[j] = max[i](where(c[i] == d[j], x[i], -1))": np.where(same, x[:, None], -1).max(0),
        "y[i] = prod[j](where(c[i] == d[j], z[j] + x[i], 1))": np.where(
            same, z + x[:, None], 1
        ).prod(1),
        "y[i] = any[m]((c[i] == c[m]) & (x[m] > 1.9))": ((c[:, None] == c) & (x > 1.9)).any(1),
        "y[j] = sum[a,b](K[a,b] == d[j])": (K[..., None] == d).sum((0, 1)),
        "y[i] = sum[a,b](K[a,b] == c[i])": (K[..., None] == c).sum((0, 1)),
        "y[a,b] = sum[h](K[a,b] == K[a,h])": (K[..., None] == K[:, None]).sum(2),
    }.items():
        check(text, tensors, expected, **eager)


def test_groups_under_any_aggregate():
    rng = np.random.default_rng(3)
    c, x = rng.integers(-5, 1005, N), rng.random(N)
    kept = (c >= 0) & (c < 1000)
    laws = {"commutative": True, "associative": True, "identity": 0.0}
    gm.define_operator("total", lambda a, b: a + b, **laws)
    for name, ufunc, start in [
        ("sum", np.add, 0.0),
        ("min", np.minimum, np.inf),
        ("total", np.add, 0.0),
    ]:
        expected = np.full(1000, start)
        ufunc.at(expected, c[kept], x[kept])
        text = f"y[g] = {name}[i](where(c[i] == g, x[i], {start}))"
        check(text, {"c": c, "x": x}, expected, extents={"g": 1000})
        assert "[i,g] = c[i] == g\n" in plan_of(text, {"c": c, "x": x}, extents={"g": 1000})


@pytest.mark.parametrize("options", [{}, {"threads": 3}, {"memory_limit": 2**23}])
def test_a_mean_by_computed_groups_costs_the_rows(options):
    rng = np.random.default_rng(4)
    c, x = rng.permutation(5 * N)[:N], rng.random(N)
    text = "m[g] = sum[i]((c[i] // 10 == g) * x[i]) / max(sum[i](c[i] // 10 == g), 1)"
    sums, counts = (np.bincount(c // 10, w, N // 2) for w in (x, None))
    check(text, {"c": c, "x": x}, sums / np.maximum(counts, 1), extents={"g": N // 2}, **options)


def test_the_place_of_each_groups_largest_value():
    rng = np.random.default_rng(5)
    c, x = rng.permutation(N) // 4, rng.random(N)
    text = "y[g] = argmax[i](where(c[i] == g, x[i], -inf))"
    check(text, {"c": c, "x": x}, np.lexsort([x, c])[3::4], extents={"g": N // 4})


@pytest.mark.parametrize("groups", [N // 2, 3])
def test_an_aggregate_goes_through_the_keys_however_large_the_groups(groups):
    rng = np.random.default_rng(6)
    group, d = rng.integers(0, groups, N), rng.random(N)
    tensors = {"c": group * 10**12 - 10**15, "d": d}
    totals, largest = np.bincount(group, d), np.zeros(groups)
    np.maximum.at(largest, group, d)
    check("s = sum[i,j](d[i] * d[j] * (c[i] == c[j]))", tensors, totals @ totals)
    check("s = sum[i,j](d[i] * d[j] * (c[i] != c[j]))", tensors, d.sum() ** 2 - totals @ totals)
    check("y[i] = max[j](where(c[i] == c[j], d[j], -inf))", tensors, largest[group])


def test_a_sparser_factor_leads_and_the_keys_are_compared():
    A = sp.random_array((N, N), density=2 / N, format="coo", rng=0)
    c = np.random.default_rng(7).integers(0, 3, N)
    text, tensors = "s = sum[i,j](A[i,j] * (c[i] == c[j]))", {"A": A, "c": c}
    assert plan_of(text, tensors) == "s = sum[i,j](A[i,j] * float64(c[i] == c[j]))"
    check(text, tensors, A.data @ (c[A.row] == c[A.col]))


def test_two_equalities_cost_the_matches_of_both():
    i = np.random.default_rng(8).permutation(N)
    tensors = {"a": i % 2, "b": i // 4 * 0.5}
    found = gm.run("M[i,j] = (a[i] == a[j]) & (b[i] == b[j])", tensors).to_scipy().tocoo()
    assert found.nnz == 2 * N and set(i[found.row] ^ i[found.col]) == {0, 2}


def test_a_histogram_of_a_sparse_matrix_costs_its_entries():
    R = sp.random_array((N, N), density=1 / N, format="csr", rng=0)
    R.data = np.floor(R.data * 10_000) - 5
    expected = np.bincount(R.data[R.data >= 0].astype(int), minlength=10_000)
    expected[0] += N * N - R.nnz
    check("h[g] = sum[i,j](R[i,j] == g)", {"R": R}, expected, extents={"g": 10_000})


def test_groups_in_numpy_style():
    rng = np.random.default_rng(9)
    c, x = rng.integers(0, N, N), rng.random(N)
    for members in (np.arange(N)[:, None] == gm.lazy(c), (gm.lazy(c)[:, None] == np.arange(N)).T):
        np.testing.assert_allclose(gm.compute(members @ x), np.bincount(c, x, N))


def test_a_result_does_not_share_the_keys():
    c = np.arange(1000) % 7
    results = [
        gm.run("T[i,g] = c[i] == g", {"c": c}, extents={"g": 1000}),
        gm.run("T[i,g] = 2 * (c[i] == g)", {"c": c}, extents={"g": 1000}),
        gm.run("p[i] = min[j](where(c[i] == d[j], j, 7))", {"c": c, "d": np.arange(7)}),
    ]
    before = [x.to_numpy() for x in results]
    c[:] = 10**9
    assert all(np.array_equal(x, y) for x, y in zip(results, before, strict=True))


def test_a_plan_for_few_groups_is_not_kept_for_many():
    text, n = "y[i] = sum[j]((c[i] == c[j]) * abs(x[i] - x[j]))", 4096
    x = np.arange(n, dtype=float)
    assert "$key" not in plan_of(text, {"c": np.arange(1, n + 1) * 2 // (n + 1) + 1, "x": x})
    assert "$key" in plan_of(text, {"c": np.arange(n) // 2 + 1, "x": x})
