"""Sorts fibers that are too long for one worker.

Each piece of a fiber is sorted where it lies. Samples of the pieces give *splitters*, and all that
lies between two of them is merged into one block of the result. Entries are ordered by value and
then by place, so that a run of equal values is split like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from galley_mlir.errors import MemoryLimitError, without_made_up_names
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.rearrangements import Concat, Reshape, Select, Stride
from galley_mlir.ir.verbs import Sort
from galley_mlir.runtime.memory import tensor_called
from galley_mlir.storage.assemble import dense_storage, entries
from galley_mlir.storage.held import rearrange_anywhere
from galley_mlir.storage.held.block import Block, empty_like
from galley_mlir.storage.held.grids import Edges, windows
from galley_mlir.storage.held.storage import hold_new, window_of
from galley_mlir.storage.held.tasks import fetch, kept, task, upload
from galley_mlir.storage.levels import INT64
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.sorts.stable_order import ordinals, stable_order
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_MOST_FIBERS = 256
"""They are sorted one after another."""
_ENTRY_BYTES = 32  # a value and its place, before and after a merge


class _Run(NamedTuple):
    """Entries of a fiber, in order."""

    values: Array
    places: Array


def sample_sort(
    query: LogicalQuery, x: Storage, edges: Edges, part_memory: int, client: Any
) -> Storage:
    """The result of a query that sorts `x`, whose fibers go in the pieces between the `edges`."""
    sweep = query.body
    assert isinstance(sweep, Sweep) and isinstance(sweep.verb, Sort)
    (access,) = accesses(sweep)
    others = [index for index in query.indices if index != sweep.into]
    extents, count = tuple(index.extent for index in others), sweep.into.extent
    if math.prod(extents) > _MOST_FIBERS or x.dtype.kind == "c":
        what = without_made_up_names(tensor_called(query.name))
        raise MemoryLimitError(
            f"{what} sorts a fiber that is too large for one part. That is done only for real "
            f"numbers and up to {_MOST_FIBERS} fibers. Sort the longest fibers apart, or give the "
            "workers more memory a thread."
        )
    verb, most = sweep.verb, max(part_memory // _ENTRY_BYTES, 1)

    def sorted_at(place: tuple[int, ...]) -> Storage:
        """The fibers whose first coordinates are these, with the swept index last."""
        shape = (*[1] * len(place), *extents[len(place) :], count)
        if len(place) < len(others):
            parts = [sorted_at((*place, at)) for at in range(extents[len(place)])]
            return rearrange_anywhere(Concat(len(place), shape), parts)
        fixed = dict(zip(others, place, strict=True))
        picks = tuple(fixed.get(index, Stride(0)) for index in access.indices)
        fiber = rearrange_anywhere(Select(picks, (sweep.index.extent,)), [x])
        return rearrange_anywhere(
            Reshape(shape), [_sorted(fiber, edges, verb, count, most, client)]
        )

    axes = tuple(Stride(query.indices.index(index)) for index in (*others, sweep.into))
    return rearrange_anywhere(Select(axes, query.shape), [sorted_at(())])


def _sorted(x: Storage, edges: Edges, verb: Sort, count: int, most: int, client: Any) -> Storage:
    """The first `count` of a sorted vector, in blocks of about `most` entries."""
    spans, is_sparse = [span for (span,) in windows([edges])], not x.format.is_dense
    sort = partial(task, _sort_piece, descending=verb.descending, drop_fill=is_sparse)
    with kept([sort(window_of(x, (span,)), start=span.start) for span in spans], client) as runs:
        step = max(most // (2 * len(runs)), 1)
        samples = fetch([task(_slice, run, span=slice(0, None, step)) for run in runs], client)
        values, places = _merged(samples, verb.descending)
        splitters = _Run(values[:: max(most // step, 1)], places[:: max(most // step, 1)])
        if is_sparse:
            fill = _Run(np.array([x.fill]), np.array([-1]))
            splitters = _merged([fill, splitters], verb.descending)
        find = partial(task, _split_points, splitters=splitters, descending=verb.descending)
        points = np.array(fetch([find(run) for run in runs], client))

        def blocks() -> Iterator[tuple[int, partial[Delayed]]]:
            """Each block's length, and what makes a task for so many of its first entries."""
            for number, place in enumerate(splitters.places):
                if place < 0 and verb.positions:
                    for span, run, size in zip(spans, runs, points[:, -1], strict=True):
                        yield len(span) - int(size), partial(task, _unstored, run, span=span)
                elif place < 0:
                    yield x.shape[0] - int(points[:, -1].sum()), partial(_fills, x)
                pairs = zip(runs, points[:, number : number + 2].tolist(), strict=True)
                shares = [task(_slice, run, span=slice(a, b)) for run, (a, b) in pairs if a < b]
                settings = {"verb": verb, "fill": x.fill, "given_sparse": x.given_sparse}
                length = int((points[:, number + 1] - points[:, number]).sum())
                yield length, partial(task, _block_of, *shares, **settings)

        ends, tasks = [0], []
        for length, make in blocks():
            if length := min(length, count - ends[-1]):
                ends.append(ends[-1] + length)
                tasks.append(make(length=length))
        return hold_new((tuple(ends),), tasks, client)


def _sort_piece(block: Block, start: int, descending: bool, drop_fill: bool) -> _Run:
    (places,), values = entries(block.storage, drop_fill=drop_fill)
    return _in_order(_Run(values, np.add(places, start, dtype=INT64)), descending)


def _in_order(run: _Run, descending: bool) -> _Run:
    order = stable_order(run.values, np.array([len(run.values)]), descending)
    return _Run(run.values[order], run.places[order])


def _merged(runs: Sequence[_Run], descending: bool) -> _Run:
    """One run of those of successive pieces."""
    return _in_order(_Run(*map(np.concatenate, zip(*runs, strict=True))), descending)


def _slice(run: _Run, span: slice) -> _Run:
    return _Run(run.values[span].copy(), run.places[span].copy())


def _split_points(run: _Run, splitters: _Run, descending: bool) -> list[int]:
    """How many entries come before each splitter, and then how many there are."""
    keys = ordinals(np.concatenate([run.values, splitters.values]))
    own, theirs = np.split(~keys if descending else keys, [len(run.values)])
    ties = zip(own.searchsorted(theirs), own.searchsorted(theirs, "right"), strict=True)
    pairs = zip(ties, splitters.places, strict=True)
    return [*(a + run.places[a:b].searchsorted(place) for (a, b), place in pairs), len(own)]


def _block_of(*shares: _Run, verb: Sort, length: int, fill: Any, given_sparse: bool) -> Block:
    values, places = _merged(shares, verb.descending)
    if verb.positions:
        return Block(dense_storage(places[:length]))
    return Block(dense_storage(values[:length], fill, given_sparse))


def _fills(x: Storage, length: int) -> Delayed:
    return upload(Block(empty_like(x, (length,))))


def _unstored(run: _Run, span: range, length: int) -> Block:
    """The first places of the span at which the run has no entry."""
    first = span[: length + len(run.places)]
    require_memory(2 * len(first) * INT64.itemsize, "The sorted positions", "Ask for fewer.")
    taken = run.places[run.places < first.stop] - span.start
    return Block(dense_storage(np.delete(np.arange(first.start, first.stop), taken)[:length]))
