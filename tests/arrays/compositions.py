"""Random NumPy code, applied to NumPy arrays and to lazy ones in step.

Entries are small whole numbers and functions that round come last, so no plan changes a
comparison. Choices come from a seeded generator, which Hypothesis supplies.
"""

import operator
import warnings

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from tests.arrays.interpreter import stable_positions

WIDE_DTYPES = ("bool", "int64", "float64", "float64", "float32", "int32", "complex128")
ALL_DTYPES = (*WIDE_DTYPES, "int8", "uint8", "uint32", "complex64")

BINARY = (
    *(operator.add, operator.sub, operator.mul, operator.mul, operator.lt, operator.ge),
    *(operator.eq, operator.ne, operator.and_, operator.or_, operator.xor),
    *(np.maximum, np.minimum, np.logical_and, np.logical_or, np.logical_xor),
)
UNARY = (operator.neg, operator.invert, np.square, np.real, np.imag, np.conj, np.logical_not)
ROUNDING = (np.abs, np.tanh, np.sin, np.sign, np.isfinite, np.floor, np.round, np.nan_to_num)
REDUCTIONS = (np.sum, np.sum, np.min, np.max, np.any, np.all, np.count_nonzero, np.ptp)
STATISTICS = (np.mean, np.var, np.std, np.nanvar, np.prod, np.nansum, np.linalg.vector_norm)
SCANS = (np.cumsum, np.cumsum, np.maximum.accumulate, np.logical_or.accumulate)

_MOST_SCIPY_DIMENSIONS = 2 if np.lib.NumpyVersion(scipy.__version__) < "1.17.0" else 64
"""An older SciPy's operators raise on more, before a lazy operand is asked."""


def _clip(a):
    """NumPy 2.0 refuses a bound that the dtype cannot hold."""
    is_refused = a.dtype.kind == "u" and np.lib.NumpyVersion(np.__version__) < "2.1.0"
    return np.clip(a, 0 if is_refused else -1, 2)


def top_k(a, k, axis, largest):
    """`gm.top_k`, or its meaning for a NumPy array."""
    if not isinstance(a, np.ndarray):
        return gm.top_k(a, k, axis=axis, largest=largest)
    if a.dtype.kind == "c" or not a.ndim:
        raise TypeError("no top-k")
    best = stable_positions(a, axis, largest).take(range(min(k, a.shape[axis])), axis)
    return np.take_along_axis(a, best, axis), best


def keep_top_k(a, k, axis, largest):
    if not isinstance(a, np.ndarray):
        return gm.keep_top_k(a, k, axis=axis, largest=largest)
    values, best = top_k(a, k, axis, largest)
    kept = np.zeros_like(a)
    np.put_along_axis(kept, best, values, axis)
    return kept


