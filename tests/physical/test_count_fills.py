import itertools
import pickle
from functools import partial, reduce
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.emit.scalars import emit_operator
from galley_mlir.frontend.user_operators.registry import find
from galley_mlir.ir.algebra import fold, identity, same_value
from galley_mlir.ir.build import for_dtype
from galley_mlir.ir.expr import Access, Index, Literal, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, MAXIMUM, MINIMUM, MULTIPLY, OR, XOR
from galley_mlir.ir.support import map_support
from galley_mlir.physical.rewrites.context import Split
from galley_mlir.physical.rewrites.count_fills import count_fills
from galley_mlir.physical.rewrites.lift_identity import lift_identity
from galley_mlir.runtime.launch import costs as launch_costs
from tests.edge_values import DTYPES, assert_same_values, edge_grid, edge_values
from tests.emit.scalar_harness import Case, run_cases

NAMES = map("t{}".format, itertools.count())


def queries_of(rule, query, fill=None):
    """What the rule makes of a query whose body has this fill."""
    neutral = identity(query.op, query.dtype)
    context = SimpleNamespace(identity=neutral, fill=lambda _: fill, fresh_name=NAMES.__next__)
    context.tuned = False
    result = rule(query, context)
    return result.queries if isinstance(result, Split) else (result,)


def row_query(op, array, extent=None):
    i, j = Index("i", array.shape[0]), Index("j", extent or array.shape[1])
    return LogicalQuery(
        "y", (i,), for_dtype(op, array.dtype), (j,), Access("A", (i, j), array.dtype)
    )


def value_of(expr, arrays):
    if isinstance(expr, Map):
        return fold(expr.op, [value_of(arg, arrays) for arg in expr.args], expr.dtype)
    return expr.value if isinstance(expr, Literal) else arrays[expr.name]


def fill_of(expr, fills):
    if isinstance(expr, Map):
        return map_support(expr, [fill_of(arg, fills) for arg in expr.args], pytest.fail).fill
    return value_of(expr, fills)


def interpret(queries, array):
    """Aggregates the columns that the array has, as a kernel would the stored ones."""
    arrays = {"A": array}
    for query in pickle.loads(pickle.dumps(queries)):
        value = value_of(query.body, arrays)
        if query.op:
            start = np.full(len(value), identity(query.op, query.dtype))
            value = fold(query.op, [start, *value.T], query.dtype)
        arrays[query.name] = value
    return arrays["y"]


def user_operator(function, **properties):
    gm.define_operator("mine", function, commutative=True, associative=True, **properties)
    return find("mine")


def with_fills(fill):
    """Rows with no fill, some fills and only fills."""
    array = np.array([[1, 2, 3, 5, 1], [2, 0, 0, 3, 0], [0] * 5]).astype(fill.dtype)
    array[1, [1, 4]] = array[2] = fill
    return array


FILLS = [np.True_, np.False_, np.int8(-3), np.uint64(2**63 + 1), np.float32(0.5), np.complex128(2j)]
FILLS += map(np.float64, (0, -1, np.nan, np.inf))


@pytest.mark.parametrize("fill", FILLS, ids=repr)
@pytest.mark.parametrize("op", [ADD, MULTIPLY, MAXIMUM, MINIMUM, OR, XOR], ids=lambda op: op.name)
def test_the_queries_give_the_aggregate_and_skip_only_identities(op, fill):
    if op in (OR, XOR) and fill.dtype.kind in "fc":
        fill = np.int16(6)
    array = with_fills(fill)
    queries = queries_of(count_fills, row_query(op, array), fill)
    with np.errstate(all="ignore"):
        expected = op.function.reduce(array, axis=1, dtype=array.dtype)
    assert_same_values(interpret(queries, array), expected, [array], ulps=4)
    for query in queries[:2]:
        assert same_value(fill_of(query.body, {"A": fill}), identity(query.op, query.dtype))


def test_an_unstored_zero_annihilates_nan_in_a_product():
    array = np.array([[np.nan, 0], [np.inf, 0], [np.inf, 2]])
    result = interpret(queries_of(count_fills, row_query(MULTIPLY, array), array[0, 1]), array)
    assert result.tolist() == [0, 0, np.inf]


def test_a_complex_infinity_keeps_its_other_part():
    array = with_fills(np.complex128(np.inf))
    result = interpret(queries_of(count_fills, row_query(ADD, array), array[2, 0]), array)
    assert result.tolist() == [12, np.inf, np.inf]


