"""The buffers of a sparse result, which the caller allocates and the kernel appends to."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from galley_passes.support import builder as b
from galley_passes.support.editing import nested
from galley_passes.support.kernel import Kernel, Variable
from galley_passes.support.scopes import scopes

_MOST_COUNTED = 2**61
"""No memory holds this many entries, so a count may stop there instead of overflowing."""

_SLOW = ("math.exp", "math.log", "math.tanh")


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
        self._is_slow = len(result.loops) == kernel.depth and bool(nested(kernel.module, *_SLOW))
        """Whether a value takes so long that the next entry's place had better be predicted."""

    def append(
        self,
        coordinates: Sequence[b.Value],
        value: b.Value | None = None,
        *,
        is_entry: bool = False,
    ) -> None:
        """Add an entry unless it holds the fill, or with no value the block from `next_block`.

        With `is_entry`, the caller has made that test.
        """
        kernel, end = self.kernel, self.end.get()
        has_room = b.compare("slt", end, kernel.size("result.limit"))

        def write() -> None:
            b.branch(has_room, lambda: self._write(end, coordinates, value))

        def differs(value: b.Value) -> b.Value:
            fill = kernel.constant((kernel.sweep or kernel.result).fill, self.element)
            return b.is_not_fill(value, fill)

        def add() -> None:
            write()
            self.end.set(b.add(end, 1))

        if value is None or is_entry:
            add()
        elif self._is_slow:
            b.branch(differs(value), add)
        else:
            # A fill is written too, and the next entry replaces it: a test would be mispredicted.
            write()
            self.end.set(b.add(end, b.to_index(differs(value))))

    def append_run(
        self, outer: Sequence[b.Value], first: b.Value, stop: b.Value, value: b.Value
    ) -> None:
        """Add one value at a range of the last level's coordinates. Counting them takes no time."""
        start, length = self.end.get(), b.minimum(b.subtract(stop, first), _MOST_COUNTED)
        end, shift = b.minimum(b.add(start, length), _MOST_COUNTED), b.subtract(first, start)
        written = b.minimum(end, self.kernel.size("result.limit"))
        b.loop(start, written, lambda at: self._write(at, [*outer, b.add(at, shift)], value))
        self.end.set(end)

    def _write(self, at: b.Value, coordinates: Sequence[b.Value], value: b.Value | None) -> None:
        for level in range(self.dense_levels, len(coordinates)):
            buffer = self.kernel.buffer(f"result.coordinates{level}", self.index_element)
            b.store_index(coordinates[level], buffer, at)
        if value is not None:
            b.store(value, self.kernel.buffer("result.entries", self.element), at)

    def next_block(self) -> b.Value:
        """The number of the next dense block. Past the limit it is a spare that nobody reads.

        The caller has set every block to the fill.
        """
        end, size = self.end.get(), self.kernel.size
        return b.select(b.compare("slt", end, size("result.limit")), end, size("result.spare"))

    def record_positions(self, skip: Callable[[Sequence[b.Value]], None] | None = None) -> None:
        """Note where each row starts, including the rows that the loops pass over.

        `skip` appends the entries of such a row, if it has any.
        """
        if self.dense_levels == 0:
            return
        kernel = self.kernel
        positions = kernel.buffer("result.positions", self.index_element)
        next_row = Variable(kernel, kernel.size("result.first_row"))
        may_skip_rows = kernel.iterated(0) or any(x.loop == 0 for x in kernel.narrowings)

        def start_rows(stop: b.Value) -> None:
            def pass_over(row: b.Value) -> None:
                b.store_index(self.end.get(), positions, row)
                if skip is not None:
                    skip([row] * self.dense_levels)  # these levels store no coordinate

            b.loop(next_row.get(), stop, pass_over)

        loops = kernel.result.loops[: self.dense_levels]
        for scope in scopes(kernel, loops[-1]):
            with scope.at_start():
                row = kernel.linearize(loops, scope.coordinates(loops))
                if scope.loop > 0 or may_skip_rows:
                    start_rows(row)
                    next_row.set(b.add(row, 1))
                b.store_index(self.end.get(), positions, row)
        if self.dense_levels > 1 or may_skip_rows:
            with kernel.at_end():
                start_rows(kernel.size("result.row_limit"))

    def finish(self) -> None:
        """Make the kernel return where the list ends, or -1 if it failed."""
        with self.kernel.at_end():
            end = b.select(b.compare("eq", self.failed.get(), 0), self.end.get(), -1)
        self.kernel.set_return(end)