class Composer:
    def __init__(self, random, dtypes, extents=(0, 1, 1, 2, 2, 3, 3, 3, 4, 4)):
        self.random, self.dtypes, self.extents = random, dtypes, extents
        self.pool = []

    def array(self, shape=None):
        """A dense array, and the same as an operand of some other kind."""
        random = self.random
        shape = self.shape() if shape is None else shape
        dtype = np.dtype(random.choice(self.dtypes))
        generator = np.random.default_rng(random.randrange(1000))
        values = generator.choice([0, 0, 0, 1, 2, 3, -1, -2], shape)
        if dtype.kind == "c":
            values = values + 1j * generator.choice([0, 0, 1], shape)
        dense = np.asarray(np.abs(values) if dtype.kind == "u" else values).astype(dtype)
        suits_scipy = 0 < len(shape) <= _MOST_SCIPY_DIMENSIONS and dense.size > 0
        kinds = [np.array, gm.tensor, *[scipy.sparse.coo_array] * suits_scipy]
        return dense, random.choice(kinds)(dense)

    def shape(self):
        return tuple(self.random.choices(self.extents, k=self.random.choice([0, 1, 2, 2, 2, 3])))

    def partner(self, shape):
        """An earlier result of that shape, so that the graph is shared, or a new operand."""
        earlier = [pair for pair in self.pool if pair[0].shape == tuple(shape)]
        if earlier and self.random.random() < 0.5:
            return self.random.choice(earlier)
        return self.array(tuple(shape))

    def broadcastable(self, shape):
        if self.random.random() < 0.25:
            return (self.random.choice([0, 1, 2, -3, 0.5, 2.0, True]),) * 2
        kept = shape[self.random.choice([0, 0, 1, 2]) :]
        return self.partner([1 if self.random.random() < 0.2 else n for n in kept])

    def axis(self, x):
        return self.random.randrange(-x.ndim, x.ndim) if x.ndim else None

    def axes(self, x):
        some = tuple(self.random.sample(range(x.ndim), self.random.randint(0, x.ndim)))
        return self.random.choice([None, self.axis(x), self.axis(x), some])

    def pointwise(self, x):
        function, flipped = self.random.choice(BINARY), self.random.random() < 0.5
        return (lambda a, b: function(b, a)) if flipped else function, self.broadcastable(x.shape)

    def unary(self, x):
        dtype = self.random.choice(self.dtypes)
        casts = [lambda a: a.astype(dtype)] * (x.dtype.kind in "biu")
        offset = self.random.randint(-2, 2)
        parts = [lambda a: np.tril(a, offset), lambda a: np.triu(a, offset)] * bool(x.ndim)
        return (self.random.choice([*UNARY, *casts, *parts, _clip]),)

    def choose(self, x):
        return np.where, self.broadcastable(x.shape), self.broadcastable(x.shape)

    def reduce(self, x, functions=REDUCTIONS):
        function, axes = self.random.choice(functions), self.axes(x)
        keepdims = self.random.random() < 0.4
        if functions is REDUCTIONS and self.random.random() < 0.2:
            function, axes = self.random.choice([np.argmin, np.argmax]), self.axis(x)
            axes = self.random.choice([None, axes])
        return (lambda a: function(a, axis=axes, keepdims=keepdims),)

    def contract(self, x):
        last, extent = x.shape[-1:], self.random.choice(self.extents)
        offset = self.random.randint(-1, 1)
        return self.random.choice(
            [
                lambda: (operator.matmul, self.partner((*last, extent))),
                lambda: (operator.matmul, self.partner(last)),
                lambda: (lambda a, b: b @ a, self.partner((2, extent, *x.shape[-2:][:1]))),
                lambda: (np.dot, self.partner((2, *last, extent))),
                lambda: (np.vecdot, self.partner(last)),
                lambda: (np.outer, self.partner((extent,))),
                lambda: (np.kron, self.partner((2, extent))),
                lambda: (lambda a, b: np.tensordot(a, b, 2), self.partner(x.shape[-2:])),
                lambda: (lambda a: np.trace(a, offset),),
            ]
        )()

    def index(self, x):
        random, key = self.random, []
        for extent in x.shape[: random.randint(0, x.ndim) + 1]:
            ends = random.choices([None, None, *range(-extent - 1, extent + 2)], k=2)
            entries = [slice(*ends, random.choice([1, 1, 2, -1, -2])), slice(None)]
            key.append(random.choice([*entries, random.randint(-extent, max(extent - 1, 0))]))
        if key and x.size and random.random() < 0.25:
            place = random.randrange(len(key))
            chosen = np.array(random.choices(range(-x.shape[place], x.shape[place]), k=4))
            mask = np.arange(x.shape[place]) % 2 == 0
            key[place] = random.choice([chosen, chosen[:1], chosen.reshape(2, 2), mask])
        if random.random() < 0.4:
            key.insert(random.randint(0, len(key)), None)
        if random.random() < 0.3:
            key.append(Ellipsis)
        return (lambda a: a[tuple(key)],)

    def rearrange(self, x):
        random, axis, offset = self.random, self.axis(x), self.random.randint(-1, 1)
        order = random.sample(range(x.ndim), x.ndim)
        shape = [x.shape[d] for d in order]
        shape.insert(random.randint(0, x.ndim), 1)
        function = random.choice(
            [
                lambda a: a.transpose(order),
                lambda a: a.reshape(shape),
                lambda a: a.reshape(-1, order="F"),
                lambda a: np.squeeze(a),
                lambda a: np.expand_dims(a, axis or 0),
                lambda a: np.broadcast_to(a, (2, *(3 if n == 1 else n for n in a.shape))),
                lambda a: np.diagonal(a, offset, -1, 0),
                lambda a: np.diag(a, offset),
                lambda a: np.flip(a, axis),
                lambda a: np.roll(a, offset, axis),
                lambda a: np.diff(a, axis=axis or 0),
                lambda a: np.tile(a, 2),
                lambda a: np.repeat(a, 2, axis),
                lambda a: np.take(a, [0, -1, 0], axis) if a.size else a,
            ]
        )
        return (function,)

    def order(self, x):
        random, axis = self.random, self.axis(x)
        scan, k, largest = random.choice(SCANS), random.randint(0, 3), random.random() < 0.5
        side = random.choice(["left", "right"])
        function = random.choice(
            [
                lambda a: scan(a, axis=axis),
                lambda a: np.sort(a, axis),
                lambda a: np.argsort(a, axis, kind="stable"),
                lambda a: np.argsort(a, kind="stable")[..., :: -1 if largest else 1][..., :1],
                lambda a: np.median(a, axis),
                lambda a: np.unique(a, return_inverse=True, return_counts=True)[k % 3],
                lambda a: np.searchsorted(np.sort(a, None), a + 1, side),
                lambda a: np.isin(a, [1, -2]),
                lambda a: top_k(a, k, axis or 0, largest)[side == "left"],
                lambda a: keep_top_k(a, k, axis or 0, largest),
            ]
        )
        return (function if x.size else np.real,)

    def gather(self, x):
        random, axis = self.random, self.axis(x)
        if not x.size or axis is None:
            return (np.real,)
        shape = random.choice([(3,), (2, 2), (1,)])
        generator = np.random.default_rng(random.randrange(1000))
        keys = [generator.integers(-n, n, random.choice([shape, shape[-1:]])) for n in x.shape]
        own = generator.integers(x.shape[axis], size=x.shape)
        function = random.choice(
            [
                lambda a: a[tuple(keys[: k + 1])],
                lambda a: a[np.ix_(*(key.ravel() for key in keys))],
                lambda a: a[a != 0],
                lambda a: a[(a != 0).reshape(len(a), -1).any(axis=1)],
                lambda a: np.take_along_axis(a, own, axis),
                lambda a: np.take_along_axis(a, np.argsort(a, axis, kind="stable"), axis),
                lambda a: np.nonzero(a)[axis],
                lambda a: np.pad(a, (1, k)),
            ]
        )
        k = random.randint(0, 2)
        return (function,)

    def join(self, x):
        function, axis = self.random.choice([np.concatenate, np.stack]), self.axis(x) or 0
        return (lambda a, b: function([a, b, a], axis)), self.partner(x.shape)

    def last(self, x):
        if self.random.random() < 0.6:
            return self.reduce(x, STATISTICS)
        return (self.random.choice([*ROUNDING, lambda a: a / 3, lambda a: a // 2, lambda a: a**3]),)

    def step(self, kind):
        dense, lazy = self.random.choice(self.pool[-2:])
        function, *others = kind(dense)
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = np.asarray(function(dense, *(other[0] for other in others)))
        except (TypeError, ValueError, IndexError, OverflowError):
            with pytest.raises(gm.GalleyError):
                function(lazy, *(other[1] for other in others))
            return
        result = function(lazy, *(other[1] for other in others))
        assert isinstance(result, gm.LazyArray)
        if expected.dtype == np.float16:
            return
        assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
        if expected.size <= 300 and expected.ndim <= 4 and np.all(np.abs(expected) < 1000):
            self.pool.append((expected, result))

    def check(self, steps):
        dense, operand = self.array()
        self.pool.append((dense, gm.lazy(operand)))
        kinds = [self.pointwise, self.pointwise, self.unary, self.choose, self.reduce]
        kinds += [self.contract, self.index, self.index, self.rearrange, self.rearrange, self.join]
        kinds += [self.order, self.order, self.gather]
        for _ in range(steps):
            self.step(self.random.choice(kinds))
        if self.random.random() < 0.4:
            self.step(self.last)
        pairs = [self.pool[-1], self.random.choice(self.pool)]
        for (expected, _), result in zip(pairs, gm.compute(*(p[1] for p in pairs)), strict=True):
            assert_matches(result, expected)


def assert_matches(result, expected):
    expected = np.asarray(expected)
    assert isinstance(result, gm.Tensor)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    tolerance = 1e-4 if expected.dtype in (np.float32, np.complex64) else 1e-9
    np.testing.assert_allclose(result.to_numpy(), expected, rtol=tolerance, atol=tolerance)


def check_einsum(random, dtypes):
    """Explicit and implicit outputs, ellipses, repeats, extents of 1 and the interleaved form."""
    composer = Composer(random, dtypes)
    extents = {letter: random.choice(composer.extents) for letter in "ijkA"}
    batch = composer.shape()[:2]
    terms, pairs = [], []
    for _ in range(random.randint(1, 4)):
        own = {x: 1 if random.random() < 0.1 else extent for x, extent in extents.items()}
        term = random.choices("ijkA", k=random.randint(0, 3))
        shape = [own[letter] for letter in term]
        if random.random() < 0.3:
            place = random.randint(0, len(term))
            term.insert(place, "...")
            shape[place:place] = batch[random.randint(0, 1) :]
        terms.append(term)
        pairs.append(composer.array(tuple(shape)))
    used = sorted({label for term in terms for label in term} - {"..."})
    output = random.sample(used, random.randint(0, len(used)))
    output.insert(random.randint(0, len(output)), "...")
    outputs = random.choice([[], [output], [output]])
    interleaved = random.random() < 0.3

    def arguments(operands):
        if not interleaved:
            return "->".join([",".join(map("".join, terms)), *map("".join, outputs)]), *operands
        lists = [[... if x == "..." else "Aijk".index(x) for x in t] for t in terms + outputs]
        return *(x for pair in zip(operands, lists, strict=False) for x in pair), *lists[
            len(terms) :
        ]

    expected = np.einsum(*arguments([pair[0] for pair in pairs]))
    assert_matches(gm.einsum(*arguments([pair[1] for pair in pairs])), expected)
