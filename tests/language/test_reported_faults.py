"""Faults that users of other sparse libraries have reported, each with others of its kind."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

MATMUL = "C[i,k] = sum[j](A[i,j] * B[j,k])"
LEVELS = [("dense", "compressed"), "csc", "coo", ("hash", "hash"), ("dense", "bytemap")]
PLANS = [
    {"search": search, "estimator": estimator, "passes": passes}
    for search, estimator, passes in itertools.product(
        ("exact", "greedy"), ("chain", "uniform"), ("tuned", "stock")
    )
]


def assert_same(result, expected):
    np.testing.assert_array_equal(result.to_numpy(), np.asarray(expected), strict=True)


@pytest.mark.parametrize("format", [None, *LEVELS])
def test_a_product_comes_out_with_sorted_indices(format):
    ones = {"A": sp.csr_array(np.ones((4, 16))), "B": sp.csr_array(np.ones((16, 2)))}
    C = gm.run(MATMUL, ones, format=format).to_scipy().tocsr()
    assert C.indices.tolist() == [0, 1] * 4
    assert C.data[:2].tolist() == [16, 16]


def test_columns_that_are_reached_in_falling_order_come_out_sorted():
    B = sp.csr_array(np.eye(300)[::-1] * np.arange(1, 301))
    A = sp.random_array((40, 300), density=0.03, format="csr", rng=0)
    C = gm.run(MATMUL, {"A": A, "B": B}).to_scipy()
    assert all((np.diff(row) > 0).all() for row in np.split(C.indices, C.indptr[1:-1]))
    np.testing.assert_allclose(C.toarray(), (A @ B).toarray())


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix, sp.csc_array])
@pytest.mark.parametrize("function", ["", "square"])
def test_unsorted_duplicates_are_summed_first_and_left_untouched(kind, function):
    shape = (3, 1) if kind is sp.csc_array else (1, 3)
    A = kind((np.array([1.0, 5, 3]), np.array([2, 0, 2]), np.array([0, 3])), shape)
    result = gm.run(f"B[i,j] = {function}(A[i,j])", {"A": A})
    assert result.to_numpy().ravel().tolist() == ([25, 0, 16] if function else [5, 0, 4])
    assert (A.indices.tolist(), A.data.tolist()) == ([2, 0, 2], [1, 5, 3])


@pytest.mark.parametrize("fill", [np.nan, np.inf, -np.inf, 0.0, 2.0])
@pytest.mark.parametrize("name", ["sum", "prod", "min", "max"])
def test_a_fill_reaches_only_the_rows_that_have_it(fill, name):
    A = gm.from_coords([[0, 0, 0, 1], [0, 1, 2, 1]], [1.0, 2, 4, 8], (3, 3), fill_value=fill)
    assert_same(gm.run(f"r[i] = {name}[j](A[i,j])", {"A": A}), getattr(np, name)(A.to_numpy(), 1))


@pytest.mark.parametrize(
    ("body", "total"),
    [("I[i,j] + 1", 30), ("1 - I[i,j]", 20), ("I[i,j] == 0", 20), ("I[i,j] + I[i,i]", 30)],
)
def test_a_sum_counts_the_unstored_entries(body, total):
    assert gm.run(f"t = sum[i,j]({body})", {"I": sp.eye_array(5)}).item() == total


@pytest.mark.parametrize("special", [np.nan, np.inf])
@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: "-".join(plan.values()))
def test_an_unstored_zero_annihilates_nan_under_every_plan(special, plan):
    A, B = np.array([[special, 1], [2, 3]]), sp.csr_array([[0.0, 0], [0, 1]])
    assert_same(gm.run(MATMUL, {"A": A, "B": B}, **plan), [[0.0, 1], [0, 3]])


@pytest.mark.parametrize("format", LEVELS)
@pytest.mark.parametrize(
    "text",
    [
        MATMUL,
        "S[k,j] = 2 * B[j,k]; C[i,k] = A[i,j] * S[k,j] * 0.5",
        "C[i,k] = A[i,j] * B[j,l] * B[l,k]",
    ],
)
def test_an_unstored_zero_annihilates_nan_however_it_is_stored(format, text):
    B = gm.tensor(sp.csr_array([[0.0, 0], [0, 1]]), format=format)
    assert_same(gm.run(text, {"A": np.array([[np.nan, 1], [2, 3]]), "B": B}), [[0.0, 1], [0, 3]])


@pytest.mark.parametrize("format", ["dense", "csf", "coo"])
@pytest.mark.parametrize("shape", [(0, 0, 0), (2, 0, 3), (0, 2, 3)])
def test_empty_tensors_contract(format, shape):
    T = gm.tensor(np.ones(shape), format=format)
    assert_same(gm.run("R[i,l] = T[i,j,k] * T[l,j,k]", {"T": T}), np.zeros(shape[:1] * 2))


@pytest.mark.parametrize("name", ["max", "min", "argmax", "argmin"])
def test_an_extreme_of_nothing_is_an_error(name):
    with pytest.raises(gm.ProgramError, match="extent 0"):
        gm.run(f"m[i] = {name}[j](A[i,j])", {"A": sp.csr_array((3, 0))})
    assert gm.run(f"m[j] = {name}[i](A[i,j])", {"A": sp.csr_array((3, 0))}).shape == (0,)


@pytest.mark.parametrize("name", ["sum", "prod", "any", "all"])
def test_other_aggregates_of_nothing_give_their_identity(name):
    result = gm.run(f"m[i] = {name}[j](A[i,j] + nan)", {"A": sp.csr_array((3, 0))})
    assert_same(result, getattr(np, name)(np.zeros((3, 0)), 1))


@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_sparse_plus_a_dense_vector_broadcasts(format):
    A, v = sp.random_array((20, 10), density=0.2, format=format, rng=0), np.arange(10.0)
    assert_same(gm.run("B[i,j] = A[i,j] + v[j]", {"A": A, "v": v}), A.toarray() + v)
    assert_same(gm.run("B[j,i] = v[j] - A[i,j]", {"A": A, "v": v}), (v - A.toarray()).T)


@pytest.mark.parametrize("s", [3, 2.5, 0.0, True, 1j, np.float32(7), np.array(np.nan), np.uint8(9)])
def test_a_scalar_copies(s):
    assert_same(gm.run("t = s", {"s": s}), s)
    assert_same(gm.run("u = s; t = u", {"s": gm.tensor(s)}), s)


@pytest.mark.parametrize("format", [None, "coo", "csf", ("hash",) * 4])
@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_a_contraction_has_no_duplicate_coordinate(format, passes):
    T = gm.from_coords([[0, 1], [1, 1], [1, 1]], [2, 8], (2, 2, 2))
    text = "R[j,k,l,m] = sum[i](T[i,j,k] * T[i,l,m])"
    coords, values = gm.run(text, {"T": T}, format=format, passes=passes).to_coords()
    assert (np.transpose(coords).tolist(), values.tolist()) == ([[1, 1, 1, 1]], [68])


@pytest.mark.parametrize(
    "text",
    [
        "C[i,j] = " + " + ".join(["B[i,j]"] * 300),
        "C[i,j] = " + " + ".join(["B[i,j]"] * 256),
        "C[i,j] = B[i,j]\n" + "C[i,j] = C[i,j] + B[i,j]\n" * 300,
        "B[i,j] = B[i,j] + B[i,j]\n" * 300,
        "C[i,j] = any[k](B[i,j] * many[k])",
    ],
    ids=["300 terms", "256 terms", "300 statements", "300 doublings", "aggregate"],
)
def test_booleans_never_wrap_around(text):
    B = sp.random_array((6, 5), density=0.3, format="csr", rng=0).astype(bool)
    assert_same(gm.run(text, {"B": B, "many": np.ones(256, bool)}), B.toarray())


def test_a_negative_integer_exponent_is_an_error_only_where_an_entry_has_one():
    x = np.array([0, 0, 0, 0, 0, 0, -2])
    with pytest.raises(gm.ProgramError, match="negative"):
        gm.run("y[i] = x[i] ** sum[j](x[j])", {"x": x})
    exponents = gm.from_coords([[0, 1]], [2, 3], (2,), fill_value=-1)
    assert_same(gm.run("y[i] = 2 ** e[i]", {"e": exponents}), [4, 8])
