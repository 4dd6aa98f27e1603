"""`HeldStorage`: a tensor that Dask holds as a grid of blocks."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.properties.bounds import hull
from galley_mlir.ir.rearrangements import Select, Stride
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.held.block import (
    Block,
    Window,
    cropped,
    joined,
    rearranged_blocks,
    refilled,
)
from galley_mlir.storage.held.census import Census, GridPosition, Profile, merge_degrees
from galley_mlir.storage.held.grids import Edges, merged, overlaps, windows
from galley_mlir.storage.held.tasks import fetch, kept, task, upload
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.rearrange import selected_spans
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs


class HeldStorage(Storage):
    """A tensor in blocks on Dask's workers, of which this process has only the statistics.

    The blocks are results that `client`'s workers keep, or tasks that make them when needed.
    Reading `levels` or `values` fetches the whole tensor.
    """

    stored = nbytes = 0
    """Sums over the blocks. `stored` later becomes the fetched tensor's count, which may differ."""

    def __init__(
        self,
        edges: tuple[Edges, ...],
        blocks: Mapping[GridPosition, Delayed],
        censuses: Mapping[GridPosition, Census],
        client: Any,
    ) -> None:
        self.edges, self.blocks, self.censuses, self.client = edges, blocks, censuses, client
        each = list(censuses.values())
        shape, fill = tuple(ends[-1] for ends in edges), each[0].fill
        self.stored = sum(census.stored for census in each)
        self.nbytes = sum(census.nbytes for census in each)
        is_dense = all(census.is_dense for census in each)
        format = dense_format(len(shape)) if is_dense else sparse_format(shape, self.stored)
        given_sparse = any(census.given_sparse for census in each)
        super().__init__(shape, format, (), np.empty(0, fill.dtype), fill, given_sparse)
        del self.levels, self.values
        self._nnz = sum(census.nnz for census in each)
        self._bounds = reduce(hull, [census.bounds for census in each])
        self._degrees = merge_degrees(censuses, shape)

    def __getattr__(self, name: str) -> Any:
        if name not in ("levels", "values"):
            raise AttributeError(name)
        local = self.fetched()
        self.levels, self.values, self.stored = local.levels, local.values, local.stored
        return getattr(local, name)

    def fetched(self) -> Storage:
        """The whole tensor in this process, if it fits."""
        if "fetched" not in self._derived:
            mend = "Use backend='dask', or keep the tensor on the cluster with to_dask()."
            require_memory(2 * self.nbytes, "Fetching the tensor from Dask", mend)
            grid = tuple(len(ends) - 1 for ends in self.edges)
            blocks = fetch([self.blocks[place] for place in np.ndindex(grid)], self.client)
            local = joined(*blocks, grid=grid).storage.converted(self.format)
            self._derived.setdefault("fetched", local)
        return self._derived["fetched"]

    def converted(self, format: Format) -> Storage:
        if format != self.format:
            return self.fetched().converted(format)
        return HeldStorage(self.edges, self.blocks, self.censuses, self.client)

    def copy(self, only_shared_with: list[Array]) -> Storage:
        return self

    def profile(self, dimension: int) -> Profile:
        own = {place: census.profiles[dimension] for place, census in self.censuses.items()}
        starts = self.edges[dimension]
        return Profile(
            np.concatenate([x.coordinates + starts[at[dimension]] for at, x in own.items()]),
            np.concatenate([x.nbytes for x in own.values()]),
        )

    def for_client(self, client: Any) -> Storage:
        """The tensor where the client's tasks can read it. Another client's comes through here."""
        return self if self.client in (None, client) else self.fetched()

    def window(self, window: Window) -> Delayed:
        """A task for one block of these coordinates. Blocks are cropped before they move."""
        met = list(map(overlaps, self.edges, window))
        pieces = [self._cropped(choice) for choice in itertools.product(*met)]
        grid = tuple(map(len, met))
        return pieces[0] if len(pieces) == 1 else task(joined, *pieces, grid=grid)

    def select(self, action: Select) -> Storage:
        """A selection that is not empty. It is cut wherever a dimension that it reads is."""
        spans = selected_spans(action)
        edges: list[Edges] = [(0, extent) for extent in action.shape]
        for pick, cuts, span in zip(action.picks, self.edges, spans, strict=True):
            if isinstance(pick, Stride):
                ends = itertools.accumulate(len(own) for _, own in overlaps(cuts, span))
                edges[pick.axis] = merged(edges[pick.axis], ends)
        picks = tuple(Stride(x.axis) if isinstance(x, Stride) else 0 for x in action.picks)
        is_slice = picks == tuple(map(Stride, range(len(picks))))
        blocks = []
        for window in windows(edges):
            read = tuple(
                span[window[x.axis].start : window[x.axis].stop] if isinstance(x, Stride) else span
                for x, span in zip(action.picks, spans, strict=True)
            )
            block, own = self.window(read), Select(picks, tuple(map(len, window)))
            blocks.append(block if is_slice else task(rearranged_blocks, block, action=own))
        return hold_new(tuple(edges), blocks, self.client)

    def _cropped(self, choice: Sequence[tuple[int, range]]) -> Delayed:
        place, window = tuple(at for at, _ in choice), tuple(span for _, span in choice)
        own = tuple(range(self.edges[d][at + 1] - self.edges[d][at]) for d, at in enumerate(place))
        block = self.blocks[place]
        return block if window == own else task(cropped, block, window=window)


def edges_of(tensor: Storage) -> tuple[Edges, ...]:
    """Where a tensor is cut. One in this process is a single block."""
    if isinstance(tensor, HeldStorage):
        return tensor.edges
    return tuple((0, extent) for extent in tensor.shape)


def window_of(tensor: Storage, window: Window) -> Delayed:
    """A task for a window of any tensor. It may run after the caller has changed its arrays."""
    if isinstance(tensor, HeldStorage):
        return tensor.window(window)
    part = cropped(Block(tensor), window).storage
    return upload(Block(part if tensor.persistent else part.copy(list(tensor.buffers()))))


def hold(edges: tuple[Edges, ...], blocks: Sequence[Delayed], client: Any) -> Storage:
    """A `HeldStorage` of blocks in C order, measured and given one fill. A scalar is fetched."""
    if not edges:
        return fetch(blocks, client)[0].storage
    by_place = dict(zip(np.ndindex(*(len(ends) - 1 for ends in edges)), blocks, strict=True))
    censuses = _censuses(by_place, client)
    fill = _commonest_fill(list(censuses.values()))
    odd = {
        place: task(refilled, by_place[place], fill=fill)
        for place, census in censuses.items()
        if differs(np.asarray(census.fill), fill)
    }
    return HeldStorage(edges, by_place | odd, censuses | _censuses(odd, client), client)


def hold_new(edges: tuple[Edges, ...], blocks: Sequence[Delayed], client: Any) -> Storage:
    """Like `hold`, for tasks that have not started. A client's workers keep their results."""
    with kept(blocks, client) as started:
        return hold(edges, started, client)


def _censuses(blocks: Mapping[GridPosition, Delayed], client: Any) -> dict[GridPosition, Census]:
    tasks = [task(Census, block, label="take_census") for block in blocks.values()]
    return dict(zip(blocks, fetch(tasks, client) if tasks else [], strict=True))


def _commonest_fill(censuses: list[Census]) -> Any:
    unstored: Counter[bytes] = Counter()
    for census in censuses:
        unstored[census.fill.tobytes()] += census.unstored
    return max(censuses, key=lambda census: unstored[census.fill.tobytes()]).fill
