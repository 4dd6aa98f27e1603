"""Prepare innermost loops for the host's vector instructions, which LLVM then selects.

A floating-point sum may be reordered, and may fuse with the product that feeds it. Nothing else
gets a fast-math flag, so NaN and infinity keep their meaning.

A loop over a sparse fiber stays scalar, since a vector gather is no faster than its loads one by
one. A sum along long fibers gets several accumulators instead. Only a loop that writes at the
fiber's own positions is left to LLVM.

    before: for k: total += a[k] * b[k]
    after:  for k {may vectorize}: total +={may reorder} a[k] *{may fuse} b[k]
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import nested, producer
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops

_NOT_UNROLLED = "unroll = <disable = true>"
_SCALAR = "vectorize = <width = 1 : i32>"
_AS_WRITTEN = f"vectorize = <disable = true>, interleave = <count = 1 : i32>, {_NOT_UNROLLED}"
_UNROLLED = f"{_SCALAR}, interleave = <count = 1 : i32>, unroll = <count = 4 : i32>"
_INTERLEAVED = f"{_SCALAR}, interleave = <count = 4 : i32>, {_NOT_UNROLLED}"


def vectorize(kernel: Kernel) -> None:
    for addition in nested(kernel.module, "arith.addf"):
        if b.annotation(addition, "accumulates"):
            addition.attributes["fastmath"] = b.fastmath("reassoc,nsz,contract")
            if product := producer(addition.operands[1], "arith.mulf"):
                product.attributes["fastmath"] = b.fastmath("contract")

    innermost = innermost_loops(kernel)
    for loop in nested(kernel.function, "scf.for"):
        advice = _AS_WRITTEN
        if loop in innermost and not innermost[loop].positions:
            advice = _NOT_UNROLLED
        elif loop in innermost and kernel.hints.unroll:
            plain = _UNROLLED if b.annotation(kernel.function, "pattern") is None else _NOT_UNROLLED
            advice = _INTERLEAVED if len(loop.results) else plain
        loop.attributes["loop_annotation"] = ir.Attribute.parse(f"#llvm.loop_annotation<{advice}>")
