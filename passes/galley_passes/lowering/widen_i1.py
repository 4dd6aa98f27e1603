"""Store the sparsifier's `i1` workspace flags as `i8`: lowering a store of `i1` aborts LLVM."""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, after, before, nested


def widen_i1(kernel: Kernel) -> None:
    bit, byte = b.integer(1), b.integer(8)
    for allocation in nested(kernel.module, "memref.alloc", "memref.alloca"):
        buffer = allocation.result
        if buffer.type.element_type != bit:
            continue
        buffer.set_type(ir.MemRefType.get(buffer.type.shape, byte))
        for user in [use.owner.operation for use in buffer.uses]:
            if user.name == "memref.store":
                with before(user):
                    user.operands[0] = b.op("arith.extui", user.operands[0], result=byte)
            elif user.name == "memref.load":
                user.result.set_type(byte)
                with after(user):
                    narrow = b.op("arith.trunci", user.result, result=bit)
                user.result.replace_all_uses_except(narrow, narrow.owner.operation)
