"""Prepare innermost loops for the host's vector instructions, which LLVM then selects.

A floating-point sum may be reordered, and may fuse with the product that feeds it. Nothing else
gets a fast-math flag, so NaN and infinity keep their meaning.
"""

from __future__ import annotations

from mlir import ir

from galley_passes import builder as b
from galley_passes.description import annotation
from galley_passes.kernel import Kernel, nested, producer
from galley_passes.scopes import scopes


def vectorize(kernel: Kernel) -> None:
    for addition in nested(kernel.module, "arith.addf"):
        if annotation(addition, "accumulates", False):
            addition.attributes["fastmath"] = ir.Attribute.parse(
                "#arith.fastmath<reassoc,nsz,contract>"
            )
            product = producer(addition.operands[1])
            if product is not None and product.name == "arith.mulf":
                product.attributes["fastmath"] = ir.Attribute.parse("#arith.fastmath<contract>")
    import os

    innermost = [scope.loop_operation for scope in scopes(kernel, kernel.depth - 1)]
    for loop in nested(kernel.function, "scf.for"):
        if loop in innermost:
            if os.environ.get("HINT"):
                _hint(loop, os.environ["HINT"])
        else:
            _hint(loop, "vectorize = <disable = true>, unroll = <disable = true>")


def _hint(loop: b.Operation, hints: str) -> None:
    loop.attributes["loop_annotation"] = ir.Attribute.parse(f"#llvm.loop_annotation<{hints}>")
