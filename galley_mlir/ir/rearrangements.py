"""The actions of a `Rearrange` statement, which move entries and compute nothing.

In each, `shape` is that of the result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Stride(NamedTuple):
    """A source dimension is read at `start + step * c`, for coordinate `c` of result `axis`."""

    axis: int
    start: int = 0
    step: int = 1


@dataclass(frozen=True)
class Select:
    """Fixed positions, slices and diagonals.

    Each source dimension has a position (not negative) or a `Stride`. Strides that share an axis
    take a diagonal. Every axis of `shape` has at least one.
    """

    picks: tuple[int | Stride, ...]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Reshape:
    """The same entries in C order under another shape."""

    shape: tuple[int, ...]


@dataclass(frozen=True)
class Concat:
    """Sources of one dtype, end to end along `axis`. Their fills may differ."""

    axis: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Gather:
    """The first source, read through the tensors of integers, or *keys*, that follow it.

    Each source dimension has a pick. An axis of the result reads it as it is. A tuple of axes reads
    it at the next key, whose dimensions run along those axes. `A[p[i], j]` has `((0,), 1)`, and
    `A[r[i], c[i]]` has `((0,), (0,))`. Every axis of `shape` occurs, and at most once on its own.
    A negative key counts from the end.
    """

    picks: tuple[int | tuple[int, ...], ...]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class OneHot:
    """A table of booleans that is true at each place of the sources, and at the keys found there.

    The sources are tensors of keys, of one shape. The table has their dimensions, and then one for
    each source. Keys are read as in a `Gather`.
    """

    shape: tuple[int, ...]


@dataclass(frozen=True)
class StoredPlaces:
    """Booleans that are true where the source stores an entry, also one that equals its fill."""

    shape: tuple[int, ...]


Action: TypeAlias = Select | Reshape | Concat | Gather | OneHot | StoredPlaces


class Take:
    """What the first release's pickles hold for a `Gather` along one axis. Nothing else uses it."""

    axis: int
    shape: tuple[int, ...]