@pytest.mark.parametrize("extent", [10**12, 2**63 + 5, 10**30 + 1])
def test_more_fills_than_int64_counts(extent):
    def result(op, fill):
        array = np.array([[5, 7]], fill.dtype)
        return interpret(queries_of(count_fills, row_query(op, array, extent), fill), array)[0]

    assert result(ADD, np.uint64(3)) == (12 + 3 * (extent - 2)) % 2**64
    assert result(MULTIPLY, np.uint64(3)) == 35 * pow(3, extent - 2, 2**64) % 2**64
    assert result(ADD, np.float64(0.5)) == pytest.approx(11 + extent / 2, rel=1e-15)
    assert result(MULTIPLY, np.float64(-1)) == 35 * (-1) ** extent
    shifted = user_operator(lambda a, b: a + b + 1, identity=-1)
    assert int(result(shifted, np.int64(2))) % 2**64 == (13 + 3 * (extent - 2)) % 2**64


def test_the_fill_and_the_extent_are_not_part_of_any_operator():
    def operators(fill, extent):
        query = row_query(ADD, np.zeros((2, 2)), extent)
        return [query.body.op for query in queries_of(count_fills, query, np.float64(fill))]

    assert operators(1, 10) == operators(-np.inf, 10**9)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_an_aggregate_without_an_identity_is_exact(dtype):
    op = user_operator(lambda a, b: np.maximum(a, b), idempotent=True)
    array = np.stack(edge_grid([dtype] * 2), axis=1)
    queries = queries_of(lift_identity, row_query(op, array))
    assert_same_values(interpret(queries, array), np.maximum(*array.T), [array])


def test_fills_are_counted_for_a_lifted_aggregate():
    op = user_operator(lambda a, b: a + b + 1)
    array = with_fills(np.int64(2**60 + 1))
    carried, unwrapped = queries_of(lift_identity, row_query(op, array))
    counted = queries_of(count_fills, carried, fill_of(carried.body, {"A": array[2, 0]}))
    assert (interpret([*counted, unwrapped], array) == reduce(op.function, array.T)).all()


def test_an_empty_aggregate_without_an_identity_is_refused():
    with pytest.raises(gm.ProgramError, match="no identity"):
        queries_of(lift_identity, row_query(user_operator(np.add), np.zeros((2, 0))))


def test_the_derived_operators_compile():
    op = user_operator(lambda a, b: a + b + 1)
    values = edge_values(np.dtype(np.int64))
    carried, _ = queries_of(lift_identity, row_query(op, values[None]))
    wrapped = carried.body.op.function(values)
    completion = queries_of(count_fills, carried, wrapped[0])[-1].body.op
    arrays = [wrapped, np.arange(len(values)), wrapped[::-1].copy(), np.full(len(values), 30)]
    dtypes = [array.dtype for array in arrays]
    emit = partial(emit_operator, completion, arg_dtypes=dtypes, dtype=wrapped.dtype)
    (actual,) = run_cases([Case(emit, arrays, wrapped.dtype)])
    assert (actual == completion.function(*arrays)).all()


@pytest.mark.parametrize("full_rows", [0, 1])
def test_a_minimum_counts_its_fills_only_if_a_row_may_have_none(full_rows):
    array = np.random.default_rng(0).integers(1, 9, (300, 200))
    array[full_rows:, 5:] = 0
    program = gm.compile("y[i] = min[j](A[i,j])", {"A": gm.tensor(sp.csr_array(array))})
    assert ("differs" in str(program.physical_plan)) == bool(full_rows)
    np.testing.assert_array_equal(program().to_numpy(), array.min(axis=1))


@pytest.mark.parametrize("axis", [0, 1, None])
@pytest.mark.parametrize("fill", [0.0, 4.0, np.nan])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_maximum_that_starts_from_the_fill(axis, fill, threads, monkeypatch):
    monkeypatch.setattr(launch_costs, "LEAST_SHARED", 0)
    rng = np.random.default_rng(0)
    A = sp.random_array((900, 700), density=0.004, rng=rng, format="csr")
    A.data = rng.integers(-9, 9, A.nnz).astype(float)
    A.data[5] = np.nan
    T = gm.tensor(A, fill)
    result = gm.compute(gm.lazy(T).max(axis=axis), threads=threads)
    np.testing.assert_array_equal(result.to_numpy(), T.to_numpy().max(axis=axis))
