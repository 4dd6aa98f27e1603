"""Runs the loops of selections as compiled code once that pays, within a call's memory limit."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.ir.rearrangements import Action
from galley_mlir.runtime.jit.compiler import helper_address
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

_CALL_OVERHEAD = 5_000
_LEAN_FROM = 50_000
"""Under a memory limit, so many nodes always get the compiled loops, which need less memory."""

_LONGEST_RANKED, _BLOCK, _COPIES = 64, 128, 4
"""As in `galley_passes.native.walk_spans`, to import which would load MLIR."""

_WHAT = "The selection"
_visited = 0


@cache
def _native(name: str, arguments: int) -> Any:
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arguments)
    return signature(helper_address("walk_spans", f"galley_spans_{name}", alone=True))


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


class CompiledLoops(SpanLoops):
    """The loops of one selection: NumPy's at first, then compiled ones with the same results."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._is_due = _visited >= _WORTH_COMPILING  # so a first selection never waits for LLVM

    def require(self, size: int) -> None:
        self._budget.require(size, _WHAT)

    def _pays(self, nodes: int) -> bool:
        global _visited
        if self._is_due or (nodes >= _LEAN_FROM and self._budget.limit is not None):
            return True
        _visited += nodes + _CALL_OVERHEAD
        return False

    def narrow(self, coordinates: Array, spans: Spans, least: Array, width: int) -> Spans:
        count, total = len(spans.starts), len(coordinates)
        if count == 1 or total < _LONGEST_RANKED or not self._pays(8 * count):
            return super().narrow(coordinates, spans, least, width)
        found = Spans(np.empty_like(spans.starts), np.empty_like(spans.stops))
        arrays = coordinates, *spans, *found, np.ascontiguousarray(least, INT64)
        _call(f"narrow{coordinates.itemsize}", arrays, count, total, len(least) > 1, width)
        return found

    def copy(self, spans: Spans, positions: Array, arrays: Sequence[Array]) -> list[Array]:
        length, name = int(positions[-1]), f"copy{spans.starts.itemsize}"
        if not self._pays(length):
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
        if not self._is_due:
            return super().copy_children(level, parents, values)
        self.require(count * 16)
        starts, ends = np.empty(count, positions.dtype), np.empty(count + 1, INT64)
        parents, width = np.ascontiguousarray(parents, INT64), positions.itemsize
        length = _call(f"measure{width}", (positions, parents, starts, ends), count)
        self.require(length * (width + values.itemsize))
        labels = np.empty(length + _BLOCK, coordinates.dtype)
        copy = np.empty(length + _BLOCK, values.dtype)
        arrays = starts, ends, coordinates, labels, values, copy
        _call(f"copy_both{width}", arrays, count, len(values), values.itemsize)
        return ends, labels[:length], copy[:length]

    def find(self, level: Level, parents: Array, wanted: Array) -> tuple[Array, Array]:
        count, (_, positions, coordinates) = len(parents), level
        if count == 1 or len(coordinates) < _LONGEST_RANKED or not self._pays(8 * count):
            return super().find(level, parents, wanted)
        self.require(count * 16)
        found, nodes = np.empty(count, INT64), np.empty(count, INT64)
        given = np.ascontiguousarray(parents, INT64), np.ascontiguousarray(wanted, INT64)
        arrays, name = (coordinates, positions, *given, found, nodes), f"find{positions.itemsize}"
        length = _call(name, arrays, count, len(coordinates), len(wanted) > 1)
        return found[:length], nodes[:length]

    def sift(self, coordinates: Array, spans: Spans, marks: Array) -> Listing:
        count, most = len(spans.starts), int(spans.stops.sum() - spans.starts.sum())
        if len(marks) > 2**31 or not self._pays(most):
            return super().sift(coordinates, spans, marks)
        bits = np.packbits(marks, bitorder="little").view(np.uint64)
        # Pages that stay untouched cost nothing, so the buffers have all the room there is.
        left = self._budget.room(12 * most)
        room = max(min(most, int(left) // 12), 0)
        buffers = np.empty(room + 1, INT32), np.empty(room + 1, INT64)
        found = Listing(np.empty(count + 1, INT64), *buffers)
        arrays = coordinates, *spans, bits, np.empty(len(bits), INT32), *found
        length = _call(f"sift{coordinates.itemsize}", arrays, count, len(bits), room)
        if length > room:
            raise self._budget.refusal(_WHAT, describe_bytes(12 * length), left)
        labels = found.labels[:length]
        labels = labels.copy() if 2 * length < room else labels
        return Listing(found.positions, labels, found.nodes[:length])

    def repeat(self, listing: Listing, edges: Array, places: Array) -> Listing:
        if places.dtype != INT32 or not self._pays(len(listing.nodes)):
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
        if len(nodes) < _LONGEST_RANKED or extent >= 2**31 or not self._pays(4 * len(nodes)):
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
