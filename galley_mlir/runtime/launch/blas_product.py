"""Hands an all-dense matrix product to NumPy's BLAS."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import MOST_NARROW_TERMS, wider
from galley_mlir.runtime.launch import spare
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import ProcessLock, kept_property

_BLOCK_WORK = 2**32
"""Multiplications in one call of BLAS, between which an interrupt gets through."""

_INNER_BLOCK = 2**13
_SMALL_PRODUCT = 2**12
"""BLAS cuts the inner dimension of a larger result into a few hundred terms at a time by itself."""

_BLOCKS_ENTRIES = 2**16
"""How many entries the products of the blocks may have, of those that are made in one call."""

_turn = ProcessLock()
"""BLAS has one thread count for the process, so products take turns at setting it."""


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class BlasLaunch:
    """A batch of matrix products, `[batch, rows, inner]` times `[batch, inner, columns]`."""

    shares = 1

    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        self.query, self.threads, self.given_sparse = query, threads, given_sparse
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
        return DenseLaunch(self.query, self.threads, self.given_sparse)

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        indices = self.batch + self.rows + self.columns
        size = _size(indices) * tensors[0].dtype.itemsize
        copies = sum(tensor.values.nbytes for tensor in tensors if len(tensor.shape) > 2)
        budget.require(size + copies, tensor_called(self.query.name))
        left = self._matrices(0, tensors[0], self.rows, self.inner)
        right = self._matrices(1, tensors[1], self.inner, self.columns)
        product = spare.empty((len(left), left.shape[1], right.shape[2]), left.dtype)
        block = max(_BLOCK_WORK // right.size, 64)
        with _turn, _controller().limit(limits=self.threads), np.errstate(all="ignore"):
            for start in range(0, left.shape[1], block):
                rows = slice(start, start + block)
                _multiply(left[:, rows], right, product[:, rows], budget, self.query.name)
        if any(tensor.given_sparse for tensor in tensors) and np.isnan(product.max()):
            # BLAS does not know that an unstored zero annihilates NaN and infinity.
            del product
            return self._kernel.run(tensors, budget)
        stored = dense_storage(
            product.reshape([index.extent for index in indices]), None, self.given_sparse
        )
        order = tuple(self.query.indices.index(indices[d]) for d in stored.format.order)
        shape = tuple(index.extent for index in self.query.indices)
        format = stored.format._replace(order=order)
        return Storage(shape, format, stored.levels, stored.values, stored.fill, self.given_sparse)

    def _matrices(
        self, side: int, tensor: Storage, rows: list[Index], columns: list[Index]
    ) -> Array:
        axes = [self.sides[side].index(index) for index in self.batch + rows + columns]
        shape = (_size(self.batch), _size(rows), _size(columns))
        return dense_array(tensor).transpose(axes).reshape(shape)


def _multiply(left: Array, right: Array, out: Array, budget: Budget, name: str) -> None:
    """`out = left @ right`. A long float32 product goes in blocks, which are added in float64."""
    wide, inner = wider(out.dtype), right.shape[1]
    block = _INNER_BLOCK if out[0].size >= _SMALL_PRODUCT else 2 * MOST_NARROW_TERMS
    if wide == out.dtype or inner <= block:
        np.matmul(left, right, out=out)
        return
    together = max(_BLOCKS_ENTRIES // out.size, 1)
    budget.require(out.nbytes * (5 + min(together, inner // block)), tensor_called(name))
    whole = inner - inner % block
    total = np.matmul(left[..., whole:], right[:, whole:]).astype(wide)
    for start in range(0, whole, together * block):
        span = slice(start, min(start + together * block, whole))
        lefts = left[..., span].reshape(*left.shape[:2], -1, block).swapaxes(1, 2)
        rights = right[:, span].reshape(len(right), -1, block, right.shape[2])
        products = np.matmul(lefts, rights)
        total += products.sum(axis=1, dtype=wide) if together > 1 else products[:, 0]
    out[...] = total


def _size(indices: list[Index]) -> int:
    return math.prod(index.extent for index in indices)
