"""Selects from a sparse storage by walking down its levels, and only into what is selected.

At each level a set of nodes stands for the result so far. A level is *searched* where the
coordinate is known for each of them, *listed* where a range of it is wanted, and *matched* with
the keys in one pass where searching for each key under each node would take longer. A listed or
matched level, or one that is searched for every key, adds a level to the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.formats import SINGLETON
from galley_mlir.storage.levels import INT32, INT64, Level, walk_tree
from galley_mlir.storage.selection.matching import match_level
from galley_mlir.storage.selection.spans import SpanLoops, Spans, children_of
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

Axes: TypeAlias = tuple[int, ...]

_NODES_A_SEARCH = 16
"""A pass visits about so many nodes in the time of one search."""
_MOST_LABELLED = 2**17
"""The coordinates of a level whose table of labels stays in the cache."""


class Reading(NamedTuple):
    """A dimension is read at `keys[p]` for place `p` of these axes of the result, in C order.

    The keys are int64, in range, and not empty. Readings share all their axes or none.
    """

    axes: Axes
    keys: range | Array


class Descent:
    """What the readings of its dimensions select from a storage.

    Attributes:
        levels, values: The selected entries as a tree, whose nodes need not have children. With
            no values, the levels mean nothing.
        axes: Those of each level. `(~d,)` is all of dimension `d`, whose reading was put off.
        is_canonical: The children of each node are distinct, and in order.
    """

    def __init__(self, source: Storage, readings: Sequence[Reading], loops: SpanLoops) -> None:
        self.levels: list[Level] = []
        self.axes: list[Axes] = []
        self.is_canonical = True
        self.values = source.values[:0]
        self._source, self._loops = source, loops
        self._readings = [readings[d] for d in source.format.order]
        self._nodes: range | Array | Spans = range(1)
        for depth, level in enumerate(source.levels):
            if depth and not self._count():
                return
            if level.coordinates is None:
                self._through_dense(depth)
            else:
                self._through_sparse(depth)
        if isinstance(nodes := self._nodes, range):
            self.values = source.values[nodes.start : nodes.stop]
        elif not isinstance(nodes, Spans):
            self.values = source.values.take(nodes)

    def _count(self) -> int:
        return len(self._nodes.starts if isinstance(self._nodes, Spans) else self._nodes)

    def _add(self, level: Level, axes: Axes) -> None:
        self.levels.append(level)
        self.axes.append(axes)

    def _through_dense(self, depth: int) -> None:
        size, nodes = self._source.levels[depth].size, self._nodes
        assert not isinstance(nodes, Spans)
        axes, keys = self._reading(depth, len(nodes) * size) if depth else self._readings[0]
        if axes in self.axes:
            self._nodes = _array(nodes) * size + self._known(axes, keys)
            return
        if axes:
            self._add(Level(len(keys)), axes)
        is_run = isinstance(keys, range) and keys.step == 1
        if is_run and isinstance(nodes, range) and (len(nodes) == 1 or len(keys) == size):
            self._nodes = range(nodes[0] * size + keys[0], nodes[-1] * size + keys[-1] + 1)
        elif not depth:
            self._nodes = _array(keys)
        else:
            self._loops.require(len(nodes) * len(keys) * 24)
            self._nodes = np.add.outer(_array(nodes) * size, _array(keys)).ravel()

    def _through_sparse(self, depth: int) -> None:
        level = self._source.levels[depth]
        axes, keys = self._readings[depth]
        if not axes or axes in self.axes:
            return self._search(depth, self._known(axes, keys))
        is_whole = isinstance(keys, range) and keys == range(level.size)
        if is_whole and depth + 1 == len(self._readings) and self._are_scattered(level):
            assert isinstance(self._nodes, np.ndarray)
            *arrays, self.values = self._loops.copy_children(
                level, self._nodes, self._source.values
            )
            self._nodes = Spans(arrays[0][:-1], arrays[0][1:])  # the values of spans are copied
            return self._add(Level(level.size, *arrays), axes)
        spans = self._children(depth)
        if isinstance(keys, range) and keys.step == 1:
            return self._list(depth, spans, axes, keys)
        parents, children = len(spans.starts), int(spans.stops.sum() - spans.starts.sum())
        axes, keys = self._reading(depth, children)
        if isinstance(keys, range) and (keys.step == 1 or len(keys) > children):
            return self._list(depth, spans, axes, keys)
        keys = _array(keys)
        if parents == 1 or parents * len(keys) * _NODES_A_SEARCH < children or self._later(depth):
            self._loops.require(parents * len(keys) * 40)
            self._add(Level(len(keys)), axes)
            if parents > 1:
                nodes, each = self._nodes, np.arange(parents).repeat(len(keys))
                self._nodes = (nodes if isinstance(nodes, Spans) else _array(nodes)).take(each)
                keys = np.tile(keys, parents)
            return self._search(depth, keys)
        is_last = depth + 1 == len(self._readings)
        if is_last and level.size <= min(children, _MOST_LABELLED) and (keys[1:] > keys[:-1]).all():
            labels = np.full(level.size, -1, INT32)
            labels[keys] = np.arange(len(keys))
            values = self._source.values
            *arrays, self.values = self._loops.keep(level.coordinates, values, spans, labels)
            self._nodes = Spans(arrays[0][:-1], arrays[0][1:])
            return self._add(Level(len(keys), *arrays), axes)
        listing, rises = match_level(level.coordinates, level.size, spans, keys, self._loops)
        if self._repeats(depth):
            self.is_canonical = False
        elif not rises:
            listing = self._loops.sort(listing, len(keys))
        self._loops.require(len(listing.nodes) * (12 + self.values.itemsize))
        self._add(Level(len(keys), listing.positions, listing.labels), axes)
        self._nodes = listing.nodes

    def _are_scattered(self, level: Level) -> bool:
        """Whether the nodes are a list of several parents of a compressed level."""
        is_list = isinstance(self._nodes, np.ndarray) and len(self._nodes) > 1
        return is_list and level.positions is not None

    def _later(self, depth: int) -> bool:
        """Whether a deeper level is read along the same axes as this one, which has keys."""
        axes, keys = self._readings[depth]
        others = self._readings[depth + 1 :]
        return not isinstance(keys, range) and any(other.axes == axes for other in others)

    def _reading(self, depth: int, children: int) -> Reading:
        """The level's reading. Tuples of keys are put off if there are fewer entries to try."""
        axes, keys = self._readings[depth]
        parents, source = self._count(), self._source
        if parents > 1 and axes not in self.axes and self._later(depth):
            entries = children * source.stored / max(source.level_sizes[depth], 1)
            if parents * len(keys) > entries:
                for at, d in enumerate(source.format.order):
                    if self._readings[at].axes == axes:
                        self._readings[at] = Reading((~d,), range(source.shape[d]))
        return self._readings[depth]

    def _repeats(self, depth: int) -> bool:
        """Whether a coordinate may occur several times under one node of the level above."""
        return self._source.format.levels[depth + 1 : depth + 2] == (SINGLETON,)

    def _children(self, depth: int) -> Spans:
        nodes, (_, positions, coordinates) = self._nodes, self._source.levels[depth]
        if isinstance(nodes, Spans):
            return nodes
        if positions is None:
            starts = _array(nodes).astype(coordinates.dtype)
            return Spans(starts, starts + 1)
        if isinstance(nodes, range):
            ends = positions[nodes.start : nodes.stop + 1]
            return Spans(ends[:-1], ends[1:])
        return children_of(positions, nodes)

    def _known(self, axes: Axes, keys: range | Array) -> Array:
        """The coordinate to read under each node, from its place along axes that are added."""
        if not axes or (len(self.levels) == 1 and self.levels[0].coordinates is None):
            return _array(keys)
        places = walk_tree(self.levels, self._source.values)[self.axes.index(axes)]
        if isinstance(keys, range):
            return np.multiply(places, keys.step, dtype=INT64) + keys.start
        return keys.take(places)

    def _search(self, depth: int, wanted: Array) -> None:
        level, nodes = self._source.levels[depth], self._nodes
        count = max(self._count(), len(wanted))
        if isinstance(nodes, Spans) or level.positions is None or self._repeats(depth):
            self._loops.require(count * 48)
            spans = self._loops.narrow(level.coordinates, self._children(depth), wanted, 1)
            (found,) = (spans.starts < spans.stops).nonzero()
            self._nodes = spans.take(found) if self._repeats(depth) else spans.starts.take(found)
        else:
            found, self._nodes = self._loops.find(level, _array(nodes), wanted)
        if self.levels and (len(found) < count or depth + 1 == len(self._readings)):
            self.levels[-1] = with_only(self.levels[-1], found, count)

    def _list(self, depth: int, spans: Spans, axes: Axes, keys: range) -> None:
        size, _, coordinates = self._source.levels[depth]
        low, high = (keys[0], keys[-1]) if keys.step > 0 else (keys[-1], keys[0])
        is_adjacent = isinstance(self._nodes, range)
        if high - low + 1 < size:
            spans = self._loops.narrow(coordinates, spans, np.array([low]), high - low + 1)
            is_adjacent = False
        if is_adjacent or len(spans.starts) == 1:
            start, stop = int(spans.starts[0]), int(spans.stops[-1])
            positions = np.empty(len(spans.starts) + 1, coordinates.dtype)
            np.subtract(spans.starts, start, out=positions[:-1])
            positions[-1] = stop - start
            labels, self._nodes = coordinates[start:stop], range(start, stop)
        elif depth + 1 == len(self._readings) and keys.step == 1:
            positions, self._nodes = spans.positions(), spans
            arrays = coordinates, self._source.values
            labels, self.values = self._loops.copy(spans, positions, arrays)
        else:
            positions = spans.positions()
            self._loops.require(int(positions[-1]) * 32)
            self._nodes = spans.nodes(positions)
            labels = coordinates.take(self._nodes)
        level = Level(len(keys), positions, labels - keys.start if keys.start else labels)
        if keys.step != 1:
            assert not isinstance(self._nodes, Spans)
            labels, remainders = np.divmod(level.coordinates, keys.step)
            (found,) = (remainders == 0).nonzero()
            level = with_only(level._replace(coordinates=labels), found, len(labels))
            self._nodes = _array(self._nodes).take(found)
        self.is_canonical &= keys.step > 0 and not self._repeats(depth)
        self._add(level, axes)


def with_only(level: Level, nodes: Array, count: int) -> Level:
    """A compressed level of these nodes, in rising order, out of the `count` that it has."""
    size, positions, coordinates = level
    if coordinates is not None:
        return Level(size, nodes.searchsorted(positions), coordinates.take(nodes))
    if count == size:
        return Level(size, np.array([0, len(nodes)]), nodes)
    return Level(size, nodes.searchsorted(np.arange(0, count + 1, size)), nodes % size)


def _array(numbers: range | Array) -> Array:
    if isinstance(numbers, range):
        if abs(numbers.stop) + numbers.start < 2**53:  # NumPy finds the length in floating point
            return np.arange(numbers.start, numbers.stop, numbers.step)
        return np.arange(len(numbers)) * numbers.step + numbers.start
    return numbers.astype(INT64, copy=False)
