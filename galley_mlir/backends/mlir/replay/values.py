"""Where a tensor lies while a tape plays, and how it becomes a storage when the tape stops."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.launch.workspaces import integer
from galley_mlir.runtime.tapes.player import Arena
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS, Array


class Kind(NamedTuple):
    """What is the same of a tensor in every play."""

    shape: tuple[int, ...]
    format: Format
    dtype: DType
    fill_bits: bytes
    given_sparse: bool
    index_width: int = 32

    @classmethod
    def of(cls, x: Traits) -> Self:
        return cls(x.shape, x.format, x.dtype, x.fill, x.given_sparse, x.index_width)

    @property
    def fill(self) -> Scalar:
        return np.frombuffer(self.fill_bits, self.dtype)[0] if self.shape else ZEROS[self.dtype]

    @property
    def is_listed(self) -> bool:
        """Whether it is one list of entries: its last level is sparse, and no other."""
        *rows, last = self.format.levels or (DENSE,)
        return last != DENSE and all(level == DENSE for level in rows)

    @property
    def rows(self) -> int:
        return math.prod(self.shape[d] for d in self.format.order[:-1])


@dataclass(eq=False)
class Buffer:
    """Memory that a tape writes. `word` has its address."""

    word: int
    count: int
    dtype: DType
    first: int
    last: int
    """The numbers of the exits between which it is in use."""
    array: int | None = None
    """If it is an array that may outlive the play, and no part of the arena: which one."""
    seed: str | None = None
    """The input whose values it starts with. It takes that one's array, if nothing else has it."""

    @property
    def nbytes(self) -> int:
        return self.count * self.dtype.itemsize


@dataclass(eq=False)
class Value:
    """A tensor, as the words of a tape."""

    kind: Kind
    words: list[int]
    """Those with the addresses that a frame takes. A scalar has its bits in two words instead."""
    count: int = 0
    """For a sparse tensor, the word that says how many entries it stores."""
    buffers: tuple[Buffer, ...] = ()
    """What the tape wrote it to, values first."""
    source: str | None = None
    """Its name, if it is an input that a play does not change."""
    constant: Storage | None = None
    known: set[Any] = field(default_factory=set)
    """The traits that the key or earlier guards have made sure of."""
    likely: tuple[int, Traits] | None = None
    """A word that the tape sets if the tensor has these traits, which spares Python measuring."""

    def __post_init__(self) -> None:
        kind = self.kind
        # A scalar's fill is no trait, so whoever makes the scalar may set another.
        self.fill, self._is_dense = kind.fill, kind.format.is_dense
        self._levels = tuple(Level(kind.shape[d]) for d in kind.format.order)

    def stored(self, arena: Arena, arrays: Sequence[Array]) -> Storage:
        """The tensor after a play, in one of the play's `arrays` or else in a copy."""
        if self.constant is not None:
            return self.constant
        shape, format, dtype, _, given_sparse, _ = self.kind
        if not shape:
            values = np.ndarray(1, dtype, arena.bytes, 8 * self.words[0]).copy()
        elif not self._is_dense:
            return self._listed(arena)
        elif (number := self.buffers[0].array) is not None:
            values = arrays[number]
        else:
            values = _copy(arena.words[self.words[0]], self.buffers[0].count, dtype)
        storage = Storage(shape, format, self._levels, values, self.fill, given_sparse)
        if self.likely and arena.words[self.likely[0]]:
            storage.traits = self.likely[1]
        return storage

    def _listed(self, arena: Arena) -> Storage:
        kind, words = self.kind, arena.words
        count, index = words[self.count], integer(kind.index_width)
        positions = _copy(words[self.words[-2]], kind.rows + 1, index)
        coordinates = _copy(words[self.words[-1]], count, index)
        levels = (*self._levels[:-1], Level(self._levels[-1].size, positions, coordinates))
        values = _copy(words[self.words[0]], count, kind.dtype)
        storage = Storage(kind.shape, kind.format, levels, values, self.fill, kind.given_sparse)
        storage.computed = True
        return storage


def _copy(source: int, count: int, dtype: DType) -> Array:
    array = np.empty(count, dtype)
    ctypes.memmove(address(array), source, array.nbytes)
    return array
