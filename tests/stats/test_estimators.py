import math
import pickle

import numpy as np
import pytest

from galley_mlir.errors import ProgramError
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Index, IndexValue
from galley_mlir.ir.operators import ADD, EQUAL, MULTIPLY, OPERATORS
from galley_mlir.ir.properties.bounds import UNBOUNDED
from galley_mlir.stats import (
    Annotation,
    ChainEstimator,
    Estimator,
    annotate,
    dense_stats,
    resolve_estimator,
    summarize,
)
from galley_mlir.stats.uniform import UniformEstimator
from tests.stats.patterns import described, measure

i, j, k = (Index(name, 100) for name in "ijk")
FLOAT = np.dtype(float)
both = pytest.mark.parametrize("make", [ChainEstimator, UniformEstimator])


def product(estimator):
    a = estimator.from_tensor(described((100, 100), 1000, (100, 10)), (i, j))
    b = estimator.from_tensor(described((100, 100), 200, (100, 100)), (j, k))
    return estimator.annihilating_map([a, b])


def test_the_papers_uniform_example():
    estimator = UniformEstimator()
    assert estimator.estimate(product(estimator)) == pytest.approx(2000)
    summed = estimator.aggregate(product(estimator), [j])
    assert estimator.estimate(summed) == pytest.approx(100**2 * (1 - (1 - 0.002) ** 100))


def test_the_papers_chain_example():
    estimator = ChainEstimator()
    assert estimator.estimate(estimator.aggregate(product(estimator), [j])) == 2000


def test_uniform_union():
    estimator = UniformEstimator()
    a = estimator.from_tensor(described((100, 100), 1000), (i, j))
    b = estimator.from_tensor(described((100,), 50), (k,))
    union = estimator.non_annihilating_map([a, b])
    assert estimator.estimate(union) == pytest.approx(100**3 * (1 - 0.9 * 0.5))


def random_pattern(rng, estimator, indices, depth):
    """Statistics, the true pattern with an axis for every index, and the axes in use."""
    if depth == 0:
        axes = [int(a) for a in rng.permutation(len(indices))[: rng.integers(1, 4)]]
        array = rng.random([indices[a].extent for a in axes]) < rng.choice([0.1, 0.3, 0.8])
        stats = estimator.from_tensor(measure(array), tuple(indices[a] for a in axes))
        absent = tuple(a for a in range(len(indices)) if a not in axes)
        return stats, np.expand_dims(array.transpose(np.argsort(axes)), absent), set(axes)
    count = rng.integers(2, 4)
    parts = [random_pattern(rng, estimator, indices, rng.integers(depth)) for _ in range(count)]
    stats, patterns, used = zip(*parts, strict=True)
    axes, stacked = set().union(*used), np.array(np.broadcast_arrays(*patterns))
    if rng.random() < 0.6:
        stats, pattern = estimator.annihilating_map(stats), stacked.all(0)
    else:
        stats, pattern = estimator.non_annihilating_map(stats), stacked.any(0)
    assert estimator.estimate(stats) >= pattern.sum()
    gone = tuple(a for a in sorted(axes) if rng.random() < 0.3)
    stats = estimator.aggregate(stats, [indices[a] for a in gone])
    return stats, pattern.any(gone, keepdims=True), axes - set(gone)


@pytest.mark.parametrize("seed", range(8))
def test_the_chain_bound_never_underestimates(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        estimator = ChainEstimator()
        indices = [Index(f"i{n}", int(rng.integers(1, 6))) for n in range(rng.integers(3, 8))]
        stats, pattern, axes = random_pattern(rng, estimator, indices, 3)
        assert estimator.estimate(stats) >= pattern.sum()
        kept = tuple(indices[a] for a in sorted(axes))
        summary = summarize(estimator, stats, kept, FLOAT, np.float64(0))
        truth = measure(pattern.reshape(summary.shape))
        assert summary.nnz >= truth.nnz
        assert np.all(np.array(summary.degrees) >= np.array(truth.degrees))


@both
def test_huge_extents_neither_overflow_nor_vanish(make):
    estimator = make()
    indices = tuple(Index(f"i{n}", 10**12) for n in range(40))
    assert math.isfinite(estimator.estimate(dense_stats(estimator, indices)))
    few = estimator.from_tensor(described((10**12,) * 40, 5), indices)
    assert estimator.estimate(few) == pytest.approx(5)
    assert estimator.estimate(estimator.aggregate(few, indices[1:])) == pytest.approx(5)
    assert estimator.estimate(estimator.non_annihilating_map([few, few])) == pytest.approx(10)
    assert summarize(estimator, few, indices, FLOAT, np.float64(0)).nnz == 5


@both
def test_an_extent_of_zero_has_no_entries(make):
    estimator = make()
    none = dense_stats(estimator, (Index("z", 0), i))
    assert estimator.estimate(none) == 0
    assert estimator.estimate(estimator.non_annihilating_map([none, product(estimator)])) == 0


@both
def test_annotations_follow_the_fills(make):
    estimator = pickle.loads(pickle.dumps(make()))
    a = Access("A", (i, j), FLOAT)

    def leaf(access):
        stats = estimator.from_tensor(described((100, 100), 300), access.indices)
        return Annotation(np.float64(0), stats)

    def describe(expr):
        fill, stats = annotate(expr, estimator, leaf, lambda _: UNBOUNDED)
        return fill, round(estimator.estimate(stats))

    assert describe(apply(OPERATORS["exp"], a)) == (1, 300)
    assert describe(apply(ADD, a, 2)) == (2, 300)
    assert describe(apply(MULTIPLY, a, IndexValue(k))) == (0, 30_000)
    assert describe(apply(ADD, a, IndexValue(k))) == (None, 100**3)
    assert describe(apply(EQUAL, IndexValue(i), IndexValue(j))) == (False, 100)


@pytest.mark.parametrize("option", ["exact", None, 3, object(), UniformEstimator])
def test_what_is_no_estimator_is_refused(option):
    with pytest.raises(ProgramError, match="estimator"):
        resolve_estimator(option)


@pytest.mark.parametrize("answer", [math.nan, -1, None, "3", 1j, np.ones(2), KeyError("x")])
def test_a_users_nonsense_is_a_program_error(answer):
    class Broken(UniformEstimator):
        def estimate(self, stats):
            if isinstance(answer, Exception):
                raise answer
            return answer

    assert isinstance(Broken(), Estimator)
    estimator = resolve_estimator(Broken())
    with pytest.raises(ProgramError, match="estimate"):
        estimator.estimate(product(estimator))
