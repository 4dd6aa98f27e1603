"""Finds the extent of each index of a statement from the accesses that use it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from galley_mlir.frontend.selections import Along, Pick
from galley_mlir.frontend.statements import Named
from galley_mlir.frontend.text.syntax import IndexName, Position, TensorRead
from galley_mlir.ir.expr import Index


class Extents:
    """The indices of one statement, and how each of its accesses reads its tensor.

    Raises `ProgramError` for a wrong rank, a position out of range, or extents that clash.
    """

    def __init__(self, reads: Iterable[TensorRead], tensors: Mapping[str, Named]) -> None:
        self._first_use: dict[str, tuple[Index, TensorRead]] = {}
        self._picks = {id(read): self._resolve(read, tensors[read.name].shape) for read in reads}

    def index(self, index: IndexName) -> Index:
        if index.name not in self._first_use:
            name = index.place.excerpt
            raise index.place.error(
                f"no access gives index '{name}' an extent; "
                f"use it in a subscript, as in x[{name}], or remove it"
            )
        return self._first_use[index.name][0]

    def picks(self, read: TensorRead) -> list[Pick]:
        """How each dimension of the tensor is read."""
        return self._picks[id(read)]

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
                    index = self._use(item, len(within), read)
                    start, step = within.start if within else 0, within.step if within[1:] else 1
                    picks[dimension] = Along(index, start, step)
        return [picks[dimension] for dimension in range(len(shape))]

    def _use(self, written: IndexName, extent: int, read: TensorRead) -> Index:
        index, first = self._first_use.setdefault(written.name, (Index(written.name, extent), read))
        if index.extent != extent:
            hint = "; an extent of 1 is read at position 0" if 1 in (extent, index.extent) else ""
            raise written.place.error(
                f"index '{written.place.excerpt}' has extent {extent} in {read.place.excerpt} but "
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
        return f"'{read.name}' is a scalar here; write it without a subscript"
    subject = f"this part of '{read.name}'" if read.views else f"'{read.name}'"
    return (
        f"{subject} has {len(shape)} dimension{'s' * (len(shape) > 1)}, of shape {shape}, "
        f"but {given} subscript{'s' * (given != 1)}; give one index or position for each dimension"
    )
