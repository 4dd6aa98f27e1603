"""The loops of a selection, each over many spans of one level at once, in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from galley_mlir.storage.levels import INT64, Level, index_dtype_for
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.values import Array

_SORTED_FROM = 4096
"""So many keys are sorted before they are searched for in a fiber that is as long."""


class Spans(NamedTuple):
    """Ranges of a level's nodes, such as some rows of a CSR matrix, in the level's index dtype."""

    starts: Array
    stops: Array

    def take(self, chosen: Array) -> Spans:
        return Spans(self.starts.take(chosen), self.stops.take(chosen))

    def positions(self) -> Array:
        """Where each span begins when they are laid end to end, and then where the last ends."""
        positions = np.zeros(len(self.starts) + 1, INT64)
        np.subtract(self.stops, self.starts, out=positions[1:])
        return np.add.accumulate(positions, out=positions)

    def nodes(self, positions: Array) -> Array:
        """Every node of every span."""
        nodes = (self.starts - positions[:-1]).repeat(self.stops - self.starts)
        nodes += np.arange(len(nodes))
        return nodes


def children_of(positions: Array, parents: Array) -> Spans:
    return Spans(positions.take(parents), positions[1:].take(parents))


class Listing(NamedTuple):
    """Some nodes of each span with a label for each. `positions` says where a span's begin."""

    positions: Array
    labels: Array
    nodes: Array


class SpanLoops:
    """The loops, and the check of their memory. The runtime has a subclass with compiled ones."""

    def require(self, size: int) -> None:
        """Raise unless so many bytes may be allocated."""
        require_memory(size, "The selection", "Select less.")

    def narrow(self, coordinates: Array, spans: Spans, least: Array, width: int) -> Spans:
        """The part of each span whose coordinates are in `range(least, least + width)`.

        `least` has one int64 for all spans or one for each. A single span serves any number.
        """
        if len(spans.starts) == 1:
            return _narrow_one(coordinates, spans, least, width)
        starts = _bisect(coordinates, spans, least)
        return Spans(starts, _bisect(coordinates, Spans(starts, spans.stops), least + width))

    def copy(self, spans: Spans, positions: Array, arrays: Sequence[Array]) -> list[Array]:
        """The spans of each array, end to end."""
        self.require(int(positions[-1]) * (16 + sum(array.itemsize for array in arrays)))
        nodes = spans.nodes(positions)
        return [array.take(nodes) for array in arrays]

    def copy_children(self, level: Level, parents: Array, values: Array) -> tuple[Array, ...]:
        """The positions, coordinates and values of the parents' children in a last level."""
        spans = children_of(level.positions, parents)
        positions = spans.positions()
        return positions, *self.copy(spans, positions, (level.coordinates, values))

    def find(self, level: Level, parents: Array, wanted: Array) -> tuple[Array, Array]:
        """Which of the parents have a child at the wanted coordinate, and those children.

        The arguments are as for `narrow`, and the level is compressed, without repeats.
        """
        self.require(len(parents) * 48)
        spans = self.narrow(level.coordinates, children_of(level.positions, parents), wanted, 1)
        (found,) = (spans.starts < spans.stops).nonzero()
        return found, spans.starts.take(found)

    def sift(self, coordinates: Array, spans: Spans, marks: Array) -> Listing:
        """The nodes whose coordinates are marked, each labelled with the count of earlier marks.

        The number of booleans is a power of two from 64 up, and a coordinate wraps around in them.
        """
        positions = spans.positions()
        self.require(int(positions[-1]) * 32)
        nodes = spans.nodes(positions)
        slots = coordinates.take(nodes) & len(marks) - 1
        (kept,), (marked,) = marks.take(slots).nonzero(), marks.nonzero()
        labels = np.empty(len(marks), index_dtype_for(len(marked)))
        labels[marked] = np.arange(len(marked))
        return Listing(kept.searchsorted(positions), labels.take(slots[kept]), nodes.take(kept))

    def keep(
        self, coordinates: Array, values: Array, spans: Spans, labels: Array
    ) -> tuple[Array, ...]:
        """The positions, labels and values of the nodes of a last level that have a label.

        `labels` has an int32 for each coordinate: -1, or else 0, 1, 2 and so on in order.
        """
        marks = np.zeros(1 << max((len(labels) - 1).bit_length(), 6), bool)
        marks[: len(labels)] = labels >= 0
        positions, found, nodes = self.sift(coordinates, spans, marks)
        self.require(len(nodes) * (12 + values.itemsize))
        return positions, found, values.take(nodes)

    def repeat(self, listing: Listing, edges: Array, places: Array) -> Listing:
        """Each node once under every new label in `places[edges[label] : edges[label + 1]]`."""
        runs = children_of(edges, listing.labels)
        ends = runs.positions()
        self.require(int(ends[-1]) * 24)
        (labels,) = self.copy(runs, ends, [places])
        nodes = listing.nodes.repeat(runs.stops - runs.starts)
        return Listing(ends.take(listing.positions), labels, nodes)

    def sort(self, listing: Listing, extent: int) -> Listing:
        """The listing with each span in the order of its labels, which are distinct."""
        positions, labels, nodes = listing
        self.require(len(nodes) * 48)
        count = len(positions) - 1
        owners = np.arange(count).repeat(positions[1:] - positions[:-1])
        (_, labels, nodes), _ = sort_entries((count, extent), (owners, labels, nodes), labels, 2)
        return Listing(positions, labels, nodes)


def _narrow_one(coordinates: Array, span: Spans, least: Array, width: int) -> Spans:
    start, dtype = span.starts[0], coordinates.dtype
    fiber, least = coordinates[start : span.stops[0]], least.astype(dtype)
    # In rising order, one search leaves in the cache most of what the next one reads.
    order = least.argsort() if min(len(least), len(fiber)) > _SORTED_FROM else slice(None)
    found, least = Spans(np.empty_like(least), np.empty_like(least)), least[order]
    found.starts[order] = fiber.searchsorted(least) + start
    found.stops[order] = fiber.searchsorted(least + width) + start
    return found


def _bisect(coordinates: Array, spans: Spans, wanted: Array) -> Array:
    """In each span, the first node whose coordinate is at least the wanted one, or its end."""
    found, lengths = spans.starts.astype(INT64), spans.stops - spans.starts
    for _ in range(int(lengths.max()).bit_length()):
        half = lengths >> 1
        found += (lengths - half) * (coordinates.take(found + half, mode="clip") < wanted)
        lengths = half
    return found.astype(coordinates.dtype)
