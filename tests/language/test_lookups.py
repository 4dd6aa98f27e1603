"""A gather is a lookup that work moves across, and gives what NumPy's indexing does."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.language.test_joins import check, computed, eager, plan_of  # noqa: F401

N = 200_000


@pytest.mark.parametrize("fill", [0.0, np.inf])
def test_lookups_are_exact(fill, eager):  # noqa: F811
    rng = np.random.default_rng(0)
    S = rng.choice([fill] * 4 + [1.0, 2.0, 3.0, np.inf, np.nan], (12, 300))
    E, X = rng.integers(-3, 4, (12, 5)), rng.integers(-3, 4, (80, 5))
    s, p, K = (
        rng.integers(-12, 12, 80),
        rng.integers(0, 12, 80, np.uint8),
        rng.integers(0, 5, (80, 3)),
    )
    Z = E + np.where(E == 3, complex(np.inf, 1), 1j)
    tensors = {"S": gm.tensor(S, format="csr", fill_value=fill), "E": E, "X": X, "Z": Z}
    tensors |= {"s": s, "p": gm.tensor(p), "K": K}
    for text, expected in {
        "Y[i,j] = S[s[i],j] + S[p[i],j]": S[s] + S[p],
        "y[i] = min[j](S[s[i],j] + 1)": (S[s] + 1).min(1),
        "y[i] = sum[k](relu(E[s[i],k]))": np.maximum(E[s], 0).sum(1),
        "y[i] = sum[k](abs(E[s[i],k] - X[i,k]))": abs(E[s] - X).sum(1),
        "y[i] = any[k](E[s[i],k] == E[p[i],k])": (E[s] == E[p]).any(1),
        "y[i] = sum[l](X[i,K[i,l]])": np.take_along_axis(X, K, 1).sum(1),
        "y[i] = max[l](E[s[i],K[i,l]])": E[s[:, None], K].max(1),
        "Y[i,k] = conj(Z[s[i],k])": Z[s].conj(),
    }.items():
        found = computed(text, tensors, **eager)
        assert found.dtype == expected.dtype
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("options", [{}, {"threads": 3}, {"memory_limit": 2**23}])
def test_a_product_comes_first_when_many_rows_share_a_key(options):
    rng = np.random.default_rng(1)
    S, t, s = rng.random((50, 4000)), rng.random(4000), rng.integers(-50, 50, N)
    text, tensors = "y[i] = sum[j](S[s[i],j] * t[j])", {"S": S, "t": t, "s": s}
    assert plan_of(text, tensors).startswith("$1[$s] = sum[j](S[$s,j] * t[j])\n")
    check(text, tensors, (S @ t)[s], **options)
    np.testing.assert_allclose(gm.compute(gm.lazy(S)[s] @ t, **options), (S @ t)[s])


def test_a_few_rows_are_picked_first():
    A, x = sp.random_array((N, N), density=2 / N, format="csr", rng=0), np.arange(N) / N
    text, tensors = "y[i] = sum[j](A[p[i],j] * x[j])", {"A": A, "x": x, "p": np.arange(100) * 7}
    assert "$1[$p]" not in plan_of(text, tensors)
    check(text, tensors, A[tensors["p"]] @ x)


@pytest.mark.parametrize(("rows", "shape"), [("i", (N,)), ("i,l", (N // 4, 4))])
def test_a_function_of_a_lookup_runs_once_a_key(rows, shape):
    rng = np.random.default_rng(2)
    E, s = rng.normal(size=(50, 4000)), rng.integers(0, 50, shape)
    text = f"y[{rows}] = max[k](relu(E[s[{rows}],k]))"
    assert plan_of(text, {"E": E, "s": s}).startswith("$1[$s] = max[k](relu(E[$s,k]))\n")
    check(text, {"E": E, "s": s}, np.maximum(E, 0).max(1)[s])


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_few_rows_of_a_definition_are_all_that_is_computed(dtype):
    u, p = (np.arange(N) / N).astype(dtype), np.array([5, -1, 5])
    text = "P[s,j] = exp(u[s] * u[j])\nY[i,j] = P[p[i],j]"
    check(text, {"u": u, "p": p}, np.exp(u[p, None] * u))


def test_a_gather_keeps_a_definitions_background():
    A = sp.random_array((N, N), density=1 / N, format="csr", rng=0)
    rng = np.random.default_rng(5)
    m, q = rng.random(N), rng.permutation(N)
    excess = sp.csr_array((abs(A.data - m[A.indices]) - m[A.indices], A.indices, A.indptr), A.shape)
    text = "B[s,j] = abs(A[s,j] - m[j])\ny[i] = sum[j](sqrt(B[q[i],j] ** 2))"
    check(text, {"A": A, "m": m, "q": q}, (excess.sum(1) + m.sum())[q])


def test_the_gathered_matrix_is_never_stored():
    rng = np.random.default_rng(3)
    A, x, p = rng.random((100, 4000)), rng.random(N), rng.integers(0, 100, N)
    text, expected = "y[j] = sum[i](x[i] * A[p[i],j])", np.bincount(p, x) @ A
    check(text, {"A": A, "x": x, "p": p}, expected, memory_limit=2**23)


def test_foreign_keys_make_one_fact_table():
    rng = np.random.default_rng(4)
    S, P, t = rng.random((30, 50)), rng.random((70, 50)), rng.random(50)
    s, p = rng.integers(0, 30, N), rng.integers(0, 70, N)
    text = "X[i,j] = S[s[i],j] + P[p[i],j]\ny[i] = sum[j](X[i,j] * t[j])"
    tensors = {"S": S, "P": P, "t": t, "s": s, "p": p}
    assert plan_of(text, tensors).count("one_hot(s,p)") == 1
    check(text, tensors, (S @ t)[s] + (P @ t)[p])
    lazy = (gm.lazy(S)[s] + gm.lazy(P)[p]) @ t
    assert str(gm.explain(lazy)).count("= one_hot(") == 1


@pytest.mark.parametrize("key", [50, -51, 2**63 - 1])
@pytest.mark.parametrize("read", ["p[i]", "p[i] + 0 * i"])
def test_a_key_out_of_range_is_an_error(key, read):
    p = np.zeros(5000, np.int64)
    p[-1] = key
    with pytest.raises(IndexError, match=f"index {key} is out of bounds") as raised:
        gm.run(f"s = sum[i](x[{read}])", {"x": np.ones(50), "p": p})
    assert isinstance(raised.value, gm.GalleyError)
