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
_BYTES = f"vectorize = <width = 32 : i32>, {_NOT_UNROLLED}"
_SEVERAL_TOTALS = f"interleave = <count = 4 : i32>, {_NOT_UNROLLED}"
_INTERLEAVED = f"{_SCALAR}, interleave = <count = 4 : i32>, {_NOT_UNROLLED}"

_COMPARISONS, _MOST_COMPARISONS = ("arith.cmpi", "arith.cmpf"), 8
_COSTLY = ("func.call", "scf.if", "arith.bitcast", "arith.divsi", "arith.remsi")
"""A loop with one of these is not bound by its loads, and would compile slowly if widened."""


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
            advice = _for_dense(kernel, loop)
        elif loop in innermost and kernel.hints.unroll:
            plain = _UNROLLED if b.annotation(kernel.function, "pattern") is None else _NOT_UNROLLED
            advice = _INTERLEAVED if len(loop.results) else plain
        loop.attributes["loop_annotation"] = ir.Attribute.parse(f"#llvm.loop_annotation<{advice}>")


def _for_dense(kernel: Kernel, loop: b.Operation) -> str:
    """The advice for a dense innermost loop. That of a kernel with only one loop is long."""
    if kernel.depth > 1 or kernel.hints.quick:
        return _NOT_UNROLLED
    written = [*loop.results, *(store.operands[0] for store in nested(loop, "memref.store"))]
    is_plain = len(nested(loop, *_COMPARISONS)) <= _MOST_COMPARISONS and not nested(loop, *_COSTLY)
    if is_plain and all(value.type == b.integer(8) for value in written):
        return _BYTES  # or the widest operand sets the lanes, and each few booleans are packed
    is_sum = kernel.sums and len(loop.results) == 1 and b.is_floating(loop.results[0].type)
    return _SEVERAL_TOTALS if is_sum and is_plain else _NOT_UNROLLED
