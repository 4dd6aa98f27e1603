"""Chooses where to cut a query's indices, by the time to compute and to move bytes.

An operand is partitioned along the cut indices that it has, and goes whole to each part otherwise.
A second index is cut only where a part's operands would not fit in a worker.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from galley_mlir.backends.dask import costs
from galley_mlir.backends.dask.cluster import Resources
from galley_mlir.backends.dask.demand import Demand, bytes_of
from galley_mlir.errors import MemoryLimitError, without_made_up_names
from galley_mlir.ir.expr import Index, Sweep, accesses, ordered_indices
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.runtime.memory import tensor_called
from galley_mlir.storage.held.census import Profile, sample_profiles
from galley_mlir.storage.held.grids import Edges, merged
from galley_mlir.storage.held.storage import HeldStorage
from galley_mlir.storage.memory import describe_bytes
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import kept_property

_MOST_FOR_RESULT = 64
"""The most parts a thread that a large result may ask for, since its size is an upper bound."""
_MOST_PARTS = 100_000
_BINS = 1024
_RELATIVE_TOLERANCE = 1e-9

Grid = dict[Index, Edges]
"""For each index that is cut, the coordinates at which its pieces start and end."""


class Cut(NamedTuple):
    """A way to divide a query into parts, with the bytes and seconds that it should take."""

    grid: Grid
    moved: float
    seconds: float
    loop_order: tuple[str, ...] = ()
    """The loops of every part, or nothing if each chooses its own."""

    def __str__(self) -> str:
        along = " and ".join(f"{len(e) - 1} along {i.name}" for i, e in self.grid.items())
        pieces = f"{_count(self.grid)} parts ({along})" if self.grid else "one part"
        loops = f", each with loops {', '.join(self.loop_order)}" if self.loop_order else ""
        return f"{pieces}, moving about {describe_bytes(int(self.moved))}{loops}"


@dataclass(frozen=True)
class _CutTensor:
    """An operand or the result, under the query's indices."""

    name: str
    indices: tuple[Index, ...]
    tensor: Summary

    @kept_property
    def nbytes(self) -> float:
        return bytes_of(self.tensor)

    @kept_property
    def profiles(self) -> dict[Index, Profile]:
        """Samples of where its bytes lie along each index. Empty if it is taken to be even."""
        tensor = self.tensor
        if not isinstance(tensor, Storage) or tensor.format.is_dense or not tensor.stored:
            return {}
        if isinstance(tensor, HeldStorage):
            return {index: tensor.profile(d) for d, index in enumerate(self.indices)}
        return dict(zip(self.indices, sample_profiles(tensor), strict=True))

    @kept_property
    def grid(self) -> Grid:
        """How the workers hold it now."""
        if not isinstance(self.tensor, HeldStorage):
            return {}
        return {i: e for i, e in zip(self.indices, self.tensor.edges, strict=True) if len(e) > 2}

    def shares(self, index: Index, edges: Edges) -> Array:
        """The fraction of its bytes in each piece."""
        if index not in self.profiles:
            return np.diff(edges) / index.extent
        coordinates, nbytes = self.profiles[index]
        pieces = np.searchsorted(edges, coordinates, "right") - 1
        return np.bincount(pieces, nbytes, len(edges) - 1) / nbytes.sum()

    def own(self, grid: Grid) -> Grid:
        return {index: grid[index] for index in self.indices if index in grid}

    def largest_window(self, grid: Grid) -> float:
        return self.nbytes * math.prod(self.shares(*cut).max() for cut in self.own(grid).items())


