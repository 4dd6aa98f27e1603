"""Scans, top-k, sorts and joins on keys, on DuckDB."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Index, IndexValue
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, EQUAL, MINIMUM, MULTIPLY
from galley_mlir.ir.queries.joins import as_first_match, as_table, first_match
from galley_mlir.ir.verbs import Keep, Scan, Sort
from galley_mlir.storage.assemble import dense_array, entries
from tests.backends.verbs import JOINS, extents_of, keyed_tensors, random_sweep, run_query, sweep_of

pytest.importorskip("duckdb")

HUGE = 10**12


@pytest.mark.parametrize("seed", range(80))
def test_sweeps_match_numpy(seed):
    query, x, expected = random_sweep(seed)
    result = dense_array(run_query(query, "duckdb", x=x))
    np.testing.assert_array_equal(result, expected, strict=True)


def long_rows(values, fill):
    return gm.from_coords([[0, 0, 0], [0, 2, HUGE - 1]], np.array(values), (2, HUGE), fill)


def listed(storage):
    coords, values = entries(storage, drop_fill=True)
    return sorted(zip(*(x.tolist() for x in (*coords, values)), strict=True))


def test_the_first_unstored_places_cost_no_more_than_their_number():
    x = long_rows([False] * 3, True)
    kept = run_query(sweep_of(Keep(True), x, 1, np.int64(2), np.False_), "duckdb", x=x)
    assert listed(kept) == [(0, 1, True), (0, 3, True), (1, 0, True), (1, 1, True)]
    x = long_rows([-1.0, 5.0, np.nan], 0)
    first = run_query(sweep_of(Sort(True, True), x, 1, length=4), "duckdb", x=x)
    assert dense_array(first).tolist() == [[HUGE - 1, 2, 1, 3], [0, 1, 2, 3]]


def test_sorts_and_scans_stay_sparse_where_their_results_are():
    x = long_rows([2.0, -2.0, 7.0], 0)
    ordered = run_query(sweep_of(Sort(), x, 1), "duckdb", x=x)
    assert listed(ordered) == [(0, 0, -2), (0, HUGE - 2, 2), (0, HUGE - 1, 7)]
    sums = run_query(sweep_of(Scan(ADD), x, 1), "duckdb", x=x)
    assert listed(sums) == [(0, 0, 2), (0, 1, 2), (0, HUGE - 1, 7)]
    assert listed(run_query(sweep_of(Scan(MULTIPLY), x, 1), "duckdb", x=x)) == [(0, 0, 2)]


@pytest.mark.parametrize("verb", [Scan(ADD), Sort(positions=True)])
def test_a_dense_result_that_cannot_fit_is_refused_at_once(verb):
    x = long_rows([1.0, 2.0, 3.0], 0)
    with pytest.raises(gm.MemoryLimitError, match="is dense"):
        run_query(sweep_of(verb, x, 1), "duckdb", x=x)


@pytest.mark.parametrize("program", JOINS)
def test_joins_cost_their_matches(program):
    tensors = keyed_tensors(100_000)
    result = gm.run(program, tensors, backend="duckdb", **extents_of(program, 100_000))
    np.testing.assert_allclose(result.to_numpy(), JOINS[program](**tensors))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "uint64", "bool"])
@pytest.mark.parametrize("fill", [0, 9])
def test_keys_match_as_in_numpy(dtype, fill):
    values = [0, 1, 2, 9, 9, -1, *([-0.0, 1.5, np.nan, np.inf] * dtype.startswith("float"))]
    keys = np.random.default_rng(0).choice(values, (2, 20)).astype(dtype)
    c, d = (gm.tensor(x, format="compressed", fill_value=x.dtype.type(fill)) for x in keys)
    i, j, g = Index("i", 20), Index("j", 20), Index("g", 3)
    sought, listed = Access("c", (i,), c.dtype), Access("d", (j,), d.dtype)
    table = LogicalQuery("T", (g, i), None, (), apply(EQUAL, sought, IndexValue(g)))
    found = dense_array(run_query(table, "duckdb", c=c))
    np.testing.assert_array_equal(found, np.arange(3)[:, None] == keys[0])
    first = LogicalQuery("y", (i,), MINIMUM, (j,), first_match([sought], [listed], [j], 20))
    expected = np.where(keys[0][:, None] == keys[1], np.arange(20), 20).min(axis=1)
    np.testing.assert_array_equal(dense_array(run_query(first, "duckdb", c=c, d=d)), expected)
    assert as_table(table) and as_first_match(first)
