"""How `write_result` hands a dense fiber to a top-k: a block at a time, so that it is vectorised.

A lookup in a scattered fiber, such as a mask's, would keep the loop scalar. So the block is first
computed as if every lookup missed, and the few places that have an entry are computed again.

    before: for j: C[i,j] = f(D[i,j], A[i,j])
    after:  for each block: (for j: block[j] = f(D[i,j], fill)); redo where A has entries; test it
"""

from __future__ import annotations

from functools import reduce

from galley_passes.abi.poll_cancellation import goes_on
from galley_passes.lowering.best_entries import LANES, BestEntries
from galley_passes.support import builder as b
from galley_passes.support.bit_sets import each_bit
from galley_passes.support.editing import before, children, copy_loop, replace
from galley_passes.support.kernel import Kernel, Variable, slot_name

BLOCK = 32 * LANES


def suits_blocks(kernel: Kernel, best: BestEntries, store: b.Operation) -> bool:
    """Whether the store is in a loop that counts through the whole fiber, and is worth the code."""
    counts = best.sweep.dense and not kernel.iterated(best.sweep.loop)
    return counts and store.parent.name == "scf.for" and not kernel.hints.quick


def offer_in_blocks(kernel: Kernel, best: BestEntries, store: b.Operation) -> None:
    """Replace the loop around a store to the result."""
    loop, (value, _, *coordinates) = store.parent, store.operands
    start, stop, _ = loop.operands
    with kernel.at_start():
        block = b.allocate(value.type, BLOCK)
    origin = Variable(kernel, 0)
    with before(store):
        b.store(value, block, b.subtract(coordinates[-1], origin.get()))
    store.erase()
    scattered = [load.operands[0] for load in _scattered_reads(loop)]

    def offer(first: b.Value) -> list[b.Value]:
        end = b.add(first, b.minimum(b.subtract(stop, first), BLOCK))

        def redo_hits(at: b.Value) -> None:
            vectors = (b.load_vector(buffer, at, LANES) for buffer in scattered)
            hits = reduce(b.bit_or, [b.lane_bits("ne", vector, 0) for vector in vectors])
            each_bit(hits, lambda bit: copy_loop(loop, b.add(at, bit), b.add(b.add(at, bit), 1)))

        origin.set(first)
        copy_loop(loop, first, end)
        for load in _scattered_reads(children(end.owner.operation.block, "scf.for")[0]):
            with before(load):
                replace(load, b.constant(0, load.result.type))
        if scattered:
            b.loop(first, end, redo_hits, step=LANES)
        best.append_block(block, b.subtract(end, first), first)
        return [end]

    with before(loop):
        b.loop_while(
            lambda at: b.bit_and(b.compare("slt", at, stop), goes_on(kernel)), offer, [start]
        )
    loop.erase()


def _scattered_reads(loop: b.Operation) -> list[b.Operation]:
    body = loop.regions[0].blocks[0]
    return [
        load
        for load in children(body, "memref.load")
        if ".scatter" in slot_name(load.operands[0]) and load.operands[1] == body.arguments[0]
    ]
