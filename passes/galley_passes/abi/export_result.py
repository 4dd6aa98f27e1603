"""Hand the caller a sparse result that upstream's own insertion code has built.

The address and length of each buffer go to the slot `result.exported`: positions and coordinates
for each sparse level, then the values. The buffers come from `malloc`, and the caller frees them.

    before: return C
    after:  exported[:] = address(C.positions), len(C.positions), ..., len(C.values)
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import terminator
from galley_passes.support.kernel import Kernel


def export_result(kernel: Kernel) -> None:
    end = terminator(kernel.entry)
    if len(end.operands) == 0:
        return
    tensor = end.operands[0]
    exported = kernel.buffer("result.exported", b.integer(64))

    def part(name: str, element: b.Type, **attributes: ir.Attribute) -> b.Value:
        return b.op(f"sparse_tensor.{name}", tensor, result=b.flat_type(element), **attributes)

    with kernel.at_end():
        index_element = b.integer(kernel.result.index_width)
        buffers = [
            part(name, index_element, level=ir.IntegerAttr.get(b.index_type(), level))
            for level, kind in enumerate(kernel.result.levels)
            if kind != "dense"
            for name in ("positions", "coordinates")
        ]
        buffers.append(part("values", tensor.type.element_type))
        for number, buffer in enumerate(buffers):
            b.store_index(b.address_of(buffer), exported, b.index(2 * number))
            length = b.op("memref.dim", buffer, b.index(0), result=b.index_type())
            b.store_index(length, exported, b.index(2 * number + 1))
    kernel.set_return()
