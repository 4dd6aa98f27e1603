"""Prepare innermost loops for the host's vector instructions, which LLVM then selects.

A floating-point sum may be reordered, and may fuse with the product that feeds it. Nothing else
gets a fast-math flag, so NaN and infinity keep their meaning.

A loop over a sparse fiber stays scalar, since a vector gather is no faster than its loads one by
one. A sum along long fibers gets several accumulators instead.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import Kernel, nested, producer
from galley_passes.support.scopes import scopes

_AS_WRITTEN = (
    "vectorize = <disable = true>, interleave = <count = 1 : i32>, unroll = <disable = true>"
)
_UNROLLED = (
    "vectorize = <width = 1 : i32>, interleave = <count = 1 : i32>, unroll = <count = 4 : i32>"
)
_INTERLEAVED = (
    "vectorize = <width = 1 : i32>, interleave = <count = 4 : i32>, unroll = <disable = true>"
)
_VECTORIZED = "unroll = <disable = true>"


def vectorize(kernel: Kernel) -> None:
    for addition in nested(kernel.module, "arith.addf"):
        if annotation(addition, "accumulates", False):
            addition.attributes["fastmath"] = ir.Attribute.parse(
                "#arith.fastmath<reassoc,nsz,contract>"
            )
            product = producer(addition.operands[1])
            if product is not None and product.name == "arith.mulf":
                product.attributes["fastmath"] = ir.Attribute.parse("#arith.fastmath<contract>")

    innermost = {scope.loop_operation: scope for scope in scopes(kernel, kernel.depth - 1)}
    for loop in nested(kernel.function, "scf.for"):
        scope = innermost.get(loop)
        if scope is not None and not scope.positions:
            _hint(loop, _VECTORIZED)
        elif scope is not None and kernel.hints.unroll:
            _hint(loop, _INTERLEAVED if len(loop.results) else _UNROLLED)
        else:
            _hint(loop, _AS_WRITTEN)


def _hint(loop: b.Operation, hints: str) -> None:
    loop.attributes["loop_annotation"] = ir.Attribute.parse(f"#llvm.loop_annotation<{hints}>")
