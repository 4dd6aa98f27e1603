"""Random keys of every kind that NumPy indexes by."""

import numpy as np


def random_key(rng, shape):
    """A valid key for an array of this shape. Its arrays broadcast together."""
    block = tuple(rng.choice([3, 2, 1, 4, 0], rng.integers(3), p=[0.3, 0.3, 0.2, 0.15, 0.05]))
    entries, d, has_mask = [], 0, False
    while d < len(shape):
        extent, kind = shape[d], rng.choice(["slice", "all", "int", "array", "array", "mask"])
        if kind == "mask" and not has_mask:
            mask = np.asarray(rng.random(shape[d : d + rng.integers(3)]) < 0.6)
            entries.append(mask)
            d, has_mask = d + mask.ndim, True
            continue
        if kind == "int" and extent:
            entries.append(int(rng.integers(-extent, extent)))
        elif kind == "array" and extent:
            own = [n if rng.random() < 0.7 else 1 for n in block[rng.integers(2) :]]
            entries.append(rng.integers(-extent, extent, own, rng.choice(["i8", "i4", "i1"])))
        elif kind == "slice":
            start, stop = rng.choice([None, None, *range(-extent - 1, extent + 1)], 2)
            entries.append(slice(start, stop, rng.choice([None, None, 2, -1, -2])))
        else:
            entries.append(slice(None))
        d += 1
    if rng.random() < 0.3:
        start = rng.integers(len(entries) + 1)
        entries[start : start + rng.integers(3)] = [...]
    elif rng.random() < 0.2:
        del entries[rng.integers(len(entries) + 1) :]
    if rng.random() < 0.3:
        entries.insert(rng.integers(len(entries) + 1), None)
    return tuple(entries)


def valid_key(rng, array):
    """A random key that NumPy accepts."""
    while True:
        key = random_key(rng, array.shape)
        try:
            array[key]
        except (IndexError, DeprecationWarning):
            continue
        return key


def converted(key, convert):
    return tuple(convert(x) if isinstance(x, np.ndarray) else x for x in key)
