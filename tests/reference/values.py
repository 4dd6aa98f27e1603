"""NumPy's answer, with how far the language's stated exceptions let a result stray from it."""

from dataclasses import dataclass, replace

import numpy as np

PER_ENTRY = ("data", "error", "scale", "unstored", "wrapped", "fragile")


class RefusedError(Exception):
    """NumPy raises, so the library must too."""


class OutOfRangeError(RefusedError):
    """A key is out of range, which the library finds only when it runs the statement."""


class UndecidedError(Exception):
    """Whether NumPy raises depends on a value that the exceptions leave open."""


class UnfinishedError(Exception):
    """A loop has passed `max_steps`. `state` has the value of every name by then."""

    def __init__(self, state):
        super().__init__()
        self.state = state


@dataclass(frozen=True)
class Value:
    axes: tuple
    """The name of each dimension."""
    data: np.ndarray
    error: np.ndarray
    """How far a result may be from `data`. Infinite where anything goes."""
    scale: np.ndarray
    """The magnitude of the terms, once products are distributed."""
    unstored: np.ndarray
    """A product with an unstored zero among its factors."""
    wrapped: np.ndarray
    """Depends on a narrow integer that overflowed."""
    fragile: np.ndarray
    """A product that is not finite, and could change if a factor left a sum."""
    python: object = None
    """The Python scalar that this is, if it is one."""
    grain: int | None = None
    """All terms are exact multiples of `2 ** -grain`, so that no order of sums can round."""
    summed: bool = False
    """A sum, over which a product may be distributed."""
    signless: bool = False
    """The sign of its zeros is open."""
    steady: frozenset = frozenset()
    """The indices that every non-finite factor has: their sum cannot leave one out."""

    @property
    def open(self):
        """The entries of which nothing is known."""
        return np.isinf(self.error)

    def each(self, function, axes):
        """The same re-indexing of every per-entry array."""
        arrays = {name: np.asarray(function(getattr(self, name))) for name in PER_ENTRY}
        return replace(self, axes=tuple(axes), **arrays)

    def along(self, axes, extents):
        """Transposed to `axes`, and repeated along those that it lacks."""
        order = [self.axes.index(axis) for axis in axes if axis in self.axes]
        widen = tuple(slice(None) if axis in self.axes else None for axis in axes)
        shape = [extents[axis] for axis in axes]
        return self.each(lambda a: np.broadcast_to(a.transpose(order)[widen], shape), axes)


def magnitude(data):
    data = np.asarray(data)
    return np.abs(data.astype(complex if data.dtype.kind == "c" else float))


def exact(data, axes=(), **facts):
    """A value with nothing open."""
    python = data if type(data) in (bool, int, float, complex) else None
    data = np.asarray(data)
    if data.dtype == object:
        data = np.asarray(float(python))
    never = np.zeros(data.shape, bool)
    with np.errstate(all="ignore"):
        value = Value(axes, data, np.zeros(data.shape), magnitude(data), never, never, never)
        return replace(value, **{"python": python, "grain": grain_of(data), **facts})


def given(data, unstored=False):
    """An input. `unstored` marks the zeros that were passed sparse, and not stored."""
    shape = np.shape(data)
    return exact(data, tuple(range(len(shape))), unstored=np.broadcast_to(unstored, shape))


def grain_of(data):
    if data.dtype.kind in "biu":
        return 0
    parts = np.concatenate([data.real.ravel(), data.imag.ravel()]).astype(float)
    parts = parts[np.isfinite(parts)]
    return next((grain for grain in range(5) if (parts * 2**grain % 1 == 0).all()), None)


def mismatch(actual, expected):
    """What is wrong with an array, or None."""
    data = expected.data
    if actual.dtype != data.dtype or actual.shape != data.shape:
        return f"got {actual.dtype}{list(actual.shape)}, expected {data.dtype}{list(data.shape)}"
    right = (actual == data) | expected.open
    if data.dtype.kind in "fc":
        with np.errstate(all="ignore"):
            right |= np.isnan(actual) & np.isnan(data)
            right |= np.abs(actual.astype(complex) - data) <= expected.error
    if right.all():
        return None
    at = tuple(map(int, np.argwhere(~right)[0])) if right.ndim else ()
    return (
        f"at {at} got {actual[at]!r}, expected {data[at]!r} within {expected.error[at]}\n"
        f"got\n{actual}\nexpected\n{data}"
    )
