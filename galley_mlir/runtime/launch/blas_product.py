"""Hands an all-dense matrix product to NumPy's BLAS."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.precision import MOST_NARROW_TERMS, wider
from galley_mlir.runtime.blas_threads import BlasThreads
from galley_mlir.runtime.launch import spare
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS, Array
from galley_mlir.threadsafe import kept_property

_BLOCK_WORK = 2**32
"""Multiplications in one call of BLAS, between which an interrupt gets through."""

_THREAD_WORK = 2**25
"""Multiplications that pay for one more of BLAS's threads, which wait badly on a busy machine."""

_INNER_BLOCK = 2**13
_SMALL_PRODUCT = 2**12
"""BLAS cuts the inner dimension of a larger result into a few hundred terms at a time by itself."""

_BLOCKS_ENTRIES = 2**16
"""How many entries the products of the blocks may have, of those that are made in one call."""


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
        first = next(x for x in query.indices if not all(x in side for side in self.sides))
        self.is_swapped = first not in self.sides[0]
        """Whether the second operand stands on the left, so that the result is in index order."""
        left, right = self.sides = self.sides[:: -1 if self.is_swapped else 1]
        self.batch = [i for i in query.indices if i in left and i in right]
        self.rows = [i for i in query.indices if i not in right]
        self.columns = [i for i in query.indices if i not in left]
        self.inner = [i for i in left if i not in query.indices]
        self.views = self._view(0, self.rows, self.inner), self._view(1, self.inner, self.columns)
        indices = self.batch + self.rows + self.columns
        self.size, self.what = _size(indices), tensor_called(query.name)
        self.threads = max(min(threads, self.size * _size(self.inner) // _THREAD_WORK), 1)
        self.shape = tuple(index.extent for index in query.indices)
        self.format = Format((DENSE,) * len(indices), tuple(map(query.indices.index, indices)))
        self.levels = tuple(Level(index.extent) for index in indices)

    @kept_property
    def _kernel(self) -> DenseLaunch:
        return DenseLaunch(self.query, self.threads, self.given_sparse)

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        copies = sum(tensor.values.nbytes for tensor in tensors if len(tensor.shape) > 2)
        budget.require(self.size * tensors[0].dtype.itemsize + copies, self.what)
        sides = tensors[::-1] if self.is_swapped else tensors
        left, right = (
            dense_array(tensor).transpose(axes).reshape(shape)
            for tensor, (axes, shape) in zip(sides, self.views, strict=True)
        )
        product = spare.empty((len(left), left.shape[1], right.shape[2]), left.dtype)
        block = max(_BLOCK_WORK // right.size, 64)
        with BlasThreads(self.threads), np.errstate(all="ignore"):
            for start in range(0, left.shape[1], block):
                rows = slice(start, start + block)
                _multiply(left[:, rows], right, product[:, rows], budget, self.query.name)
        if any(tensor.given_sparse for tensor in tensors) and np.isnan(product.max()):
            # BLAS does not know that an unstored zero annihilates NaN and infinity.
            del product
            return self._kernel.run(tensors, budget)
        values, fill = product.reshape(-1), ZEROS[product.dtype]
        return Storage(self.shape, self.format, self.levels, values, fill, self.given_sparse)

    def _view(
        self, side: int, rows: list[Index], columns: list[Index]
    ) -> tuple[list[int], tuple[int, ...]]:
        """The order of axes and the shape under which an operand is a batch of matrices."""
        axes = [self.sides[side].index(index) for index in self.batch + rows + columns]
        return axes, (_size(self.batch), _size(rows), _size(columns))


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
