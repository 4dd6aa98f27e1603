"""Store the sparsifier's `i1` workspace flags as `i8`: lowering a store of `i1` aborts LLVM.

before: filled = alloc(n, i1); filled[k] = flag
after:  filled = alloc(n, i8); filled[k] = zero_extend(flag)
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import after, before, nested, uses
from galley_passes.support.kernel import Kernel


def widen_i1(kernel: Kernel) -> None:
    bit, byte = b.integer(1), b.integer(8)
    for allocation in nested(kernel.module, "memref.alloc", "memref.alloca"):
        buffer = allocation.result
        if buffer.type.element_type != bit:
            continue
        buffer.set_type(ir.MemRefType.get(buffer.type.shape, byte))
        for user, _ in uses(buffer):
            if user.name == "memref.store":
                with before(user):
                    user.operands[0] = b.resize(user.operands[0], 8)
            elif user.name == "memref.load":
                user.result.set_type(byte)
                with after(user):
                    narrow = b.op("arith.trunci", user.result, result=bit)
                user.result.replace_all_uses_except(narrow, narrow.owner.operation)
