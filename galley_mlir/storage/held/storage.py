"""`HeldStorage`: a tensor that Dask holds as a grid of blocks."""

from __future__ import annotations

import itertools
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed

from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.properties.bounds import hull
from galley_mlir.ir.rearrangements import Action, Reshape, Select, Stride
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.held.block import Window, cropped, joined, refilled
from galley_mlir.storage.held.census import Census, GridPosition, Profile, merge_degrees
from galley_mlir.storage.held.tasks import fetch, task
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.rearrange import selected_spans
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, differs

Edges: TypeAlias = tuple[int, ...]
"""Where a dimension is cut: 0, then the end of each piece."""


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

    def window(self, window: Window) -> Delayed:
        """A task for one block of these coordinates. Blocks are cropped before they move."""
        overlaps = list(map(_overlaps, self.edges, window))
        pieces = [self._cropped(choice, ()) for choice in itertools.product(*overlaps)]
        grid = tuple(map(len, overlaps))
        return pieces[0] if len(pieces) == 1 else task(joined, *pieces, grid=grid)

    def rearranged(self, action: Action) -> Storage | None:
        """Take slices and positions block by block. None if the action needs the whole tensor."""
        if action == Reshape(self.shape):
            return self
        if not isinstance(action, Select) or 0 in action.shape:
            return None
        kept = [d for d, pick in enumerate(action.picks) if isinstance(pick, Stride)]
        axes = [pick.axis for pick in action.picks if isinstance(pick, Stride)]
        if axes != list(range(len(axes))):
            return None
        overlaps = list(map(_overlaps, self.edges, selected_spans(action)))
        dropped = tuple(d for d in range(len(self.shape)) if d not in kept)
        lengths = [[len(span) for _, span in overlaps[d]] for d in kept]
        edges = tuple((0, *itertools.accumulate(sizes)) for sizes in lengths)
        blocks = [self._cropped(choice, dropped) for choice in itertools.product(*overlaps)]
        return hold(edges, blocks, self.client)

    def _cropped(self, choice: Sequence[tuple[int, range]], dropped: tuple[int, ...]) -> Delayed:
        place, window = tuple(at for at, _ in choice), tuple(span for _, span in choice)
        own = tuple(range(self.edges[d][at + 1] - self.edges[d][at]) for d, at in enumerate(place))
        if window == own and not dropped:
            return self.blocks[place]
        return task(cropped, self.blocks[place], window=window, dropped=dropped)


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


def _censuses(blocks: Mapping[GridPosition, Delayed], client: Any) -> dict[GridPosition, Census]:
    tasks = [task(Census, block, label="take_census") for block in blocks.values()]
    return dict(zip(blocks, fetch(tasks, client) if tasks else [], strict=True))


def _commonest_fill(censuses: list[Census]) -> Any:
    unstored: Counter[bytes] = Counter()
    for census in censuses:
        unstored[census.fill.tobytes()] += census.unstored
    return max(censuses, key=lambda census: unstored[census.fill.tobytes()]).fill


def _overlaps(edges: Edges, span: range) -> list[tuple[int, range]]:
    """The pieces that the span meets, in its order, each with its own coordinates of the span."""
    if not span:
        return [(0, span)]
    rising = span if span.step > 0 else span[::-1]
    found = []
    for piece in range(bisect_right(edges, rising[0]) - 1, bisect_right(edges, rising[-1])):
        start, stop = edges[piece : piece + 2]
        if inside := rising[bisect_left(rising, start) : bisect_left(rising, stop)]:
            found.append((piece, range(inside.start - start, inside.stop - start, inside.step)))
    return found if span.step > 0 else [(piece, own[::-1]) for piece, own in reversed(found)]
