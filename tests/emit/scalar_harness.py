"""Compiles many scalar functions into one module, and maps each over arrays."""

import ctypes
from typing import NamedTuple

import numpy as np
from mlir import ir
from mlir.execution_engine import ExecutionEngine
from mlir.passmanager import PassManager

from galley_mlir.emit.scalars.types import element_type
from galley_passes.support import builder as b

LOWERING = (
    "builtin.module(convert-scf-to-cf,convert-complex-to-standard,convert-math-to-llvm,"
    "convert-math-to-libm,convert-complex-to-llvm,arith-expand,convert-arith-to-llvm,"
    "finalize-memref-to-llvm,convert-func-to-llvm{use-bare-ptr-memref-call-conv},"
    "convert-cf-to-llvm,reconcile-unrealized-casts)"
)


class Case(NamedTuple):
    emit: object
    arrays: list
    dtype: np.dtype


def _define(name, case):
    size = len(case.arrays[0])
    dtypes = [case.dtype, *(array.dtype for array in case.arrays)]

    def body(out, *buffers):
        def step(k):
            b.store(case.emit([b.load(buffer, k) for buffer in buffers]), out, k)

        b.loop(b.index(0), b.index(size), step)

    b.function(name, [ir.MemRefType.get([size], element_type(t)) for t in dtypes], [], body)


def run_cases(cases, opt_level=0):
    with ir.Context(), ir.Location.unknown():
        module = ir.Module.create()
        with ir.InsertionPoint(module.body):
            for number, case in enumerate(cases):
                _define(f"case{number}", case)
        module.operation.verify()
        PassManager.parse(LOWERING).run(module.operation)
        engine = ExecutionEngine(module, opt_level=opt_level)
    results = []
    for number, case in enumerate(cases):
        results.append(np.empty(len(case.arrays[0]), case.dtype))
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (results[-1], *case.arrays)]
        packed = (ctypes.c_void_p * len(pointers))(*map(ctypes.addressof, pointers))
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.raw_lookup(f"case{number}"))(packed)
    return results