def choose_cut(
    query: LogicalQuery,
    tensors: Mapping[str, Summary],
    demand: Demand,
    resources: Resources,
    plan: Sequence[LogicalQuery] = (),
    whole: Collection[Index] = (),
) -> Cut:
    """The quickest cut whose parts fit in a worker. Raises `MemoryLimitError` if there is none.

    The queries of `plan` that read the result have a say in how it is left. The indices in
    `whole` are not cut.
    """
    reads = dict.fromkeys(accesses(query.body))
    operands = [_CutTensor(x.name, x.indices, tensors[x.name]) for x in reads]
    search = _CutSearch(query, operands, demand, resources, plan, whole)
    firsts = list(search.first_cuts())
    grids = search.fitted(firsts, [*operands, search.result], resources.threads * _MOST_FOR_RESULT)
    grids = grids or search.fitted(firsts, operands, _MOST_PARTS)
    if not grids:
        largest = max(operands, key=lambda operand: operand.nbytes)
        what, operand = (without_made_up_names(tensor_called(x.name)) for x in (query, largest))
        raise MemoryLimitError(
            f"{what} has no cut into {_MOST_PARTS:,} parts or fewer with operands of at most "
            f"{describe_bytes(resources.part_memory)} a part. {operand} has "
            f"{describe_bytes(int(largest.nbytes))}. Give the workers more memory a thread."
        )
    return min(map(search.priced, grids), key=lambda cut: cut.seconds)


