"""Finds the extent of each index of a statement from the accesses that use it, or the caller."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.selections import Along, Pick
from galley_mlir.frontend.statements import Named
from galley_mlir.frontend.text.place import did_you_mean
from galley_mlir.frontend.text.spellings import respelt
from galley_mlir.frontend.text.syntax import IndexName, Integers, Position, Syntax, TensorRead
from galley_mlir.ir.expr import Index

GivenExtents: TypeAlias = tuple[tuple[str, int], ...]
"""The option `extents`, checked and fit for a key."""

_INTEGERS = (int, np.integer)


def checked_extents(extents: Any) -> GivenExtents:
    """Check the option `extents` by itself."""
    if type(extents) is not dict and not isinstance(extents, Mapping):
        raise ProgramError(
            f"extents must be a dict from index names to whole numbers, such as {{'g': 10}}, "
            f"not {type(extents).__name__}."
        )
    pairs = []
    for name, extent in extents.items():
        if not isinstance(name, str):
            raise ProgramError(f"extents must have the names of indices as its keys, not {name!r}.")
        if not isinstance(extent, _INTEGERS) or type(extent) is bool or not 0 <= extent < 2**63:
            shown = "that" if isinstance(extent, int) and abs(extent) > 2**128 else repr(extent)
            raise ProgramError(
                f"The extent of {name!r} must be an integer from 0 to 2**63 - 1, not {shown}."
            )
        pairs.append((name, int(extent)))
    return tuple(pairs)


def extents_by_spelling(given: GivenExtents, parsed: Syntax) -> Mapping[str, int]:
    """The given extents under the program's spellings. Each must name one of its indices."""
    extents = respelt(dict(given), parsed.indices)
    for name in extents:
        if name not in parsed.indices:
            raise ProgramError(
                f"extents names {name!r}, which is not an index of the program; "
                f"leave it out{did_you_mean(name, parsed.indices) or '.'}"
            )
    return extents


class Extents:
    """The indices of one statement, and how each of its accesses reads its tensor.

    A dimension that is read through keys is picked along an index of its own, which `keys` gives.
    Raises `ProgramError` for a wrong rank, a position out of range, or extents that clash.
    """

    def __init__(
        self, reads: Iterable[TensorRead], tensors: Mapping[str, Named], given: Mapping[str, int]
    ) -> None:
        self._given = given
        self._keys: dict[int, dict[Index, Integers]] = {}
        self._first_use: dict[str, tuple[Index, TensorRead]] = {}
        self._picks = {id(read): self._resolve(read, tensors[read.tensor].shape) for read in reads}

    def index(self, index: IndexName) -> Index:
        if index.name in self._first_use:
            return self._first_use[index.name][0]
        name = index.place.excerpt
        if name not in self._given:
            raise index.place.error(
                f"no access gives index '{name}' an extent; use it in a subscript, as in "
                f"x[{name}], give it one with extents={{'{name}': n}}, or remove it"
            )
        return Index(index.name, self._given[name])

    def picks(self, read: TensorRead) -> list[Pick]:
        """How each dimension of the tensor is read."""
        return self._picks[id(read)]

    def keys(self, read: TensorRead) -> dict[Index, Integers]:
        """The computed subscripts, by the indices that stand for them among the picks."""
        return self._keys.get(id(read), {})

    def _resolve(self, read: TensorRead, shape: tuple[int, ...]) -> list[Pick]:
        ranges = {dimension: range(extent) for dimension, extent in enumerate(shape)}
        picks: dict[int, Pick] = {}
        for layer in (*read.views, read.subscripts):
            last = layer is read.subscripts
            if len(layer) > len(ranges) or (last and len(layer) < len(ranges)):
                raise read.place.error(_wrong_rank(read, len(layer), ranges.values()))
            for item, (dimension, within) in zip(layer, list(ranges.items()), strict=False):
                if isinstance(item, slice):
                    ranges[dimension] = within[item]
                elif isinstance(item, Position):
                    picks[dimension] = _position(item, ranges.pop(dimension))
                else:
                    if isinstance(item, Integers):
                        index = Index(f"(key {dimension})", len(within))
                        self._keys.setdefault(id(read), {})[index] = item
                    else:
                        index = self._use(item, len(within), read)
                    start, step = within.start if within else 0, within.step if within[1:] else 1
                    picks[dimension] = Along(index, start, step)
        return [picks[dimension] for dimension in range(len(shape))]

    def _use(self, written: IndexName, extent: int, read: TensorRead) -> Index:
        name = written.place.excerpt
        if self._given.get(name, extent) != extent:
            raise written.place.error(
                f"index '{name}' has extent {extent} in {read.place.excerpt} but "
                f"{self._given[name]} in extents; leave it out there, or use another index here"
            )
        index, first = self._first_use.setdefault(written.name, (Index(written.name, extent), read))
        if index.extent != extent:
            hint = "; an extent of 1 is read at position 0" if 1 in (extent, index.extent) else ""
            raise written.place.error(
                f"index '{name}' has extent {extent} in {read.place.excerpt} but "
                f"{index.extent} in {first.place.excerpt}; check the shapes and the order of the "
                f"indices{hint}"
            )
        return index


def _position(position: Position, within: range) -> int:
    if not -len(within) <= position.value < len(within):
        raise position.place.error(
            f"the position is out of range for a dimension of extent {len(within)}; "
            "positions count from 0, and negative ones from the end"
        )
    return within[position.value]


def _wrong_rank(read: TensorRead, given: int, ranges: Iterable[range]) -> str:
    shape = tuple(map(len, ranges))
    if not shape:
        return f"'{read.tensor}' is a scalar here; write it without a subscript"
    subject = f"this part of '{read.tensor}'" if read.views else f"'{read.tensor}'"
    return (
        f"{subject} has {len(shape)} dimension{'s' * (len(shape) > 1)}, of shape {shape}, "
        f"but {given} subscript{'s' * (given != 1)}; give one index or position for each dimension"
    )
