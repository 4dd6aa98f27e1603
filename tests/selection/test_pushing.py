"""Selections of formulas and sweeps compute only what they read."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.ir.expr import Sweep
from galley_mlir.ir.input import Query
from galley_mlir.ir.rearrangements import Take
from galley_mlir.storage import rearrange
from tests.selection.keys import valid_key
from tests.storage.strategies import assert_same

N = 100_000
RNG = np.random.default_rng(0)
U, V = RNG.random((2, N, 3))
ROWS, COLUMNS = RNG.integers(1 - N, N - 1, (2, 50))


def queries(lazy):
    return [x for x in lower_to_inputs([lazy])[0].statements if isinstance(x, Query)]


def size_of(query):
    return math.prod(index.extent for index in query.indices)


@pytest.mark.parametrize(
    "select",
    [
        lambda P: P[ROWS, COLUMNS],
        lambda P: P[np.ix_(ROWS, COLUMNS)],
        lambda P: P[1:, ::-1][gm.lazy(ROWS), COLUMNS],
        lambda P: np.exp(np.tril(P))[ROWS][:, COLUMNS],
        lambda P: P[ROWS, 5:9],
        lambda P: np.take(P, ROWS * N + COLUMNS),
        lambda P: np.take_along_axis(P[:50], COLUMNS[:, None], 1),
        lambda P: P[sp.eye_array(N, k=N - 50, dtype=bool)],
    ],
)
def test_a_product_is_never_formed(select):
    assert max(map(size_of, queries(select(gm.lazy(U) @ V.T)))) <= 2500


def test_pairs_of_a_product():
    pairs = gm.jit(lambda U, V, r, c: (U @ V.T)[r, c])
    np.testing.assert_allclose(pairs(U, V, ROWS, COLUMNS), (U[ROWS] * V[COLUMNS]).sum(axis=1))
    with pytest.raises(IndexError, match=f"index {N} is out of bounds"):
        pairs(U, V, ROWS, np.full(50, N))


def test_a_key_is_checked_where_only_its_value_is_used():
    lower = gm.jit(lambda x, p: np.tril(np.ones_like(x))[p])
    assert_same(lower(np.eye(3), np.array([-1, 0])).to_numpy(), np.tri(3)[[-1, 0]])
    with pytest.raises(IndexError, match="index 3 is out of bounds"):
        lower(np.eye(3), np.array([3, 0]))


@pytest.mark.parametrize(
    ("key", "fibers"), [(ROWS, 50), ((ROWS, COLUMNS), 50), ((3, slice(5)), 1), (slice(2, 9), 7)]
)
def test_a_sweep_gets_whole_fibers_and_few_of_them(key, fibers):
    kept = gm.keep_top_k(gm.lazy(U) @ V.T, 5)
    (sweep,) = [query for query in queries(kept[key]) if isinstance(query.expr, Sweep)]
    assert size_of(sweep) == fibers * N


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("verb", [np.cumsum, np.sort])
def test_any_key_on_a_sweep(verb):
    rng = np.random.default_rng(0)
    for _ in range(150):
        array = rng.integers(9, size=rng.integers(1, 6, 3))
        axis = int(rng.integers(3))
        expected, ours = verb(array + 1, axis), verb(gm.lazy(array) + 1, axis)
        for _ in range(rng.integers(1, 3)):
            key = valid_key(rng, expected)
            expected, ours = np.asarray(expected[key]), ours[key]
        assert_same(np.asarray(pickle.loads(pickle.dumps(ours))), expected)


def test_explain_estimates_a_large_gather(monkeypatch):
    monkeypatch.delattr(rearrange, "gather")
    matrix = gm.tensor(sp.random_array((1000, 1000), density=0.3, format="csr", rng=0))
    rows = gm.lazy(matrix)[ROWS % 1000]
    assert "x0[x1[i0],i1]" in str(gm.explain(rows))
    assert "cumsum" in str(gm.compile(np.cumsum(rows[:, :900], axis=1)).logical_plan)


def test_released_pickles_of_take_still_load():
    array, keys = np.arange(6).reshape(2, 3), np.array([2, 0])
    sources = tuple(gm.lazy(x)._view.node for x in (array, keys))
    old = Take()
    vars(old).update(axis=1, shape=(2, 2))
    as_objects = (
        None,
        {"_view": graph.view_of(graph.Rearranged((2, 2), array.dtype, sources, old))},
    )
    as_words = gm.lazy(array)[:, keys].__getstate__()
    as_words["nodes"][-1] = (as_words["nodes"][-1][0], ("take", 1, (2, 2)))
    for state in (as_objects, as_words):
        loaded = gm.LazyArray.__new__(gm.LazyArray)
        loaded.__setstate__(state)
        assert_same(np.asarray(loaded), array[:, keys])
