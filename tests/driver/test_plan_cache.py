import gc
import itertools
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.cache import BoundedCache
from galley_mlir.runtime.counters import COUNTERS

SPMV = "y[i] = sum[j](A[i,j] * x[j])"


def matrix(n=500, per_row=6, seed=0):
    return sp.random_array((n, n), density=per_row / n, format="csr", rng=seed)


def planning():
    return COUNTERS.planning_seconds, COUNTERS.logical_plans, COUNTERS.physical_plans


def test_a_repeated_call_neither_parses_nor_plans():
    program, x = "y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])", np.linspace(1, 2, 500)
    gm.run(program, {"A": matrix(), "x": x})
    before, A = planning(), matrix(seed=1)
    y = gm.run(program, {"A": A, "x": x})
    assert planning() == before
    np.testing.assert_allclose(y.to_numpy(), A @ (A @ x))


def test_the_plan_follows_a_growing_frontier():
    n, program = 20_000, "next[j] = sum[i](frontier[i] * A[i,j])"
    raw = matrix(n)
    A, plans = gm.tensor(raw), set()
    for size in (2, n):
        frontier = gm.from_coords([np.arange(size)], 1.0, (n,))
        tensors = {"A": A, "frontier": frontier}
        result = gm.run(program, tensors)
        np.testing.assert_allclose(result.to_numpy(), frontier.to_numpy() @ raw)
        plans.add(result.format.is_dense)
    assert plans == {False, True}


@pytest.mark.parametrize("wrap", [gm.tensor, lambda x: x], ids=["Tensor", "raw"])
def test_one_value_that_is_not_one_is_seen(wrap):
    A, x = matrix().ceil(), np.arange(500.0)
    for position in (None, 7, None):
        given = A.copy()
        if position is not None:
            given.data[position] = 5
        y = gm.run(SPMV, {"A": wrap(given), "x": x})
        np.testing.assert_array_equal(y.to_numpy(), given @ x)


@pytest.mark.parametrize("wrap", [gm.tensor, lambda x: x], ids=["Tensor", "raw"])
def test_one_negative_value_is_seen(wrap):
    """A factor moves out of a maximum only where it is not negative."""
    u, v = np.linspace(1, 2, 3000), np.linspace(1, 2, 300)
    for value in (1.0, -1.0, 1.0):
        u[1234] = value
        y = gm.run("y[i] = max[j](u[i] * v[j])", {"u": wrap(u), "v": wrap(v)})
        np.testing.assert_array_equal(y.to_numpy(), np.outer(u, v).max(1))


def test_one_infinity_is_seen():
    """An infinite fill absorbs a sum only while the other term cannot cancel it."""
    D = gm.tensor(matrix(), fill_value=np.inf)
    x = np.linspace(1, 2, 500)
    for value in (1.0, -np.inf, 1.0):
        x[77] = value
        with np.errstate(invalid="ignore"):
            expected = (D.to_numpy() + x).min(1)
        y = gm.run("y[i] = min[j](D[i,j] + x[j])", {"D": D, "x": x})
        np.testing.assert_array_equal(y.to_numpy(), expected)


def test_dtypes_fills_and_formats_each_have_their_plan():
    A, x = matrix(60).ceil() * 3, np.arange(60)
    for dtype, fill, format in itertools.product(("float32", "int64"), (0, 2), ("csr", "csc")):
        given = gm.tensor(A.astype(dtype), fill_value=fill, format=format)
        y, expected = gm.run(SPMV, {"A": given, "x": x}), given.to_numpy() @ x
        np.testing.assert_array_equal(y.to_numpy(), expected, strict=True)


def test_a_new_scalar_compiles_and_plans_nothing(new_kernels):
    program = "w[j] = w[j] - rate * sum[i](A[i,j] * r[i])"
    A, w, r = matrix(), np.linspace(1, 2, 500), np.linspace(-1, 1, 500)
    gm.run(program, {"A": A, "w": w, "r": r, "rate": 0.5})
    plans, kernels = planning()[1:], new_kernels()
    for rate in np.linspace(0.01, 0.4, 300).tolist():
        result = gm.run(program, {"A": A, "w": w, "r": r, "rate": rate})
        np.testing.assert_allclose(result.to_numpy(), w - rate * (r @ A))
    assert planning()[1:] == plans and not kernels


def test_a_scalar_that_changes_the_fill_is_seen():
    A = gm.tensor(matrix(60))
    for c in (2.0, 0.0, -1.0, 0.5, 0.0):
        result = gm.run("y[i] = sum[j](max(A[i,j], c))", {"A": A, "c": c})
        np.testing.assert_allclose(result.to_numpy(), np.maximum(A.to_numpy(), c).sum(1))


@pytest.mark.parametrize(
    "program", [SPMV, "y[i] = sum[j](A[i,j] * A[j,i] * x[j])"], ids=["direct", "transposed"]
)
def test_a_raw_input_may_change_between_calls(program):
    A, x = matrix(per_row=50).ceil(), np.ones(500)
    other = matrix(per_row=50, seed=1)

    def check():
        y = gm.run(program, {"A": A, "x": x})
        np.testing.assert_allclose(y.to_numpy(), (A if program == SPMV else A * A.T) @ x)

    check()
    A.data[:] = other.data
    check()
    A.indices[:], A.indptr[:] = other.indices, other.indptr
    check()
    x[3:] = 0
    check()
    A.indices[9] = 500
    with pytest.raises(gm.TensorError):
        check()


def test_a_tensor_and_a_result_do_not_change_with_their_source():
    x = np.arange(5.0)
    kept, result = gm.tensor(x), gm.run("y[i] = x[i]", {"x": x})
    x[:] = -1
    assert kept.to_numpy().tolist() == result.to_numpy().tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("program", [SPMV, "y[i] = sum[j](A[i,j] * x[j]) * (n + 1)"])
def test_no_call_keeps_a_raw_input_until_a_collection(program):
    gc.disable()
    try:
        for _ in range(2):
            A = matrix(77)
            alive = weakref.ref(A)
            gm.run(program, {"A": A, "x": np.ones(77), "n": 3})
            del A
            assert alive() is None
    finally:
        gc.enable()


def test_a_lazy_array_whose_operand_was_resized_is_refused():
    B = sp.csr_array(np.ones((3, 3)))
    total = gm.lazy(B).sum(0)
    B.resize(2, 3)
    with pytest.raises(gm.TensorError, match="build the expression again"):
        gm.run(total)


def test_a_cache_forgets_its_oldest_entries():
    cache = BoundedCache(8)
    for number in range(100):
        cache.keep(number, str(number))
    assert len(cache) <= 8 and cache[99] == "99" and 0 not in cache
