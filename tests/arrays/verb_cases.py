"""Seeded calls of the verbs that scan, order and group, on arrays with ties, NaN and any fill."""

import warnings

import numpy as np
import pytest

import galley_mlir as gm
from tests.arrays.compositions import assert_matches, keep_top_k, top_k

DTYPES = ("float64", "float64", "float32", "int64", "int8", "uint8", "bool")
METHODS = ("linear", "linear", "lower", "higher", "nearest", "midpoint")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_array(rng, dtypes, extents):
    """A dense array, and the same as a tensor in some format."""
    shape = tuple(map(int, rng.choice(extents, pick(rng, 0, 1, 1, 2, 2, 2, 2, 3))))
    dtype = np.dtype(pick(rng, *dtypes))
    pool = np.array([0, 0, 1, 2, 3, *[-1, -2] * (dtype.kind in "if")], dtype)
    if dtype.kind == "f" and rng.random() < 0.5:
        pool = np.append(pool, np.array([np.nan, 0.5], dtype))
    fill = rng.choice(pool)
    dense = np.where(rng.random(shape) < rng.random(), rng.choice(pool, shape), fill)
    levels = tuple(pick(rng, "dense", "compressed") for _ in shape)
    return dense, gm.tensor(dense, fill, (levels, tuple(map(int, rng.permutation(len(shape))))))


def _axis(rng, x):
    return int(rng.integers(-x.ndim, x.ndim)) if x.ndim else 0


def _reducing(rng, x):
    some = tuple(map(int, rng.permutation(x.ndim)[: rng.integers(1, 3)]))
    return {"axis": pick(rng, None, some, *some, *some), "keepdims": rng.random() < 0.3}


def scan(rng, x):
    functions = [np.cumsum, np.cumprod, np.nancumsum, np.nancumprod]
    functions += [f.accumulate for f in (np.add, np.maximum, np.minimum, np.logical_xor)]
    function, axis = pick(rng, *functions), _axis(rng, x)
    if hasattr(np, "cumulative_sum") and rng.random() < 0.2:
        function, axis = pick(rng, np.cumulative_sum, np.cumulative_prod), pick(rng, axis, None)
        return lambda a: function(a, axis=axis, dtype=np.float64, include_initial=True)
    axis = pick(rng, axis, axis, None) if x.size < 30 else axis
    return lambda a: function(a, axis=axis)


def sort(rng, x):
    function, axis = pick(rng, np.sort, np.argsort), pick(rng, None, *[_axis(rng, x)] * 3)
    return lambda a: function(a, axis, kind="stable")


def ends_of_argsort(rng, x):
    step, part = pick(rng, 1, -1), pick(rng, slice(2), slice(-2, None), slice(1, 4, 2), slice(1))
    return lambda a: np.argsort(a.T, kind="stable")[..., ::step][..., part]


def best(rng, x):
    function, axis = pick(rng, top_k, keep_top_k), _axis(rng, x)
    k, largest = pick(rng, 0, 1, 2, 3, 99), pick(rng, True, False)
    return lambda a: function(a, k, axis, largest)


def median(rng, x):
    function, options = pick(rng, np.median, np.nanmedian), _reducing(rng, x)
    return lambda a: function(a, **options) if a.size else a


def quantile(rng, x):
    function = pick(rng, np.quantile, np.nanquantile, np.percentile, np.nanpercentile)
    q = pick(rng, 0, 1, 0.5, 0.25, [0.125, 1.0], np.array([0.75]))
    q = q if "quantile" in function.__name__ else pick(rng, 25, 100.0, [50, 75])
    options = _reducing(rng, x) | {"method": pick(rng, *METHODS)}
    # The dtype of NumPy's own result changes with its values if it skips NaN in float32.
    dtype = np.float64 if "nan" in function.__name__ and x.dtype.kind == "f" else x.dtype
    return lambda a: function(a.astype(dtype), q, **options) if a.size else a


def spread(rng, x):
    function, options = pick(rng, np.nanvar, np.nanstd), _reducing(rng, x)
    ddof = pick(rng, 0, 1)
    return lambda a: function(a, ddof=ddof, **options)


def nan_position(rng, x):
    function, axis = pick(rng, np.nanargmax, np.nanargmin), pick(rng, None, _axis(rng, x))
    if not x.ndim or np.isnan(x).all(axis).any():
        return np.real
    return lambda a: function(a, axis)


def search(rng, x):
    edges = np.sort(rng.choice([-2, -1, 0, 0.5, 1, 2, 7], pick(rng, 0, 3, 33, 40)))
    side, right = pick(rng, "left", "right"), pick(rng, True, False)
    return pick(
        rng,
        lambda a: np.searchsorted(np.append(edges, np.nan), a, side),
        lambda a: np.searchsorted(a.ravel(), edges, side, np.argsort(a, None)),
        lambda a: np.digitize(a, edges[:: -1 if side == "left" else 1], right),
        lambda a: np.isin(a, edges[::-1], invert=right),
    )


def distinct(rng, x):
    equal_nan = pick(rng, True, False)
    return pick(
        rng,
        lambda a: np.unique(a.ravel(), True, True, True, equal_nan=equal_nan),
        lambda a: np.unique(a),
        lambda a: tuple(np.unique_counts(a)),
    )


def count(rng, x):
    weights, minlength = pick(rng, None, rng.choice([0.5, 2, np.nan], x.size)), pick(rng, 0, 6)
    bins, limits = pick(rng, (4, None), (2, (0, 2)), ([-1, 0, 0.5, 3], None))
    masses = pick(rng, None, rng.choice([0.5, 2], x.shape))
    if x.dtype.kind == "f" or rng.random() < 0.2:
        return lambda a: np.histogram(a, bins, limits, bool(minlength), masses)
    power = pick(rng, 1, 2, 2)
    weights = weights if x.size else None  # NumPy's sums of no weights are integers
    return lambda a: np.bincount(a.ravel() ** power, weights, minlength)


VERBS = (scan, sort, ends_of_argsort, best, median, quantile, spread, nan_position, search)
VERBS += (distinct, count)


def check(verb, seed, dtypes=DTYPES, extents=(0, 1, 2, 3, 4, 4, 9, 9), **options):
    """One call gives NumPy's result, or fails where NumPy does."""
    rng = np.random.default_rng(seed)
    dense, tensor = random_array(rng, dtypes, extents)
    function = verb(rng, dense)
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = function(dense)
    except (TypeError, ValueError, IndexError):
        with pytest.raises(gm.GalleyError):
            function(gm.lazy(tensor))
        return
    found = function(gm.lazy(tensor))
    if not isinstance(expected, tuple):
        found, expected = (found,), (expected,)
    assert all(isinstance(x, gm.LazyArray) for x in found)
    results = gm.compute(*found, **options)
    for result, wanted in zip(results if len(found) > 1 else [results], expected, strict=True):
        assert_matches(result, wanted)
