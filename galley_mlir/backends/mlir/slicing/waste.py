"""The time that slicing adds to a query, in seconds.

It is worked out from sizes and never timed, so that a call is refused on every machine or on none.
To measure the constants again, time `cut` and `run_query` over some thousands of tiny slices.
"""

from __future__ import annotations

from galley_mlir.ir.expr import IndexValue, accesses, walk
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.windows import Window
from galley_mlir.storage.levels import slice_tree
from galley_mlir.storage.storage import Storage

_LAUNCH = 250e-6
_PLANNED_OPERAND = 800e-6
_SPARSE_CUT = 150e-6
_LISTED_ENTRY = 25e-9
_LISTED_ROW = 6e-9
_FILLED_BYTE = 1e-9
"""A kernel's own work for each byte that it is free to use."""
_USUAL_OPERANDS = 3

_LEAST_ALLOWED, _MOST_ALLOWED, _ALLOWED_AN_ENTRY = 6.0, 30.0, 4e-3
_FREE_PASSES = 100


def launch_time(query: LogicalQuery, window: Window) -> float:
    """A query that uses a sliced index as a number is planned again for each slice."""
    if any(isinstance(x, IndexValue) and x.index in window for x in walk(query.body)):
        return _LAUNCH + _PLANNED_OPERAND * len(accesses(query.body))
    return _LAUNCH


def cut_time(whole: Storage, ranges: tuple[range, ...]) -> float:
    """A cut lists every entry under its range of the first level, though it may keep few."""
    if whole.format.is_dense or tuple(map(len, ranges)) == whole.shape:
        return 0.0
    top = ranges[whole.format.order[0]]
    _, values = slice_tree(whole.levels, whole.values, top.start, top.stop)
    rows = len(top) if whole.levels[0].coordinates is None else 0
    return _SPARSE_CUT + len(values) * _LISTED_ENTRY + rows * _LISTED_ROW


def wasted(time: float, room: float) -> float:
    """The part of a slice's added time that exceeds the work that `room` bytes let it do."""
    return max(time - room * _FILLED_BYTE, 0.0)


def waste_free_room(entries: int) -> float:
    """The bytes with which a slice wastes nothing, though it lists so many entries."""
    fixed = _LAUNCH + _USUAL_OPERANDS * (_PLANNED_OPERAND + _SPARSE_CUT)
    return (fixed + entries * _LISTED_ENTRY) / _FILLED_BYTE


def allowed_waste(entries: int) -> float:
    """For one query of a call whose inputs have so many entries. Larger inputs get longer."""
    fixed = min(_LEAST_ALLOWED + entries * _ALLOWED_AN_ENTRY, _MOST_ALLOWED)
    return fixed + _FREE_PASSES * entries * _LISTED_ENTRY
