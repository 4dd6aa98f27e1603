"""Runs a kernel whose sparse result upstream's own code allocates, for `passes="stock"`."""

from __future__ import annotations

import ctypes
import weakref

import numpy as np

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.operator import DType
from galley_mlir.runtime.launch import workspaces
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_free = ctypes.CDLL(None).free
_free.argtypes, _free.restype = [ctypes.c_void_p], None


class StockLaunch(Launch):
    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        head, words, operands = self.bind(tensors, budget)
        result = self.query.form.result
        exported = np.zeros((2 * len(result.levels) + 1, 2), np.int64)
        words[self.word("result.exported")] = address(exported)
        index_dtype = workspaces.integer(result.index_width)
        dtypes = [index_dtype] * 2 * sum(kind != DENSE for kind in result.levels) + [result.dtype]
        buffers: list[Array] = []

        def adopt(*_: int) -> bool:
            """On the kernel's own thread, so that a cancelled kernel's buffers are freed too."""
            for (pointer, length), dtype in zip(exported.tolist(), dtypes, strict=False):
                buffers.append(_adopt(pointer, length, dtype))
            return True

        if self.long:
            frame, cuts = (head, words, operands), (0, self.extents[0])
            self.run_slices(frame, cuts, self.layout, after=adopt)
        else:
            adopt(self.call(head, words, self.layout))

        parts = iter(buffers)
        levels = tuple(
            Level(self.extents[loop], *(next(parts) for _ in range(2 * (kind != DENSE))))
            for loop, kind in zip(result.loops, result.levels, strict=True)
        )
        storage = Storage(
            self.shape, self.format, levels, next(parts), self.fill, self.given_sparse
        )
        budget.require(storage.nbytes if budget.tallies else 0, self.what)
        return storage


def _adopt(pointer: int, length: int, dtype: DType) -> Array:
    """An array over memory from `malloc`, which is freed with the last view of it."""
    memory = (ctypes.c_char * (length * dtype.itemsize)).from_address(pointer)
    weakref.finalize(memory, _free, pointer).atexit = False
    return np.frombuffer(memoryview(memory), dtype)
