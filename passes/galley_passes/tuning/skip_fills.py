"""Pass over the fills of a dense vector many at a time, where the outermost loop tests for them.

A mask or a frontier that is stored dense then leads its loop as fast as a sparse one, and needs no
conversion. The test in the loop stays, since the last block is not looked at beforehand.

    before: for j in range(n): if x[j] != 0: ...
    after:  for each block of range(n): for j in the bits of (x[block] != 0): if x[j] != 0: ...
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.bit_sets import each_bit
from galley_passes.support.editing import before, copy_loop
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import loops_of

_LANES = 32


def skip_fills(kernel: Kernel) -> None:
    tested = [
        number
        for number, x in enumerate(kernel.operands)
        if x.required and (x.loops, x.protocols) == ((0,), ("test",))
    ]
    if not tested or kernel.hints.long or kernel.iterated(0):
        return
    if 0 in kernel.result.loops and (kernel.result.listed or kernel.sweep):
        return  # such a result notes even the rows that have no entry
    for loop in loops_of(kernel, 0):
        is_complex = isinstance(kernel.values(tested[0]).type.element_type, ir.ComplexType)
        if loop.name == "scf.for" and not len(loop.results) and not is_complex:
            _run_in_blocks(kernel, loop, tested[0])


def _run_in_blocks(kernel: Kernel, loop: b.Operation, operand: int) -> None:
    start, stop, _ = loop.operands
    values = kernel.values(operand)
    element = values.type.element_type

    def block(first: b.Value) -> None:
        def whole() -> list[b.Value]:
            fills = b.splat(kernel.constant(kernel.operands[operand].fill, element), _LANES)
            differs = "une" if b.is_floating(element) else "ne"
            return [b.resize(b.lane_bits(differs, b.load_vector(values, first, _LANES), fills))]

        def visit(bit: b.Value) -> None:
            at = b.add(first, bit)
            copy_loop(loop, at, b.add(at, 1))

        left = b.subtract(stop, first)
        is_whole = b.compare("sge", left, _LANES)
        (bits,) = b.branch(is_whole, whole, lambda: [b.low_bits(left)], [b.integer(64)])
        each_bit(bits, visit)

    with before(loop):
        b.loop(start, stop, block, step=_LANES)
    loop.erase()
