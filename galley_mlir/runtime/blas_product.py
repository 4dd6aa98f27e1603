"""Hands an all-dense matrix product to NumPy's BLAS."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.dense_result import DenseLaunch
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import ProcessLock, kept_property

_BLOCK_WORK = 2**32
"""Multiplications in one call of BLAS, between which an interrupt gets through."""

_turn = ProcessLock()
"""BLAS has one thread count for the process, so products take turns at setting it."""


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class BlasLaunch:
    def __init__(self, query: PhysicalQuery, threads: int, hollow: bool) -> None:
        self.query, self.threads, self.hollow = query, threads, hollow
        self.sides = [
            [
                query.loops[operand.loops[source.layout.order.index(d)]]
                for d in range(len(operand.loops))
            ]
            for operand, source in zip(query.form.operands, query.sources, strict=True)
        ]
        left, right = self.sides
        self.batch = [i for i in query.indices if i in left and i in right]
        self.rows = [i for i in query.indices if i not in right]
        self.columns = [i for i in query.indices if i not in left]
        self.inner = [i for i in left if i not in query.indices]

    @kept_property
    def _kernel(self) -> DenseLaunch:
        return DenseLaunch(self.query, self.threads, self.hollow)

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        indices = self.batch + self.rows + self.columns
        size = _size(indices) * tensors[0].dtype.itemsize
        copies = sum(tensor.values.nbytes for tensor in tensors if len(tensor.shape) > 2)
        budget.require(size + copies, tensor_called(self.query.name))
        left = self._matrices(0, tensors[0], self.rows, self.inner)
        right = self._matrices(1, tensors[1], self.inner, self.columns)
        product = np.empty((len(left), left.shape[1], right.shape[2]), left.dtype)
        block = max(_BLOCK_WORK // right.size, 64)
        with _turn, _controller().limit(limits=self.threads), np.errstate(all="ignore"):
            for start in range(0, left.shape[1], block):
                rows = slice(start, start + block)
                np.matmul(left[:, rows], right, out=product[:, rows])
        if any(tensor.hollow for tensor in tensors) and np.isnan(product.max()):
            # BLAS does not know that an unstored zero annihilates NaN and infinity.
            del product
            return self._kernel.run(tensors, budget)
        stored = dense_storage(
            product.reshape([index.extent for index in indices]), None, self.hollow
        )
        order = tuple(self.query.indices.index(indices[d]) for d in stored.format.order)
        shape = tuple(index.extent for index in self.query.indices)
        format = stored.format._replace(order=order)
        return Storage(shape, format, stored.levels, stored.values, stored.fill, self.hollow)

    def _matrices(
        self, side: int, tensor: Storage, rows: list[Index], columns: list[Index]
    ) -> Array:
        axes = [self.sides[side].index(index) for index in self.batch + rows + columns]
        shape = (_size(self.batch), _size(rows), _size(columns))
        return dense_array(tensor).transpose(axes).reshape(shape)


def _size(indices: list[Index]) -> int:
    return math.prod(index.extent for index in indices)
