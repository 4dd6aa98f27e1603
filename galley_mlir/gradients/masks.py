"""Masks: the patterns of sparse inputs, and what becomes of those under rearrangements."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from galley_mlir.gradients.writer import ProgramWriter, indices_of
from galley_mlir.ir.build import literal
from galley_mlir.ir.expr import Access, Index
from galley_mlir.ir.operators import BOOL
from galley_mlir.ir.rearrangements import Action


@dataclass(frozen=True)
class Places:
    """A sparse tensor of booleans: the `action` on some masks, and then on the tensors `names`."""

    action: Action
    names: tuple[str, ...]
    masks: tuple[tuple[Mask | None, tuple[int, ...]], ...] = ()
    """Each with the shape over which it is spread. None is false throughout."""

    @property
    def reads(self) -> set[str]:
        return set(self.names).union(*(x.pattern.reads for x, _ in self.masks if x))


class Mask(NamedTuple):
    """A pattern along some dimensions of a tensor, or along some indices of an expression."""

    pattern: Places
    along: tuple[Any, ...]

    def at(self, indices: Sequence[Index]) -> Mask:
        return Mask(self.pattern, tuple(indices[axis] for axis in self.along))

    def written(self, writer: ProgramWriter) -> Access:
        """Add the statements of a mask along indices, and give an access to it."""
        action, names, masks = self.pattern.action, self.pattern.names, self.pattern.masks
        sources = []
        for mask, shape in masks:
            indices = indices_of(shape)
            spread = mask.at(indices).written(writer) if mask else literal(False, BOOL)
            sources.append(writer.define("(mask)", spread, indices).name)
        stem = "(mask)" if masks else f"stored({names[0]})"
        return Access(
            writer.rearrange(stem, action, *sources, *names, dtype=BOOL), self.along, BOOL
        )


def narrowest(masks: Iterable[Mask]) -> Mask | None:
    """One of those with the most dimensions."""
    return min(masks, key=lambda x: (-len(x.along), repr(x)), default=None)


def on_axes(masks: Iterable[Mask], indices: Sequence[Index]) -> Iterator[tuple[Mask, Mask]]:
    """Each mask that is along some of these indices, and the same along their numbers."""
    for mask in masks:
        if set(mask.along).issubset(indices):
            yield mask, Mask(mask.pattern, tuple(map(indices.index, mask.along)))
