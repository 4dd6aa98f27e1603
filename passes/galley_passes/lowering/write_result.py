"""Replace the loads and stores of the result's dense stand-in with writes to the real result.

Levels that follow the outermost loops are appended in order. The levels after them are written
out of order, which upstream cannot do: their entries gather in a bytemap or a hash table, and
are appended when the ordered loops move on (paper §5.2). Dense levels below the last sparse one
form a block for each of its entries, which is written in place. In a top-k or a scan, the entries
pass through `best_entries` or `running_totals` on their way.

    before: for i: for j: for k: C[i,k] += term
    after:  for i: (for j: for k: workspace[k] += term); append the workspace's entries to C
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from galley_passes.lowering.best_entries import BestEntries
from galley_passes.lowering.dense_candidates import offer_in_blocks, suits_blocks
from galley_passes.lowering.entry_list import EntryList
from galley_passes.lowering.running_totals import RunningTotals, scan_across
from galley_passes.lowering.sift_entries import sift_entries, suits_sifting
from galley_passes.lowering.workspaces import (
    AnyWorkspace,
    BitSetWorkspace,
    BytemapWorkspace,
    HashWorkspace,
    UnmarkedWorkspace,
)
from galley_passes.support import builder as b
from galley_passes.support.description import SweepAttribute
from galley_passes.support.editing import before, replace
from galley_passes.support.kernel import COMBINE, RESULT, Kernel, Variable
from galley_passes.support.scopes import loops_of, scopes, scopes_around


def write_result(kernel: Kernel) -> None:
    if b.annotation(kernel.function, "base") is not None:
        return  # the result starts as an operand, and upstream's loads and stores update it
    users = kernel.users(RESULT)
    loads = [op for op in users if op.name == "memref.load"]
    stores = [op for op in users if op.name == "memref.store"]
    result = kernel.result
    is_listed = result.listed == len(result.loops) > 0
    once = set(result.loops) == set(range(len(result.loops)))
    if is_listed or once or not kernel.sums:
        # From here on a store gives a part of an entry, which starts from the identity. That also
        # mends `sparse_tensor.reduce`, which overwrites an entry where it should combine with it.
        for load in loads:
            with before(load):
                replace(load, kernel.fill(load.result.type))
        for store in stores if not (is_listed or once) else ():
            value, *place = store.operands
            with before(store):
                total = b.load(*place)
                store.operands[0] = b.call(COMBINE, [total, value], [value.type])[0]
    if is_listed:
        _write_sparse(kernel, stores)
    elif result.listed:
        _write_blocks(kernel, stores[0].operands[0].type)
    elif kernel.sweep:
        _scan_dense(kernel, kernel.sweep, stores)
    if (number := b.annotation(kernel.function, "overwrites")) is not None:
        # Upstream cannot take a sparse operand for `outs`, whose values the result starts as.
        values = kernel.values(number)
        values.replace_all_uses_with(kernel.buffer(RESULT, values.type.element_type))


def _write_blocks(kernel: Kernel, element: b.Type) -> None:
    """Write a result that ends in dense levels. The stand-in becomes its list of blocks."""
    result, entries = kernel.result, EntryList(kernel, element)
    entries.record_positions()
    is_touched = Variable(kernel, 0)
    blocks = {}
    for scope in scopes(kernel, result.loops[result.listed - 1]):
        with scope.at_start():
            blocks[scope.marker] = entries.next_block()
            is_touched.set(0)
        with scope.at_end():
            keep = partial(entries.append, scope.coordinates(result.loops[: result.listed]))
            b.branch(b.compare("ne", is_touched.get(), 0), keep)
    for loop in loops_of(kernel, result.loops[result.listed]):
        with before(loop):
            is_touched.set(1)
    with kernel.at_start():
        zero = b.index(0)
    for user in kernel.users(RESULT):
        first = 1 + (user.name == "memref.store")
        block = blocks[scopes_around(user)[result.loops[result.listed - 1]].marker]
        for level in range(result.listed):
            user.operands[first + level] = block if level == result.listed - 1 else zero
    entries.finish()


def _write_sparse(kernel: Kernel, stores: list[b.Operation]) -> None:
    result, sweep = kernel.result, kernel.sweep
    entries = EntryList(kernel, stores[0].operands[0].type)
    is_ordered = result.ordered == len(result.loops)
    best, sweeper = None, None
    if sweep and sweep.verb == "scan":
        sweeper = RunningTotals(kernel, sweep, entries)
    elif sweep:
        best = BestEntries(kernel, sweep, entries)
    fibers = best or sweeper
    entries.record_positions(fibers.skip if fibers and fibers.sweep.full else None)
    workspace = None if is_ordered else _workspace_kind(kernel)(kernel, entries, best)
    is_tested = (
        max(result.loops) < kernel.depth - 1
        or "hash" in result.levels
        or (kernel.hints.sifted and not kernel.hints.unmarked)
    )
    for store in stores:
        if best and suits_blocks(kernel, best, store):
            offer_in_blocks(kernel, best, store)
            continue
        if not sweep and suits_sifting(kernel, store):
            sift_entries(kernel, entries, store)
            continue
        value, _, *coordinates = store.operands
        with before(store):
            if workspace is None:
                (fibers or entries).append(coordinates, value)
            elif is_tested:
                add = partial(workspace.add, coordinates[result.ordered :], value)
                b.branch(b.is_not_fill(value, kernel.fill(value.type)), add)
            else:
                workspace.add(coordinates[result.ordered :], value)
        store.erase()

    def finish(outer: Sequence[b.Value]) -> None:
        if workspace and best and best.sweep.full:
            workspace.add_unstored(best.count)
        if workspace:
            workspace.drain(outer)
        if fibers:
            fibers.finish(outer)

    if workspace or fibers:
        _after_levels(kernel, len(result.loops) - 1 if fibers else result.ordered, finish)
    entries.finish()


def _workspace_kind(kernel: Kernel) -> type[AnyWorkspace]:
    if "hash" in kernel.result.levels:
        return HashWorkspace
    if kernel.hints.unmarked:
        return UnmarkedWorkspace
    return BitSetWorkspace if kernel.hints.crowded else BytemapWorkspace


def _scan_dense(kernel: Kernel, sweep: SweepAttribute, stores: list[b.Operation]) -> None:
    if sweep.loop < kernel.depth - 1:
        return scan_across(kernel, sweep, stores)
    totals = RunningTotals(kernel, sweep, None)
    for store in stores:
        value, _, *coordinates = store.operands
        with before(store):
            totals.append(coordinates, value)
        store.erase()
    _after_levels(kernel, sweep.loop, totals.finish)


def _after_levels(kernel: Kernel, levels: int, finish: Callable[[Sequence[b.Value]], None]) -> None:
    """Call `finish` with their coordinates wherever the result's first levels move on."""
    loops = kernel.result.loops[:levels]
    if not loops:
        with kernel.at_end():
            return finish([])
    for scope in scopes(kernel, loops[-1]):
        with scope.at_end():
            finish(scope.coordinates(loops))
