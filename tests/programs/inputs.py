"""Random tensors: small values that mostly add and multiply exactly, and some that are awkward."""

from dataclasses import replace

import numpy as np

from tests.programs.case import Input

DTYPES = (
    "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128"
).split()
_SPARSE_LEVELS = ("compressed", "compressed", "bytemap", "hash", "singleton")


def random_format(random, rank):
    order = list(range(rank))
    if random.random() < 0.4:
        random.shuffle(order)
    levels = [random.choice(("dense", "dense", *_SPARSE_LEVELS)) for _ in range(rank)]
    if rank and random.random() < 0.5:
        levels[-1] = "compressed"
    # A singleton level has one entry for each of its parent's, as in COO, and so do those below.
    for k, level in enumerate(levels):
        if k and levels[k - 1] == "singleton":
            levels[k] = "singleton"
        elif level == "singleton" and (k == 0 or levels[k - 1] != "compressed"):
            levels[k] = "compressed"
    return tuple(levels), tuple(order)


def random_input(random, shape, dtype, awkward):
    """With `awkward`, values may be NaN, infinite, or at the ends of an integer dtype."""
    dtype = np.dtype(dtype)
    rng = np.random.default_rng(random.getrandbits(32))
    values = _values(rng, shape, dtype, awkward)
    if not shape:
        weak = dtype.name in ("int64", "float64", "complex128") and random.random() < 0.7
        return Input(values, "python" if weak else "numpy")
    roll = random.random()
    fill = dtype.type(0) if roll < 0.7 else dtype.type(random.choice(_fills(dtype)))
    density = random.choice((0, 0.15, 0.3, 0.3, 0.5, 0.5, 0.8, 1))
    stored = rng.random(shape) < density ** (random.choice((1, 3)) if values.size > 100 else 1)
    if len(shape) > 1 and values.size and random.random() < 0.12:
        stored[...] = False  # a fact table, with one entry a row
        stored[(np.arange(shape[0]), *(rng.integers(0, n, shape[0]) for n in shape[1:]))] = True
    if roll < 0.2:
        values = values if roll < 0.12 else np.where(stored, values, fill)
        return Input(values, random.choice(("numpy", "numpy", "fortran", "strided")))
    form = random_format(random, len(shape))
    if roll < 0.4:
        form = random.choice(("csr", "csr", "csc", "coo")) if len(shape) == 2 else "coo"
    return Input(np.where(stored, values, fill), form, fill, stored)


def random_operand(random, shape, dtype, awkward, kind):
    """For `kind` "S", a tensor with few entries and empty fibers. For "d", a dense one."""
    x = random_input(random, shape, dtype, awkward)
    rng = np.random.default_rng(random.getrandbits(32))
    values = _values(rng, shape, x.values.dtype, awkward)
    if kind == "d":
        if values.dtype.kind == "f" and random.random() < 0.4:
            values = abs(values) + random.choice((0, 0.5))
        return x if random.random() < 0.1 else Input(values)
    stored = rng.random(shape) < random.choice((0.5, 1, 2, 3)) / max(*shape, 6)
    form = x.form if x.stored is not None else "csr" if len(shape) == 2 else "coo"
    return Input(np.where(stored, values, values.dtype.type(x.fill)), form, x.fill, stored)


def random_keys(random, shape, extent, stray):
    """Positions within an extent, some of them negative. With `stray`, one is beyond it."""
    rng = np.random.default_rng(random.getrandbits(32))
    fitting = [t for t in DTYPES if "int" in t and np.iinfo(t).max > extent]
    dtype = np.dtype(random.choice(["int64"] * 6 + fitting))
    low = -extent if dtype.kind == "i" and random.random() < 0.4 else 0
    values = np.asarray(rng.integers(low, extent, shape), dtype)
    if len(shape) == 1 and shape[0] <= extent and random.random() < 0.25:
        values = rng.permutation(extent)[: shape[0]].astype(dtype)
    if shape and random.random() < 0.2:
        values = np.sort(values)
    if stray and values.size:
        beyond = [extent, np.iinfo(dtype).max, *[-extent - 1] * (dtype.kind == "i")]
        values.flat[random.randrange(values.size)] = random.choice(beyond)
    return _as_labels(random, values)


