"""Sweeps, joins on keys, masks and backgrounds on a small Dask cluster."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.ir.verbs import Sort
from galley_mlir.storage.assemble import dense_array
from tests.backends.verbs import (
    JOINS,
    extents_of,
    keyed_tensors,
    order,
    random_sweep,
    run_query,
    sweep_of,
)

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

from galley_mlir.backends.dask.executor import Execution  # noqa: E402
from tests.backends.chunked import CUT_EVERYTHING, chunked, never_fetched, small_cluster  # noqa: E402

rng = np.random.default_rng(0)


@pytest.fixture(scope="module", autouse=True)
def client():
    with small_cluster(2) as client, dask.config.set({"galley-mlir.fetch-below": 0}):
        yield client


@pytest.fixture
def steps(monkeypatch):
    """Each query that ran, with the names of the indices along which it was cut."""
    seen, result = [], Execution._result

    def noting(self, query, cut):
        seen.append((str(query), {index.name for index in cut.grid}))
        return result(self, query, cut)

    monkeypatch.setattr(Execution, "_result", noting)
    return seen


def parts_of(size):
    return dask.config.set({"galley-mlir.part-memory": size})


@pytest.mark.parametrize("seed", range(8))
def test_long_fibers_match_numpy(seed):
    query, x, expected = random_sweep(seed, shapes=((700,), (2, 500)), axis=-1, most=7)
    with parts_of(max(x._storage.nbytes // 3, 600)), never_fetched():
        result = run_query(query, "dask", x=x)
    np.testing.assert_array_equal(dense_array(result.fetched()), expected, strict=True)


@pytest.mark.parametrize(
    ("kind", "descending", "positions"),
    [
        (np.array, True, True),
        (scipy.sparse.csr_array, False, True),
        (scipy.sparse.csr_array, True, False),
    ],
)
def test_a_sample_sort_splits_even_equal_values(kind, descending, positions):
    array = rng.choice([0, 0, 1, 1, 1, 1, -2, np.nan], (400, 2))
    x, count = gm.tensor(chunked(array, (200, 1), kind)), 400 - 90 * descending
    with parts_of(3000), never_fetched():
        result = run_query(sweep_of(Sort(descending, positions), x, 0, length=count), "dask", x=x)
    first = order(array, 0, descending)[:count]
    expected = first if positions else np.take_along_axis(array, first, 0)
    np.testing.assert_array_equal(dense_array(result.fetched()), expected)
    assert max(census.nbytes for census in result.censuses.values()) <= 2000


def test_many_fibers_too_long_to_sort_are_refused():
    x = gm.tensor(np.ones((300, 100)))
    with parts_of(700), pytest.raises(gm.MemoryLimitError, match="sorts a fiber"):
        run_query(sweep_of(Sort(), x, 1), "dask", x=x)


def test_a_product_is_never_stored_for_its_top_k(steps):
    A = scipy.sparse.random_array((300, 40), density=0.2, format="csr", rng=0)
    program = "S[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 3)"
    with parts_of("80kB"), dask.config.set(CUT_EVERYTHING), never_fetched():
        assert "along i" in gm.compile(program, {"A": A}, backend="dask").physical_plan
        result = gm.run(program, {"A": A}, backend="dask")
    ((query, cut),) = steps
    assert "top[j](sum[k](" in query and cut == {"i"}
    product = (A @ A.T).toarray()
    expected = np.where(order(product, 1, True).argsort(1) < 3, product, 0)
    np.testing.assert_allclose(result.to_numpy(), expected)


def test_a_small_aggregate_is_stored_and_its_operand_stays_where_it_is(steps):
    array = rng.random((400, 9))
    X = gm.tensor(chunked(array, (100, 9), np.array))
    with parts_of("10kB"), never_fetched():
        result = gm.run("y[j] = cumsum[j](sum[i](X[i,j]))", {"X": X}, backend="dask")
    assert [cut for _, cut in steps] == [{"i"}, set()]
    np.testing.assert_allclose(result.to_numpy(), array.sum(0).cumsum())


@pytest.mark.parametrize("verb", ["cumsum[i]({})", "top[i]({}, k)", "bottom[i]({}, k)"])
def test_a_held_vector_is_swept_where_it_lies(verb, steps):
    array, program = rng.integers(-9, 0, 2000), "y[i] = " + verb.format("x[i] * (i % 5 + 1)")
    x = gm.tensor(chunked(array, 500, np.array))
    with parts_of("10kB"), never_fetched():
        result = gm.run(program, {"x": x, "k": 4}, backend="dask")
    assert "i" in set().union(*(cut for _, cut in steps))
    expected = gm.run(program, {"x": array, "k": 4})
    np.testing.assert_array_equal(result.to_numpy(), expected.to_numpy())


@pytest.mark.parametrize("program", JOINS)
def test_joins_cost_their_matches_in_each_part(program, steps):
    tensors = keyed_tensors(100_000)
    held = {name: gm.tensor(chunked(tensors[name], 50_000, np.array)) for name in "cdx"}
    with parts_of("1MB"), never_fetched():
        result = gm.run(program, held, backend="dask", **extents_of(program, 100_000))
    assert all(cut for query, cut in steps if "==" in query)
    np.testing.assert_allclose(result.to_numpy(), JOINS[program](**tensors))


@pytest.mark.parametrize(
    "formula",
    [
        lambda A: A[A.sum(axis=1) > 3],
        lambda A: np.argwhere(A),
        lambda A: np.diff(np.pad(A, 1), axis=0),
        lambda A: np.unique(A),
        lambda A: np.median(A),
    ],
    ids=["mask", "argwhere", "pad and diff", "unique", "median"],
)
def test_numpys_verbs_fetch_nothing_large(formula):
    array = np.random.default_rng(0).choice([0, 0, 1.0, 2], (30, 8))
    A = gm.lazy(gm.tensor(chunked(array, (15, 8), scipy.sparse.csr_array)))
    with dask.config.set({"array.chunk-size": "6kB"}), never_fetched():
        result = gm.compute(formula(A), backend="dask")
    np.testing.assert_array_equal(result.to_numpy(), formula(array))


def test_backgrounds_stay_sparse_on_the_workers():
    n = 100_000
    local = scipy.sparse.random_array((n, n), density=2 / n, format="csr", rng=0)
    A = gm.tensor(dask.array.concatenate([gm.tensor(x).to_dask() for x in (local[:9], local[9:])]))
    tensors, rows = {"A": A, "v": rng.standard_normal(n)}, local[:20].toarray()
    with never_fetched(n):
        sums = gm.run("y[i] = sum[j](abs(A[i,j] - v[j]))", tensors, backend="dask")
        least = gm.run("y[i] = min[j](A[i,j] + v[j])", tensors, backend="dask")
        scaled = gm.run("S[i,j] = A[i,j] / sum[k](A[i,k])", tensors, backend="dask")
        total = gm.run(
            "t = sum[i,j](where(isnan(S[i,j]), 0, S[i,j]))", {"S": scaled}, backend="dask"
        )
    np.testing.assert_allclose(sums.to_numpy()[:20], abs(rows - tensors["v"]).sum(axis=1))
    np.testing.assert_allclose(least.to_numpy()[:20], (rows + tensors["v"]).min(axis=1))
    assert total.item() == pytest.approx(np.count_nonzero(np.diff(local.indptr)))


@pytest.mark.parametrize("shape", [(3000,), (30, 100)])
def test_a_masked_scan_is_right_however_it_is_cut(shape, steps):
    x = rng.integers(-2, 3, shape).astype(float)
    with parts_of(20_000):
        lazy = gm.lazy(gm.tensor(x, format="coo"))
        found = gm.compute(np.where(lazy != 0, np.cumsum(lazy, -1), 0), backend="dask")
    np.testing.assert_array_equal(found.to_numpy(), np.where(x != 0, np.cumsum(x, -1), 0))
    ((query, cut),) = (step for step in steps if "cumsum" in step[0])
    assert cut and ("at_entries" in query) == (len(shape) == 2)
