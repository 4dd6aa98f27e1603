"""The time that slicing adds to a query, in seconds.

It is worked out from sizes and never timed, so that a call is refused on every machine or on none.
To measure the constants again, time `cut` and `run_query` over some thousands of tiny slices.
"""

from __future__ import annotations

from galley_mlir.ir.expr import IndexValue, accesses, walk
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.queries.windows import Window
from galley_mlir.storage.levels import slice_tree
from galley_mlir.storage.storage import Storage

_LAUNCH = 250e-6  # seconds to run a query on one slice
_PLANNED_OPERAND = 800e-6  # seconds for each operand, if the slice is planned anew
_SPARSE_CUT = 150e-6  # seconds to start a cut of a sparse tensor
_LISTED_ENTRY = 25e-9  # seconds for each entry that a cut lists
_LISTED_ROW = 6e-9  # seconds for each row of a dense first level that a cut lists
_FILLED_BYTE = 1e-9  # seconds of a kernel's own work for each byte that it is free to use
_USUAL_OPERANDS = 3  # of a query

_LEAST_ALLOWED, _MOST_ALLOWED = 6.0, 30.0  # seconds of waste, besides the free passes
_ALLOWED_AN_ENTRY = 4e-3  # seconds that each entry of the inputs adds to the least
_FREE_PASSES = 100  # times that cuts may list all the inputs' entries


def launch_time(query: LogicalQuery, window: Window) -> float:
    """The seconds to launch a slice. It is planned anew if it uses a sliced index as a number."""
    if any(isinstance(x, IndexValue) and x.index in window for x in walk(query.body)):
        return _LAUNCH + _PLANNED_OPERAND * len(accesses(query.body))
    return _LAUNCH


def cut_time(whole: Storage, ranges: tuple[range, ...]) -> float:
    """The seconds for a cut, which lists every entry under its range of the first level."""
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
    """The seconds that one query may waste, in a call whose inputs have so many entries."""
    fixed = min(_LEAST_ALLOWED + entries * _ALLOWED_AN_ENTRY, _MOST_ALLOWED)
    return fixed + _FREE_PASSES * entries * _LISTED_ENTRY
