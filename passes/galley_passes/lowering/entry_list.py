"""The buffers of a sparse result, which the caller allocates and the kernel appends to."""

from __future__ import annotations

from collections.abc import Sequence

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, Variable
from galley_passes.support.scopes import scopes


class EntryList:
    """Positions for the leading dense levels, and a coordinate list for each level after them.

    Entries go to `[result.first, result.limit)`. Past the limit they are counted and not stored,
    and the kernel returns where it stopped, so a short buffer turns the run into a counting pass.
    """

    def __init__(self, kernel: Kernel, element: b.Type) -> None:
        self.kernel = kernel
        self.element = element
        result = kernel.result
        self.index_element = b.integer(result.index_width)
        sparse = next(k for k, level in enumerate(result.levels) if level != "dense")
        self.dense_levels = min(sparse, result.ordered)
        self.end = Variable(kernel, kernel.size("result.first"))
        self.failed = Variable(kernel, 0)
        """Set when a workspace is too small. The kernel then returns -1."""

    def append(self, coordinates: Sequence[b.Value], value: b.Value | None = None) -> None:
        """Add an entry unless it holds the fill, or with no value the block from `next_block`."""
        # A fill is written too, and the next entry replaces it: a test would be mispredicted.
        kernel = self.kernel
        end = self.end.get()

        def write() -> None:
            for level in range(self.dense_levels, len(coordinates)):
                buffer = kernel.buffer(f"result.coordinates{level}", self.index_element)
                b.store_index(coordinates[level], buffer, end)
            if value is not None:
                b.store(value, kernel.buffer("result.entries", self.element), end)

        b.branch(b.compare("slt", end, kernel.size("result.limit")), write)
        step = 1 if value is None else b.to_index(b.is_not_fill(value, kernel.fill(self.element)))
        self.end.set(b.add(end, step))

    def next_block(self) -> b.Value:
        """The number of the next dense block. Past the limit it is a spare that nobody reads.

        The caller has set every block to the fill.
        """
        end, size = self.end.get(), self.kernel.size
        return b.select(b.compare("slt", end, size("result.limit")), end, size("result.spare"))

    def record_positions(self) -> None:
        """Note where each row starts, including the rows that the loops pass over."""
        if self.dense_levels == 0:
            return
        kernel = self.kernel
        positions = kernel.buffer("result.positions", self.index_element)
        next_row = Variable(kernel, kernel.size("result.first_row"))
        may_skip_rows = kernel.iterated(0) or any(x.loop == 0 for x in kernel.narrowings)

        def start_rows(stop: b.Value) -> None:
            end = self.end.get()
            b.loop(next_row.get(), stop, lambda row: b.store_index(end, positions, row))
            next_row.set(stop)

        loops = kernel.result.loops[: self.dense_levels]
        for scope in scopes(kernel, loops[-1]):
            with scope.at_start():
                row = kernel.linearize(loops, scope.coordinates(loops))
                if scope.loop == 0 and not may_skip_rows:
                    b.store_index(self.end.get(), positions, row)
                else:
                    start_rows(b.add(row, 1))
        if self.dense_levels > 1 or may_skip_rows:
            with kernel.at_end():
                start_rows(kernel.size("result.row_limit"))

    def finish(self) -> None:
        """Make the kernel return where the list ends, or -1 if it failed."""
        with self.kernel.at_end():
            end = b.select(b.compare("eq", self.failed.get(), 0), self.end.get(), -1)
        self.kernel.set_return(end)
