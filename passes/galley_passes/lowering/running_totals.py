"""How `write_result` scans each fiber: every entry is replaced by the total up to it.

Between a sparse fiber's entries the total is repeated, unless it is the result's fill. So leading
zeros stay unstored, as does all of a product after its first zero. With `at_entries` it is never
repeated.

    before: for j in fiber: C[i,j] = value
    after:  for j in fiber: C[i, last + 1 : j] = total; total += value; C[i,j] = total
"""

from __future__ import annotations

from collections.abc import Sequence

from galley_passes.lowering.entry_list import EntryList
from galley_passes.support import builder as b
from galley_passes.support.description import SweepAttribute
from galley_passes.support.editing import after, before
from galley_passes.support.kernel import RESULT, SCAN_STEP, SCAN_VALUE, Kernel, Variable


class RunningTotals:
    """Takes the entries of one fiber after another, in order. With no list, the result is dense."""

    def __init__(self, kernel: Kernel, sweep: SweepAttribute, entries: EntryList | None) -> None:
        self.kernel, self.sweep, self.entries = kernel, sweep, entries
        self.type, self.element = _types(kernel)
        self.dense = None if entries else kernel.users(RESULT)[0].operands[1]
        self.next, start = Variable(kernel, 0), kernel.constant(sweep.argument, self.type)
        with after(start.owner):
            self.total = b.allocate(self.type)
            b.store(start, self.total)

    def append(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        *outer, position = coordinates
        if not self.sweep.dense:
            self._pass_unstored(outer, position)
        self._write(coordinates, self._step(value))

    def finish(self, outer: Sequence[b.Value]) -> None:
        """End a fiber, or write one that has no entry."""
        if not self.sweep.dense:
            self._pass_unstored(outer, self.kernel.extent(self.sweep.loop))
            self.next.set(0)
        b.store(self.kernel.constant(self.sweep.argument, self.type), self.total)

    skip = finish

    def _step(self, value: b.Value) -> b.Value:
        (total,) = b.call(SCAN_STEP, [b.load(self.total), value], [self.type])
        b.store(total, self.total)
        return b.call(SCAN_VALUE, [total], [self.element])[0]

    def _write(self, coordinates: Sequence[b.Value], value: b.Value) -> None:
        if self.entries:
            self.entries.append(coordinates, value)
        else:
            b.store(value, self.dense, *coordinates)

    def _pass_unstored(self, outer: Sequence[b.Value], stop: b.Value) -> None:
        first, fill = self.next.get(), self.kernel.fill(self.element)

        def repeat() -> None:
            value = self._step(fill)  # the fill combines with itself to itself, so once is enough
            if self.sweep.at_entries:
                return
            differs = b.is_not_fill(value, self.kernel.constant(self.sweep.fill, self.element))
            end = b.select(differs, stop, first)
            if self.entries:
                self.entries.append_run(outer, first, end, value)
            else:
                b.loop(first, end, lambda at: self._write([*outer, at], value))

        if self.sweep.full:
            b.loop(first, stop, lambda at: self._write([*outer, at], self._step(fill)))
        else:
            b.branch(b.compare("slt", first, stop), repeat)
        self.next.set(b.add(stop, 1))


def scan_across(kernel: Kernel, sweep: SweepAttribute, stores: list[b.Operation]) -> None:
    """Scan a dense result along an outer loop, with a total for each point of the loops inside."""
    type, element = _types(kernel)
    totals, inner = kernel.buffer("workspace.totals", type), range(sweep.loop + 1, kernel.depth)
    for store in stores:
        value, _, *coordinates = store.operands
        with before(store):
            at = kernel.linearize(inner, coordinates[sweep.loop + 1 :])
            is_first = b.compare("eq", coordinates[sweep.loop], 0)
            total = b.select(is_first, kernel.constant(sweep.argument, type), b.load(totals, at))
            (total,) = b.call(SCAN_STEP, [total, value], [type])
            b.store(total, totals, at)
            store.operands[0] = b.call(SCAN_VALUE, [total], [element])[0]


def _types(kernel: Kernel) -> list[b.Type]:
    """The type of a total, which may be wider, and that of an entry."""
    step = kernel.find_function(SCAN_STEP)
    assert step is not None
    return list(step.attributes["function_type"].value.inputs)
