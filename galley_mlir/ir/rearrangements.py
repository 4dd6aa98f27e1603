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
class Take:
    """`numpy.take` of the first source along `axis`, at the integer vector in the second."""

    axis: int
    shape: tuple[int, ...]


Action: TypeAlias = Select | Reshape | Concat | Take
