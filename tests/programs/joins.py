"""Random joins over a semiring, on skewed and hypersparse patterns too large to hold dense.

The answer comes from joining the lists of entries. Values are small whole numbers, so it is exact.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from tests.programs.case import run
from tests.programs.inputs import random_format

_MOST_ROWS = 400_000
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, "!=": np.not_equal}


class Semiring(NamedTuple):
    aggregate: str
    plus: str
    times: str
    add: np.ufunc
    multiply: np.ufunc
    zero: object
    dtypes: tuple


_ARITHMETIC = ("sum", "({} + {})", "{} * {}", np.add, np.multiply, 0)
SEMIRINGS = (
    *[Semiring(*_ARITHMETIC, ("float64", "float64", "int64", "uint64", "complex128"))] * 4,
    Semiring("min", "min({}, {})", "{} + {}", np.minimum, np.add, np.inf, ("float64", "float32")),
    Semiring("max", "max({}, {})", "{} * {}", np.maximum, np.multiply, 0, ("float32", "int32")),
    Semiring("max", "max({}, {})", "min({}, {})", np.maximum, np.minimum, 0, ("uint8", "float64")),
    Semiring("any", "({} | {})", "{} & {}", np.logical_or, np.logical_and, False, ("bool",)),
)


class Entries(NamedTuple):
    columns: dict
    values: np.ndarray

    def take(self, rows):
        return Entries({index: x[rows] for index, x in self.columns.items()}, self.values[rows])


class _TooLargeError(Exception):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class Join:
    """Has what a `Worker` needs of a `Case`."""

    text: str
    inputs: dict
    """Coordinates, values, shape and form, by name."""
    zero: object
    expected: Entries
    options: dict

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def fault(self):
        """Runs twice, since a second call sizes its buffers by the first."""
        tensors = {name: _argument(*x, self.zero) for name, x in self.inputs.items()}
        for _ in range(2):
            try:
                result = run(self.text, tensors, self.options)
            except gm.MemoryLimitError:
                if "memory_limit" in self.options:
                    return None
                raise
            if problem := self._mismatch(result):
                return f"wrong result\n{problem}"
        return None

    def _mismatch(self, result):
        columns, values = self.expected
        if result.dtype != values.dtype:
            return f"the dtype is {result.dtype}"
        if not columns:
            wanted = values[0] if len(values) else self.zero
            return None if result.item() == wanted else f"got {result.item()}, not {wanted}"
        if result.fill_value != self.zero and math.prod(result.shape) <= 10**7:
            result = gm.tensor(result.to_numpy(), fill_value=self.zero)
        coords, found = result.to_coords()
        if result.fill_value != self.zero or result.nnz != len(values):
            return f"got {result.nnz} entries and the fill {result.fill_value}, not {len(values)}"
        if not np.array_equal(coords, list(columns.values())):
            return "the coordinates differ"
        return None if np.array_equal(found, values) else "the values differ"

    def __repr__(self):
        inputs = {name: (x[2], len(x[1]), str(x[1].dtype), x[3]) for name, x in self.inputs.items()}
        return f"Join({self.text!r}, {inputs}, {self.options})"


def _argument(coords, values, shape, form, zero):
    if coords is None:
        return values if form == "keys" else gm.tensor(values)
    if form in ("csr", "csc", "coo"):
        return sp.coo_array((values, tuple(coords)), shape).asformat(form)
    tensor = gm.from_coords(coords, values, shape, zero)
    return tensor.to_numpy() if form == "numpy" else gm.tensor(tensor, format=form)


def random_join(random, *, strain):
    """With `strain`, extents are under 60 and the costs are bent. Otherwise they are from 30."""
    while True:
        try:
            return _random_join(random, strain)
        except _TooLargeError:
            continue


def _random_join(random, strain):
    ring = random.choice(SEMIRINGS)
    dtype = np.dtype(random.choice(ring.dtypes))
    choices = (1, 3, 8, 20, 31, 59) if strain else (30, 64, 300, 1000, 3000, 3000, 10**6, 10**12)
    pool = random.choices(choices, k=random.choice((1, 1, 2, 3)))
    extents = {index: random.choice(pool) for index in "ijkl"[: random.choice((2, 3, 3, 3, 4))]}
    inputs = {}

    def access(indices):
        shape = tuple(extents[index] for index in indices)
        fitting = [name for name, x in inputs.items() if x[2] == shape]
        name = random.choice(fitting) if fitting and random.random() < 0.4 else f"A{len(inputs)}"
        if name not in inputs:
            inputs[name] = _random_tensor(random, shape, dtype, ring.zero)
        coords, values, *_ = inputs[name]
        return f"{name}[{','.join(indices)}]", Entries(
            dict(zip(indices, coords, strict=True)), values
        )

    body = joined = None
    for _ in range(random.choice((1, 2, 2, 2, 3, 3, 3, 4, 5))):
        rank = min(random.choice((1, 2, 2, 2, 2, 2, 3)), len(extents))
        indices = random.sample(list(extents), rank)
        text, entries = access(indices)
        if random.random() < 0.2:
            other, more = access(random.sample(indices, rank))
            columns = {i: np.concatenate([entries.columns[i], more.columns[i]]) for i in indices}
            both = Entries(columns, np.concatenate([entries.values, more.values]))
            text, entries = ring.plus.format(text, other), _grouped(both, indices, ring.add)
        body = ring.times.format(body, text) if body else text
        joined = _joined(joined, entries, extents, ring.multiply) if joined else entries

    used = list(joined.columns)
    if len(used) > 1 and random.random() < 0.3:
        left, right = random.sample(used, 2)
        symbol, shift = random.choice(list(_COMPARISONS)), random.choice((0, 0, 2))
        test = f"({left} {symbol} {right} + {shift})".replace(" + 0", "")
        masks = ring.zero == 0 and random.random() < 0.7
        body = f"({body}) * {test}" if masks else f"where({test}, {body}, {ring.zero})"
        columns = joined.columns
        joined = joined.take(_COMPARISONS[symbol](columns[left], columns[right] + shift))
    if len(used) > 1 and max(extents.values()) <= 10**6 and random.random() < 0.3:
        test, holds = _equality(random, random.sample(used, 2), extents, joined.columns, inputs)
        masks = ring.zero == 0 and random.random() < 0.7
        body = f"({body}) * {test}" if masks else f"where({test}, {body}, {ring.zero})"
        joined = joined.take(holds)
    kept = random.sample(used, min(random.choice((0, 1, 1, 2, 2, 2, 2, 3)), len(used)))
    if reduced := [index for index in used if index not in kept]:
        body = f"{ring.aggregate}[{','.join(reduced)}]({body})"
    text = f"R[{','.join(kept)}] = {body}".replace("[]", "")
    shape = [extents[index] for index in kept]
    expected = _grouped(joined, kept, ring.add)
    return Join(text, inputs, ring.zero, expected, _random_options(random, shape, strain))


def _equality(random, indices, extents, columns, inputs):
    """A test of one index's keys against the other's or the other itself, and where it holds."""
    rng, (left, right) = np.random.default_rng(random.getrandbits(32)), indices
    count, is_counted = random.choice((2, 30, extents[right])), random.random() < 0.5
    scale = 1 if is_counted else random.choice((1, -(10**12), 0.5))

    def keys(name, index):
        values = rng.integers(-1, count, extents[index]) * scale
        inputs[name] = None, values, values.shape, random.choice(("keys", "dense"))
        return f"{name}[{index}]", values[columns[index]]

    sides = keys("c", left), (right, columns[right]) if is_counted else keys("d", right)
    return f"({sides[0][0]} == {sides[1][0]})", sides[0][1] == sides[1][1]


def _random_options(random, shape, strain):
    options = {
        "threads": random.randint(1, 4),
        "passes": random.choice(("tuned",) * 5 + ("stock",)),
        "estimator": random.choice(("chain", "chain", "uniform")),
        "search": random.choice(("exact", "greedy")),
    }
    if strain:
        options["strain"] = random.getrandbits(16)
    if random.random() < 0.2:
        options["format"] = _affordable_format(random, shape)
    if random.random() < 0.25:
        options["memory_limit"] = int(2 ** (random.uniform(9, 17) + 7 * (not strain)))
    if random.random() < 0.5:
        options["dump_dir"] = "dump"
    return options


def _affordable_format(random, shape):
    while True:
        levels, order = random_format(random, len(shape))
        spread = [k + 1 for k, level in enumerate(levels) if level in ("dense", "bytemap")]
        if math.prod(shape[d] for d in order[: max(spread, default=0)]) <= 10**7:
            return levels, order


def _step(extent):
    """Entries of a huge dimension lie on a coarse grid, or they would never meet."""
    return extent // 1000 if extent > 10**6 else 1


def _random_tensor(random, shape, dtype, zero):
    whole, shape = shape, tuple(extent // _step(extent) for extent in shape)
    rng, size = np.random.default_rng(random.getrandbits(32)), math.prod(whole)
    steps = np.array([[_step(extent)] for extent in whole])
    if size <= 10**5 and random.random() < (0.5 if len(shape) == 1 else 0.25):
        coords = np.indices(shape).reshape(len(shape), -1)
    elif len(shape) > 1 and whole[0] <= 10**5 and random.random() < 0.3:
        # A fact table, with one entry a row.
        coords = np.array([np.arange(shape[0]), *(rng.integers(0, n, shape[0]) for n in shape[1:])])
    else:
        count = min(int(min(max(shape), 5000) * random.choice((0.05, 1, 3, 10, 30))) + 1, size)
        # A high power crowds the entries into a few long fibers.
        powers = random.choices((1, 1, 3, 8), k=len(shape))
        drawn = [
            (n * rng.random(count) ** p).astype(int) for n, p in zip(shape, powers, strict=True)
        ]
        stride = random.choice((1, 7))
        flat = np.ravel_multi_index([x * stride for x in drawn], shape, mode="wrap")
        coords = np.array(np.unravel_index(np.unique(flat), shape))
    values = rng.integers(1, random.choice((2, 4, 4)), coords.shape[1]).astype(dtype)
    roll = random.random()
    if zero == 0 and size <= 10**6 and roll < (0.8 if len(values) == size else 0.1):
        form = "numpy"
    elif zero == 0 and roll < 0.5:
        form = random.choice(("csr", "csr", "csc", "coo"))
        form = form if len(shape) == 2 and max(whole) <= 10**6 else "coo"
    else:
        form = _affordable_format(random, whole)
    return coords * steps, values, whole, form


def _joined(left, right, extents, multiply):
    def keys(entries):
        key = np.zeros(len(entries.values), np.int64)
        for index in sorted(left.columns.keys() & right.columns.keys()):
            key = key * 10**6 + entries.columns[index] // _step(extents[index])
        return key

    right = right.take(np.argsort(keys(right)))
    starts, stops = (keys(right).searchsorted(keys(left), side) for side in ("left", "right"))
    counts = stops - starts
    if counts.sum() > _MOST_ROWS:
        raise _TooLargeError
    left = left.take(np.repeat(np.arange(len(counts)), counts))
    right = right.take(np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts))
    return Entries(left.columns | right.columns, multiply(left.values, right.values))


def _grouped(entries, kept, add):
    if kept:
        entries = entries.take(np.lexsort([entries.columns[index] for index in reversed(kept)]))
    is_first = np.arange(len(entries.values)) == 0
    for index in kept:
        is_first[1:] |= np.diff(entries.columns[index]) != 0
    starts = np.flatnonzero(is_first)
    values = add.reduceat(entries.values, starts, dtype=entries.values.dtype)
    return Entries({index: entries.columns[index][starts] for index in kept}, values)