def random_labels(random, shape, extent, kind):
    """Values that often equal each other: "small" ones around an extent, "wide" or "real" ones."""
    rng = np.random.default_rng(random.getrandbits(32))
    if kind == "wide":
        dtype = random.choice(("int64", "int64", "uint64"))
        pool = [0, 1, 2**32, 2**32 + 1, 2**53, 2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1]
        return _as_labels(random, rng.choice(np.array(pool, np.uint64), shape).astype(dtype))
    if kind == "real":
        pool = [0.0, -0.0, 1.0, 1.5, 2.0, -1.0, np.nan, np.inf]
        return _as_labels(random, rng.choice(pool, shape).astype(random.choice(("f4", "f8"))))
    margin = random.choice((0, 0, 2))
    values = rng.integers(-margin, max(extent, 1) + margin, shape)
    values = np.sort(values) if random.random() < 0.2 else values
    return _as_labels(random, values.astype(random.choice(["int64"] * 8 + DTYPES[:9])))


def _as_labels(random, values):
    """Mostly a plain array. A sparse one has one of its values as the fill."""
    if not values.shape:
        weak = values.dtype == np.int64 and random.random() < 0.7
        return Input(values, "python" if weak else "numpy")
    if random.random() < 0.75 or not values.size:
        return Input(values, random.choice(("numpy", "numpy", "numpy", "fortran", "strided")))
    fill = values.dtype.type(0) if random.random() < 0.6 else values.flat[0]
    fill = fill + values.dtype.type(0)
    stored = (values != fill) & ((values == values) | (fill == fill))
    return Input(np.where(stored, values, fill), random_format(random, values.ndim), fill, stored)


def with_other_values(random, x):
    """The same shape, dtype, form and pattern, which is what cached plans are found by."""
    rng = np.random.default_rng(random.getrandbits(32))
    values = _values(rng, x.values.shape, x.values.dtype, awkward=random.random() < 0.4)
    if random.random() < 0.2:
        values = np.ones_like(values)
    elif values.size and random.random() < (0.7 if values.dtype.kind in "iu" else 0.1):
        values = np.asarray(rng.choice(x.values.ravel(), values.shape))  # keys stay in range
    return replace(x, values=values if x.stored is None else np.where(x.stored, values, x.fill))


def _fills(dtype):
    if dtype.kind == "b":
        return (True,)
    if dtype.kind in "iu":
        return (1, 1, 2, np.iinfo(dtype).max, -1 if dtype.kind == "i" else 3)
    return (1, -1, 0.5, np.inf, np.inf, -np.inf, np.nan, 1j if dtype.kind == "c" else 2)


def _values(rng, shape, dtype, awkward):
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.8)
    low = 0 if dtype.kind == "u" or rng.random() < 0.35 else -4
    values = np.asarray(rng.integers(low, 6, shape))
    if dtype.kind in "fc":
        values = values / 2 + (rng.random(shape) if rng.random() < 0.15 else 0)
    if dtype.kind == "c":
        values = values + 1j * rng.integers(-2, 3, shape)
    values = np.asarray(values).astype(dtype)
    if not awkward:
        return values
    if dtype.kind in "iu":
        ends = [np.iinfo(dtype).min, np.iinfo(dtype).max, np.iinfo(dtype).max // 2 + 1, 100]
    else:
        ends = [np.nan, np.inf, -np.inf][: rng.integers(1, 4)][rng.integers(2) :] or [np.inf]
    return np.where(rng.random(shape) < 0.15, rng.choice(np.array(ends, dtype), shape), values)
