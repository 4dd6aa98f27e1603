"""Runs the loops of selections as compiled code once that pays, within a call's memory limit."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.ir.rearrangements import Action
from galley_mlir.runtime.jit.compiler import helper_address, helper_is_ready
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.held import is_held, rearrange_anywhere
from galley_mlir.storage.levels import INT32, INT64, Level
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.selection.spans import Listing, SpanLoops, Spans
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, DType

_WORTH_COMPILING = 2_000_000
"""Once NumPy has visited this many nodes, or the like in overhead, the compile pays off."""

_HEAD_START = 20
"""After one part in so many of that, a loop is loaded from disk or compiled in the background."""

_CALL_OVERHEAD = 5_000
_LEAN_FROM = 50_000
"""Under a memory limit, so many nodes always get the compiled loops, which need less memory."""

_LONGEST_RANKED, _BLOCK, _COPIES = 64, 128, 4
"""As in `galley_passes.native.walk_spans`, to import which would load MLIR."""

_WHAT = "The selection"
_visited = 0
_ready: set[str] = set()


def _helper(name: str) -> tuple[str, str]:
    """The module and the symbol of a loop."""
    return "keep_labelled" if name.startswith("keep") else "walk_spans", f"galley_spans_{name}"


@cache
def _native(name: str, arguments: int) -> Any:
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arguments)
    return signature(helper_address(*_helper(name), alone=True))


def _call(name: str, arrays: Sequence[Array], *numbers: int) -> int:
    """Call a compiled loop. The arrays are contiguous. Some loops return a count."""
    return _native(name, len(arrays) + len(numbers))(*map(address, arrays), *numbers)


def _typed(listing: Listing) -> list[Array]:
    """The arrays of a listing, as the compiled loops read them."""
    dtypes: tuple[DType, ...] = (INT64, INT32, INT64)
    return [np.ascontiguousarray(x, dtype) for x, dtype in zip(listing, dtypes, strict=True)]


def rearrange_within(budget: Budget, action: Action, sources: Sequence[Storage]) -> Storage:
    """Run an action where its sources are. Here, its memory counts against the budget."""
    if any(map(is_held, sources)):
        return rearrange_anywhere(action, sources)
    return rearrange(action, sources, CompiledLoops(budget))


class _NumPyLoops(SpanLoops):
    """NumPy's loops, within a call's memory limit."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def require(self, size: int) -> None:
        self._budget.require(size, _WHAT)


