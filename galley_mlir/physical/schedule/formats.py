"""Choose a format for each level of a kernel's result (paper §5.2).

The chain bound can be far above a result's true size, and a dense result that is mostly empty is
the costliest mistake. So densities here come from mean fiber lengths, capped by the estimator.
"""

from __future__ import annotations

import math

from galley_mlir.ir.formats import BYTEMAP, COMPRESSED, DENSE, HASH
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import mask_of
from galley_mlir.physical.schedule.sweeps import has_dense_result

DENSE_ABOVE = 0.25
"""A result of eight-byte entries is dense from this density."""
ROWS_ABOVE = 0.05
"""A level above the last is dense from this density, since an empty row costs one position."""

_SMALL = 256
"""A result of so few entries is dense, however empty."""
_FEW_ROWS = 16
"""This many times `_SMALL` empty rows cost less than building a level of the others."""

_LARGEST_BLOCK = 2**16
_CACHED_RESULT = 1 / 4
"""The share of the shared cache in which a dense result is cheap to update in any order."""

_BYTES_A_WRITE = 64
"""So many bytes of a cached vector are cleared and read in the time that one entry is listed."""

_OVERLAP = 4.0
"""How many writes an entry may well get, where a reduction encloses the result's loops."""


def choose_levels(schedule: Schedule, ordered: int) -> tuple[str, ...]:
    """The kind of each level, in loop order. The first `ordered` are written in order."""
    sizes, order, loops = schedule.sizes, schedule.order, schedule.loops
    depths, tuned = schedule.result_loops, sizes.tuned
    if not depths:
        return ()
    room = sizes.goal.memory / sizes.nest.body.dtype.itemsize
    extents = [float(sizes.extents[order[depth]]) for depth in depths]
    writes = loops[depths[-1]].visits
    late_size = math.prod(extents[ordered:])
    has_workspace = sizes.fits_workspace(late_size, writes) and late_size <= room / 4
    is_native = has_workspace and ordered == len(depths) - 1 and depths[-1] == len(order) - 1
    is_beyond_upstream = not tuned and ordered < len(depths) and not is_native
    sweep = sizes.nest.sweep
    if is_beyond_upstream or (has_dense_result if sweep else _is_dense)(schedule, room):
        return (DENSE,) * len(depths)

    listed = len(depths)
    if tuned and sizes.goal.format is None and not sweep:
        listed = max(len(_unfilled_loops(schedule)), 1)
    if listed > ordered or math.prod(extents[listed:]) > min(_LARGEST_BLOCK, room / 16):
        listed = len(depths)
    levels: list[str] = []
    for level, depth in enumerate(depths[:listed]):
        size = math.prod(extents[: level + 1])
        indices = mask_of(order[d] for d in depths[: level + 1])
        filled = min(loops[depth].visits, sizes.prefix(indices))
        has_rows = filled >= ROWS_ABOVE * size or size <= _FEW_ROWS * _SMALL
        may_be_dense = level < listed - 1 and all(kind == DENSE for kind in levels)
        if may_be_dense and (has_rows or (sweep and sweep.is_full)):
            levels.append(DENSE)
        elif level < ordered or not tuned:
            levels.append(COMPRESSED)
        else:
            levels.append(BYTEMAP if has_workspace else HASH)
    return (*levels, *[DENSE] * (len(depths) - listed))


def _is_dense(schedule: Schedule, room: float) -> bool:
    """Whether to store the whole result dense. `room` is how many entries memory can hold."""
    sizes, order, loops = schedule.sizes, schedule.order, schedule.loops
    size, wanted, rank = sizes.space(sizes.outputs), sizes.goal.format, sizes.nest.rank
    if wanted is not None and wanted.is_dense:
        return True
    if sizes.goal.blind and (wanted is not None or not (sizes.nest.op or loops[0].counts)):
        return False  # no estimate tells how few entries the result has
    outer = _unfilled_loops(schedule)
    if not outer:
        return wanted is None or size <= room
    if wanted is not None or size > room:
        return False
    itemsize = sizes.nest.body.dtype.itemsize
    if size <= _SMALL or (rank == 1 and size * itemsize <= 32 * _SMALL):
        return True
    # A loop that counts through dense masks is vectorised, unless it has to append entries.
    is_mask = len(order) == 1 and itemsize == 1 and all(x.is_dense for x in sizes.operands)
    if is_mask and loops[0].counts and loops[0].length == size <= sizes.input_entries:
        return True
    outer_mask = mask_of(order[depth] for depth in outer)
    space, writes = sizes.space(outer_mask), loops[outer[-1]].visits
    cached = _CACHED_RESULT * sizes.target.shared_entries
    if size <= cached and writes >= _OVERLAP * space:
        return True
    if rank == 1 and outer[-1] > 0 and _is_cheap_to_scatter(schedule, size * itemsize, writes):
        return True
    # Dense rows that are reached out of order would be listed an entry at a time.
    are_rows_scattered = outer[0] > 0 and len(outer) < rank and size <= cached
    if are_rows_scattered and writes * _BYTES_A_WRITE >= space * itemsize:
        return True
    # A sparse entry costs the same whatever its dtype, and a dense one in a vector its bytes.
    least = DENSE_ABOVE * (min(itemsize / 8, 1) ** 1.5 if rank == 1 else 1)
    if sizes.prefix(outer_mask) < least * space:
        return False
    overlaps = outer[-1] >= len(outer) and size > max(cached, sizes.input_entries)
    return writes >= space * (_OVERLAP if overlaps else least)


def _is_cheap_to_scatter(schedule: Schedule, nbytes: float, writes: float) -> bool:
    """Whether a vector that is written out of order takes less to clear than to list and sort.

    So it does, next to a loop that counts through as long a vector, unless it is an output, whose
    next reader might follow its entries.
    """
    sizes, first = schedule.sizes, schedule.loops[0]
    if nbytes > sizes.target.core_cache or sizes.goal.blind:
        return False
    is_scanned = first.counts and 2 * first.length >= sizes.extents[0] and not sizes.goal.is_output
    return is_scanned or writes * _BYTES_A_WRITE >= nbytes


def _unfilled_loops(schedule: Schedule) -> list[int]:
    """The result's loops, but for the last ones whose levels are full wherever they exist."""
    outer = list(schedule.result_loops)
    while outer and _is_filled(schedule, outer[-1]):
        outer.pop()
    return outer


def _is_filled(schedule: Schedule, depth: int) -> bool:
    sizes, index, loop = schedule.sizes, schedule.order[depth], schedule.loops[depth]
    if not loop.counts or loop.length < sizes.extents[index]:
        return False
    along = sizes.along[index].values()
    is_pruned = any(x.stats is not None and not x.is_in_block(index) for x in along)
    others = sizes.outputs & ~(1 << index)
    return not is_pruned or sizes.prefix(sizes.outputs) >= 0.9 * sizes.prefix(others) * loop.length
