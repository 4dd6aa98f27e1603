"""How `write_result` lists the few entries of a dense loop: a block at a time, with vector code.

An append keeps a loop scalar. So a block's values and flags go to the stack first, and the flags
are then read 64 at a time.

    before: for j: if f(x[j]) != fill: append(j, f(x[j]))
    after:  for each block: (for j: block[j] = f(x[j])); append those that differ from the fill
"""

from __future__ import annotations

from galley_passes.abi.poll_cancellation import goes_on
from galley_passes.lowering.entry_list import EntryList
from galley_passes.support import builder as b
from galley_passes.support.bit_sets import each_bit
from galley_passes.support.editing import before, copy_loop
from galley_passes.support.kernel import Kernel, Variable

_WORD = 64
_BLOCK = 16 * _WORD


def suits_sifting(kernel: Kernel, store: b.Operation) -> bool:
    """Whether the store is in a kernel's only loop, which counts through every coordinate."""
    counts = kernel.depth == 1 and not kernel.iterated(0) and store.parent.name == "scf.for"
    return counts and kernel.hints.sifted and not kernel.hints.quick


def sift_entries(kernel: Kernel, entries: EntryList, store: b.Operation) -> None:
    """Replace the loop around a store to the result."""
    loop, (value, _, coordinate) = store.parent, store.operands
    start, stop, _ = loop.operands
    with kernel.at_start():
        values, flags = b.allocate(value.type, _BLOCK), b.allocate(b.integer(8), _BLOCK)
    origin = Variable(kernel, 0)
    with before(store):
        place = b.subtract(coordinate, origin.get())
        is_entry = b.is_not_fill(value, kernel.fill(value.type))
        b.store(value, values, place)
        b.store(b.op("arith.extui", is_entry, result=b.integer(8)), flags, place)
    store.erase()

    def sift(first: b.Value) -> list[b.Value]:
        length = b.minimum(b.subtract(stop, first), _BLOCK)

        def read_word(at: b.Value) -> None:
            def append(bit: b.Value) -> None:
                place = b.add(at, bit)
                entries.append([b.add(first, place)], b.load(values, place), is_entry=True)

            word = b.lane_bits("ne", b.load_vector(flags, at, _WORD), 0)
            each_bit(b.bit_and(word, b.low_bits(b.minimum(b.subtract(length, at), _WORD))), append)

        origin.set(first)
        copy_loop(loop, first, b.add(first, length))
        b.loop(b.index(0), length, read_word, step=_WORD)
        return [b.add(first, length)]

    with before(loop):
        b.loop_while(
            lambda at: b.bit_and(b.compare("slt", at, stop), goes_on(kernel)), sift, [start]
        )
    loop.erase()
