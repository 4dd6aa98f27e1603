"""NumPy-style code through the optimizer and compiled kernels."""

import random
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from tests.arrays.compositions import WIDE_DTYPES, Composer, assert_matches, check_einsum

generators = st.integers(0, 2**32).map(random.Random)


def sparse(shape, density, seed=0):
    return scipy.sparse.random_array(shape, density=density, rng=seed, format="csr")


@settings(max_examples=40)
@given(generators, st.integers(1, 5))
def test_random_compositions_match_numpy(generator, steps):
    Composer(generator, WIDE_DTYPES).check(steps)


@settings(max_examples=25)
@given(generators)
def test_random_einsums_match_numpy(generator):
    check_einsum(generator, WIDE_DTYPES)


def test_the_als_loss_of_a_million_rows_needs_memory_for_its_entries_only():
    @gm.jit(memory_limit="200MB")
    def loss(X, u, v):
        return ((X - u[:, None] * v[None, :]) ** 2).sum()

    X = sparse((10**6, 10**6), 2e-6)
    u, v = np.random.default_rng(0).random((2, 10**6)) / 1000
    tracemalloc.start()
    result = loss(X, u, v).item()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result == pytest.approx(X.data @ X.data - 2 * u @ (X @ v) + (u @ u) * (v @ v))
    assert peak < 200e6


def test_statistics_of_a_huge_sparse_matrix_visit_its_entries_only():
    X = sparse((10**5, 10**6), 1e-6)
    lazy = gm.lazy(X)
    variance, largest = gm.compute(lazy.var(axis=1), (lazy + np.eye(1)).max(), memory_limit="100MB")
    assert_matches(variance, X.power(2).mean(axis=1) - X.mean(axis=1) ** 2)
    assert largest.item() == X.max() + 1


def test_a_hundred_operands():
    matrices = [sparse((30, 30), 0.1, seed) + scipy.sparse.eye_array(30) for seed in range(100)]
    arguments = [x for k, matrix in enumerate(matrices) for x in (matrix, [k, k + 1])]
    expected = np.linalg.multi_dot([matrix.toarray() for matrix in matrices]).sum(axis=1)
    assert_matches(gm.einsum(*arguments, [0]), expected)


def test_a_loop_of_a_thousand_operations():
    def iterate(x):
        for _ in range(334):
            x = np.tanh(x) * 0.5 + x
        return x

    start = np.linspace(-1, 1, 5)
    assert_matches(gm.jit(iterate)(start), iterate(start))


def test_pydata_arrays_go_in_and_out_with_their_fill():
    pydata = pytest.importorskip("sparse")
    dense = np.ones((30, 30))
    dense[3, 4] = 5
    result = gm.compute(gm.lazy(pydata.COO.from_numpy(dense, fill_value=1)) * 2).to_sparse()
    assert (result.fill_value, result.nnz) == (2, 1)
    np.testing.assert_array_equal(result.todense(), dense * 2)


def test_results_do_not_share_memory_with_raw_inputs():
    x = np.arange(6.0)
    results = gm.compute(gm.lazy(x), gm.lazy(x)[:3], gm.lazy(x).reshape(2, 3))
    x[:] = -1
    assert [result.to_numpy().flat[1] for result in results] == [1, 1, 1]


def test_a_program_serves_as_a_linear_operator():
    A, b = sparse((40, 30), 0.2), np.arange(30.0)
    normal = gm.linear_operator(
        "y[k] = sum[i,j](A[i,k] * A[i,j] * x[j]) + x[k]", {"A": A, "x": np.zeros(30)}
    )
    dense = (A.T @ A).toarray() + np.eye(30)
    solution, failed = scipy.sparse.linalg.cg(normal, b, rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(solution, np.linalg.solve(dense, b))
    np.testing.assert_allclose(normal @ np.eye(30)[:, :2], dense[:, :2])


def test_a_linear_operator_with_an_adjoint():
    A, b = sparse((40, 30), 0.3), np.arange(40.0)
    tensors = {"A": A, "v": np.zeros(30)}
    program = gm.compile("y[i] = A[i,j] * v[j]", tensors)
    operator = gm.linear_operator(program, tensors, "v", adjoint="y[j] = A[i,j] * v[i]")
    found = scipy.sparse.linalg.lsqr(operator, b, atol=1e-13, btol=1e-13, iter_lim=500)[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(A.toarray(), b)[0], rtol=1e-6)
    with pytest.raises(gm.ProgramError, match="vector="):
        gm.linear_operator(program, tensors)


@pytest.mark.parametrize("function", [np.argmax, np.argmin])
def test_positions_of_extremes_in_a_huge_matrix_visit_its_entries_only(function):
    X = sparse((10**5, 10**6), 1e-6)
    X.data -= 0.5
    theirs = getattr(X, function.__name__)
    by_row, overall = gm.compute(function(gm.lazy(X), axis=1), function(gm.lazy(X)))
    np.testing.assert_array_equal(by_row.to_numpy(), theirs(axis=1))
    assert overall.item() == theirs()


def test_the_masked_forms_of_division_stay_sparse_despite_empty_rows():
    X = sparse((10**5, 10**5), 1e-5)
    A = gm.lazy(X)
    result = gm.compute(np.where(A != 0, A / A.sum(axis=1, keepdims=True), 0), memory_limit="50MB")
    assert_matches(result.sum(axis=1), (np.diff(X.indptr) > 0).astype(float))


def test_eager_arithmetic_follows_each_calls_operands():
    X = sparse((6, 9), 0.3).astype(np.float32)
    tensor, dense = gm.tensor(X), X.toarray()
    for other in 2.5, 0.0, 3, True, np.arange(9), np.arange(9) + 1:
        assert_matches(tensor * other, dense * other)
    for axis in 0, 1, None:
        assert_matches(tensor.sum(axis=axis), dense.sum(axis=axis))
    assert_matches(tensor.T @ tensor, dense.T @ dense)
    assert np.shares_memory(tensor.T.to_scipy(False, format="csc").data, tensor._storage.values)


def test_extremes_that_ignore_nan():
    x = np.array([[np.nan, -1, -2], [np.nan] * 3, [0, np.nan, 3]])
    assert_matches(gm.compute(np.nanmax(gm.lazy(x), axis=1)), [-1, np.nan, 3])
    assert_matches(gm.compute(np.nanmin(gm.lazy(x))), -2.0)


def test_scipys_methods_name_their_counterparts():
    with pytest.raises(AttributeError, match=r"gm.compute\(x\).to_numpy\(\)"):
        gm.lazy(np.eye(2)).toarray()
