"""Runs a kernel whose sparse result upstream's own code allocates, for `passes="stock"`."""

from __future__ import annotations

import ctypes
import weakref

import numpy as np

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.operator import DType
from galley_mlir.runtime import workspaces
from galley_mlir.runtime.frames import address
from galley_mlir.runtime.launch import Launch
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_free = ctypes.CDLL(None).free
_free.argtypes, _free.restype = [ctypes.c_void_p], None


class StockLaunch(Launch):
    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        head, words, _operands = self.bind(tensors, budget)
        result = self.query.form.result
        exported = np.zeros(4 * len(result.levels) + 2, np.int64)
        words[self.word("result.exported")] = address(exported)
        self.call(head, words, self.layout)

        parts = iter(exported.reshape(-1, 2).tolist())
        index_dtype = workspaces.integer(result.index_width)
        levels = tuple(
            Level(
                self.extents[loop],
                *(_adopt(*next(parts), index_dtype) for _ in range(2 * (kind != DENSE))),
            )
            for loop, kind in zip(result.loops, result.levels, strict=True)
        )
        values = _adopt(*next(parts), result.dtype)
        return Storage(self.shape, self.format, levels, values, self.fill, self.hollow)


def _adopt(pointer: int, length: int, dtype: DType) -> Array:
    """An array over memory from `malloc`, which is freed with the last view of it."""
    memory = (ctypes.c_char * (length * dtype.itemsize)).from_address(pointer)
    weakref.finalize(memory, _free, pointer).atexit = False
    return np.frombuffer(memory, dtype)
