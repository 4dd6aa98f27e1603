"""The buffers of a sparse result, which the caller allocates and the kernel appends to."""

from __future__ import annotations

from collections.abc import Sequence

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before, set_signature
from galley_passes.support.scopes import scopes, scopes_around
from galley_passes.support.values import differs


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
        self.end = kernel.variable(kernel.size("result.first"))
        self.failed = kernel.variable(0)
        """Set when a workspace is too small. The kernel then returns -1."""

    def fill(self) -> b.Value:
        return self.kernel.constant(self.kernel.result.fill, self.element)

    def append(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        """Add an entry, with a coordinate for every level, unless it holds the fill."""
        # A fill is written too, and the next entry replaces it: a test would be mispredicted.
        self.list_coordinates(coordinates, value)

    def list_coordinates(
        self, coordinates: Sequence[b.Value], value: b.Value | None = None
    ) -> None:
        """Add an entry, or without a value the block that `next_block` gave."""
        kernel = self.kernel
        end = self.end.get()

        def write() -> None:
            for level in range(self.dense_levels, len(coordinates)):
                buffer = kernel.buffer(f"result.coordinates{level}", self.index_element)
                b.store_index(coordinates[level], buffer, end)
            if value is not None:
                b.store(value, kernel.buffer("result.entries", self.element), end)

        b.branch(b.compare("slt", end, kernel.size("result.limit")), write)
        step = 1 if value is None else b.to_index(differs(value, self.fill()))
        self.end.set(b.add(end, step))

    def next_block(self) -> b.Value:
        """Blocks start as the fill. Past the limit, writes go to a spare one that nobody reads."""
        end, size = self.end.get(), self.kernel.size
        return b.select(b.compare("slt", end, size("result.limit")), end, size("result.spare"))

    def record_positions(self) -> None:
        """Note where each row starts, including the rows that the loops pass over."""
        if self.dense_levels == 0:
            return
        kernel = self.kernel
        positions = kernel.buffer("result.positions", self.index_element)
        next_row = kernel.variable(kernel.size("result.first_row"))

        def start_rows(stop: b.Value) -> None:
            end = self.end.get()
            b.loop(next_row.get(), stop, lambda row: b.store_index(end, positions, row))
            next_row.set(stop)

        loops = kernel.result.loops[: self.dense_levels]
        for scope in scopes(kernel, loops[-1]):
            with scope.at_start():
                around = scopes_around(scope.marker)
                row = linearize(kernel, loops, [around[loop].coordinate for loop in loops])
                if scope.loop == 0 and not self._may_skip_rows():
                    b.store_index(self.end.get(), positions, row)
                else:
                    start_rows(b.add(row, 1))
        if self.dense_levels > 1 or self._may_skip_rows():
            with kernel.at_end():
                start_rows(kernel.size("result.row_limit"))

    def _may_skip_rows(self) -> bool:
        kernel = self.kernel
        is_narrowed = any(narrowing.loop == 0 for narrowing in kernel.narrowings)
        return is_narrowed or any(
            (loop, protocol) == (0, "iterate")
            for operand in kernel.operands
            for loop, protocol in zip(operand.loops, operand.protocols, strict=True)
        )

    def finish(self) -> None:
        old = self.kernel.entry.operations[len(self.kernel.entry.operations) - 1].operation
        with before(old):
            succeeded = b.compare("eq", self.failed.get(), 0)
            b.create("func.return", [b.select(succeeded, self.end.get(), -1)])
        old.erase()
        set_signature(self.kernel.function, [b.index_type()])


def linearize(kernel: Kernel, loops: Sequence[int], coordinates: Sequence[b.Value]) -> b.Value:
    """The position of the coordinates in a dense array over these loops."""
    if not coordinates:
        return b.index(0)
    position = coordinates[0]
    for loop, coordinate in zip(loops[1:], coordinates[1:], strict=True):
        position = b.add(b.multiply(position, kernel.extent(loop)), coordinate)
    return position