class CompiledLoops(_NumPyLoops):
    """The loops of one selection: NumPy's at first, then compiled ones with the same results."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self._is_due = _visited >= _WORTH_COMPILING  # so a first selection never waits for LLVM

    def _pays(self, nodes: int, *loops: str) -> bool:
        """Whether to visit so many nodes with these compiled loops."""
        global _visited
        if self._is_due or (nodes >= _LEAN_FROM and self._budget.limit is not None):
            return True
        if _visited + nodes >= _WORTH_COMPILING / _HEAD_START:
            _ready.update([x for x in loops if x not in _ready and helper_is_ready(*_helper(x))])
            if _ready.issuperset(loops):
                return True
        _visited += nodes + _CALL_OVERHEAD
        return False

    def narrow(self, coordinates: Array, spans: Spans, least: Array, width: int) -> Spans:
        count, total = len(spans.starts), len(coordinates)
        name = f"narrow{coordinates.itemsize}"
        if count == 1 or total < _LONGEST_RANKED or not self._pays(8 * count, name):
            return super().narrow(coordinates, spans, least, width)
        found = Spans(np.empty_like(spans.starts), np.empty_like(spans.stops))
        arrays = coordinates, *spans, *found, np.ascontiguousarray(least, INT64)
        _call(name, arrays, count, total, len(least) > 1, width)
        return found

    def copy(self, spans: Spans, positions: Array, arrays: Sequence[Array]) -> list[Array]:
        length, name = int(positions[-1]), f"copy{spans.starts.itemsize}"
        if not self._pays(length, name):
            return super().copy(spans, positions, arrays)
        self.require(length * sum([array.itemsize for array in arrays]))
        copies = []
        for array in arrays:
            copy = np.empty(length + _BLOCK // array.itemsize, array.dtype)
            _call(name, (*spans, array, copy), len(spans.starts), len(array), array.itemsize)
            copies.append(copy[:length])
        return copies

    def copy_children(self, level: Level, parents: Array, values: Array) -> tuple[Array, ...]:
        count, (_, positions, coordinates) = len(parents), level
        width = positions.itemsize
        measure, copy_both = f"measure{width}", f"copy_both{width}"
        if not self._pays(count * len(values) // len(positions), measure, copy_both):
            return _NumPyLoops(self._budget).copy_children(level, parents, values)
        self.require(count * 16)
        starts, ends = np.empty(count, positions.dtype), np.empty(count + 1, INT64)
        parents = np.ascontiguousarray(parents, INT64)
        length = _call(measure, (positions, parents, starts, ends), count)
        self.require(length * (width + values.itemsize))
        labels = np.empty(length + _BLOCK, coordinates.dtype)
        copy = np.empty(length + _BLOCK, values.dtype)
        arrays = starts, ends, coordinates, labels, values, copy
        _call(copy_both, arrays, count, len(values), values.itemsize)
        return ends, labels[:length], copy[:length]

    def find(self, level: Level, parents: Array, wanted: Array) -> tuple[Array, Array]:
        count, (_, positions, coordinates) = len(parents), level
        name = f"find{positions.itemsize}"
        if count == 1 or len(coordinates) < _LONGEST_RANKED or not self._pays(8 * count, name):
            return super().find(level, parents, wanted)
        self.require(count * 16)
        found, nodes = np.empty(count, INT64), np.empty(count, INT64)
        given = np.ascontiguousarray(parents, INT64), np.ascontiguousarray(wanted, INT64)
        arrays = coordinates, positions, *given, found, nodes
        length = _call(name, arrays, count, len(coordinates), len(wanted) > 1)
        return found[:length], nodes[:length]

    def sift(self, coordinates: Array, spans: Spans, marks: Array) -> Listing:
        count, most = len(spans.starts), int(spans.stops.sum() - spans.starts.sum())
        name = f"sift{coordinates.itemsize}"
        if len(marks) > 2**31 or not self._pays(most, name):
            return super().sift(coordinates, spans, marks)
        bits = np.packbits(marks, bitorder="little").view(np.uint64)
        # Pages that stay untouched cost nothing, so the buffers have all the room there is.
        left = self._budget.room(12 * most)
        room = max(min(most, int(left) // 12), 0)
        buffers = np.empty(room + 1, INT32), np.empty(room + 1, INT64)
        found = Listing(np.empty(count + 1, INT64), *buffers)
        arrays = coordinates, *spans, bits, np.empty(len(bits), INT32), *found
        length = _call(name, arrays, count, len(bits), room)
        if length > room:
            raise self._budget.refusal(_WHAT, describe_bytes(12 * length), left)
        labels = found.labels[:length]
        labels = labels.copy() if 2 * length < room else labels
        return Listing(found.positions, labels, found.nodes[:length])

    def keep(
        self, coordinates: Array, values: Array, spans: Spans, labels: Array
    ) -> tuple[Array, ...]:
        count, most = len(spans.starts), int(spans.stops.sum() - spans.starts.sum())
        size, name = (most + 1) * (4 + values.itemsize), f"keep{values.itemsize}"
        if coordinates.dtype != INT32 or values.itemsize > 8 or size > self._budget.room(size):
            return super().keep(coordinates, values, spans, labels)
        if not self._pays(most, name):
            return _NumPyLoops(self._budget).keep(coordinates, values, spans, labels)
        # Pages that stay untouched cost nothing, and shrinking an array gives them back.
        positions = np.empty(count + 1, INT32)
        found, kept = np.empty(most + 1, INT32), np.empty(most + 1, values.dtype)
        arrays = *spans, labels, coordinates, values, positions, found, kept
        length = _call(name, arrays, count)
        found.resize(length, refcheck=False)
        kept.resize(length, refcheck=False)
        return positions, found, kept

    def repeat(self, listing: Listing, edges: Array, places: Array) -> Listing:
        if places.dtype != INT32 or not self._pays(len(listing.nodes), "repeat"):
            return super().repeat(listing, edges, places)
        length = int((edges[1:] - edges[:-1]).take(listing.labels).sum())
        self.require(length * 12)
        given = _typed(listing)
        labels, nodes = np.empty(length + _COPIES, INT32), np.empty(length + _COPIES, INT64)
        positions, padded = np.empty_like(given[0]), np.concatenate([places, labels[:_COPIES]])
        _call("repeat", (*given, edges, padded, positions, labels, nodes), len(positions) - 1)
        return Listing(positions, labels[:length], nodes[:length])

    def sort(self, listing: Listing, extent: int) -> Listing:
        positions, labels, nodes = listing
        if (
            len(nodes) < _LONGEST_RANKED
            or extent >= 2**31
            or not self._pays(4 * len(nodes), "rank")
        ):
            return super().sort(listing, extent)
        self.require(len(nodes) * 24)
        given = _typed(listing)
        result = Listing(positions, *map(np.empty_like, given[1:]))
        _call("rank", (*given, *result[1:]), len(positions) - 1)
        (long,) = (positions[1:] - positions[:-1] > _LONGEST_RANKED).nonzero()
        if len(long):
            spans = Spans(positions[:-1], positions[1:]).take(long)
            places = spans.nodes(own := spans.positions())
            rest = super().sort(Listing(own, labels.take(places), nodes.take(places)), extent)
            result.labels[places], result.nodes[places] = rest[1:]
        return result