@dataclass
class _CutSearch:
    query: LogicalQuery
    operands: list[_CutTensor]
    demand: Demand
    resources: Resources
    plan: Sequence[LogicalQuery]
    whole: Collection[Index]

    def __post_init__(self) -> None:
        query = self.query
        self.readers = [(q, x) for q in self.plan for x in accesses(q.body) if x.name == query.name]
        self.result = _CutTensor(query.name, query.indices, self.demand.result)
        self.most_written = self.demand.seconds * costs.WRITTEN_BYTES_A_SECOND
        is_empty = any(index.extent == 0 for index in (*query.indices, *query.reduced))
        sweep = query.body if isinstance(query.body, Sweep) else None
        self.swept = sweep and sweep.index
        own = () if is_empty else ordered_indices(sweep.args[0] if sweep else query.body)
        self.indices = [index for index in own if index.extent > 1 and index not in self.whole]

    def first_cuts(self) -> Iterator[Grid]:
        """No cut, and those along one index: into equal work, or as an operand is held."""
        threads, overhead = self.resources.threads, self.resources.task_seconds
        worthwhile = self.demand.seconds / (4 * overhead) if overhead else math.inf
        count = int(max(min(worthwhile, threads * self.resources.parts_a_thread), min(threads, 2)))
        for_result = 2 * self.result.nbytes / self.resources.part_memory
        for_result = math.ceil(min(for_result, threads * _MOST_FOR_RESULT))
        yield {}
        for index in self.indices:
            wanted = max(count, for_result) if index in self.query.indices else count
            yield {index: self._balanced(index, wanted)}
            for edges in {x.grid[index]: None for x in self.operands if index in x.grid}:
                yield {index: edges}
                if len(edges) <= wanted // 2:
                    yield {index: self._halved(index, edges)}

    def fitted(self, grids: list[Grid], tensors: list[_CutTensor], most: int) -> list[Grid]:
        return [fitted for x in grids if (fitted := self._fit(x, tensors, most)) is not None]

    def _fit(self, grid: Grid, tensors: list[_CutTensor], most: int) -> Grid | None:
        """Halve pieces, along the index where that saves most, until a part's tensors fit."""

        def footprint(grid: Grid) -> float:
            return sum(tensor.largest_window(grid) for tensor in tensors)

        while (needed := footprint(grid)) > self.resources.part_memory:
            halves = [
                grid | {index: self._halved(index, grid.get(index, (0, index.extent)))}
                for index in self.indices
            ]
            grid = min(halves, key=footprint, default=grid)
            if footprint(grid) > needed * (1 - _RELATIVE_TOLERANCE) or _count(grid) > most:
                return None
        return {index: edges for index, edges in grid.items() if len(edges) > 2}

    def priced(self, grid: Grid) -> Cut:
        resources, loops, parts = self.resources, self.demand.loops, _count(grid)
        moved = sum(dict(self._traffic(operand, grid) for operand in self.operands).values())
        partials = _count({i: edges for i, edges in grid.items() if i in self.query.reduced})
        moved += min(self.result.nbytes * (partials - 1), self.most_written)
        longest = math.prod(self._work(index, edges).max() for index, edges in grid.items())
        seconds = self.demand.seconds * max(longest, 1 / resources.threads)
        keeps_order = not loops or set(grid) <= {loops[0]}
        seconds *= 1 if keeps_order else costs.REPLANNED
        # Merges overlap the parts, but for the last one at each level of their tree.
        seconds += (parts + math.log2(partials)) * resources.task_seconds
        if self.swept in grid:  # a second round carries totals, or chooses among the winners
            seconds += 2 * parts * resources.task_seconds
            moved += self.result.nbytes
        seconds += moved / resources.bandwidth
        excess = max(0.0, self.result.largest_window(grid) - resources.part_memory)
        seconds += sum(self._recutting(operand, grid) for operand in self.operands)
        seconds += (excess + self._moved_later(grid)) / resources.bandwidth
        return Cut(grid, moved, seconds, tuple(i.name for i in loops if keeps_order))

    def _recutting(self, operand: _CutTensor, grid: Grid) -> float:
        """The seconds to crop blocks that lie across the parts, and to sort for an inner index."""
        own = operand.own(grid)
        both = {i: merged([*own.get(i, ()), *operand.grid.get(i, ())]) for i in own | operand.grid}
        crops = _count(both) if operand.grid and both != operand.grid else 0
        seconds, tensor = crops * self.resources.task_seconds, operand.tensor
        new = [index for index in own if own[index] != operand.grid.get(index)]
        if new and isinstance(tensor, Storage) and not tensor.format.is_dense:
            is_inner = operand.indices[tensor.format.order[0]] not in new
            seconds += is_inner * operand.nbytes / costs.SORTED_BYTES_A_SECOND
        return seconds

    def _moved_later(self, grid: Grid) -> float:
        """The bytes that later queries move, to merge or cut anew, if they sum over a cut index."""
        moved = 0.0
        for reader, access in self.readers:
            pairs = zip(self.query.indices, access.indices, strict=True)
            summed = {i: grid[i] for i, theirs in pairs if i in grid and theirs in reader.reduced}
            partials = math.prod(reader.shape) * reader.dtype.itemsize * (_count(summed) - 1)
            moved += min(partials, self.result.nbytes, self.most_written)
        return moved

    def _traffic(self, operand: _CutTensor, grid: Grid) -> tuple[object, float]:
        """A key by which the operand's windows count once, and the bytes that they move."""
        own = operand.own(grid)
        copies = min(self.resources.workers, _count(grid) // _count(own))
        stays = isinstance(operand.tensor, HeldStorage) and all(
            set(edges) <= set(own.get(index, ())) for index, edges in operand.grid.items()
        )
        windows = (operand.name, tuple(own.get(index) for index in operand.indices))
        return windows, operand.nbytes * (copies - stays)

    def _work(self, index: Index, edges: Edges) -> Array:
        """The share of the work in each piece: between that of a join and that of a union."""
        sampled = [operand for operand in self.operands if index in operand.profiles]
        widths = np.diff(edges) / index.extent
        densities = [x.shares(index, edges) / widths for x in sampled]
        if not densities:
            return widths
        union = np.mean(densities, axis=0) * widths
        logs = np.log(np.maximum(densities, _RELATIVE_TOLERANCE)).sum(axis=0)
        join = np.exp(logs - logs.max()) * widths
        return (union + join / join.sum()) / 2

    def _balanced(self, index: Index, count: int) -> Edges:
        """The edges of `count` pieces of about equal work."""
        bins = max(_BINS, 4 * count)
        fine = merged([index.extent * piece // bins for piece in range(bins + 1)])
        done = np.cumsum(self._work(index, fine))
        ends = np.searchsorted(done, np.arange(1, count) / count - _RELATIVE_TOLERANCE)
        return merged([0, *(fine[min(end + 1, len(fine) - 1)] for end in ends), index.extent])

    def _halved(self, index: Index, edges: Edges) -> Edges:
        """Split each piece where half of the largest operand's bytes in it lie."""
        having = [operand for operand in self.operands if index in operand.indices]
        middles = [(start + stop) // 2 for start, stop in itertools.pairwise(edges)]
        if having and (profiles := max(having, key=lambda x: x.nbytes).profiles):
            samples = np.sort(profiles[index].coordinates)
            for piece, (low, high) in enumerate(itertools.pairwise(samples.searchsorted(edges))):
                if high - low > 1:
                    middles[piece] = max(int(samples[(low + high) // 2]), int(samples[low]) + 1)
        return merged([*edges, *middles])


def _count(grid: Grid) -> int:
    return math.prod(len(edges) - 1 for edges in grid.values())
