"""PyTorch's tensors as storages, which share their memory.

PyTorch does not check a sparse tensor's indices, so its own converters are never called.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from xxhash import xxh3_64_intdigest

from galley_mlir.errors import TensorError
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.sparse_inputs import read_compressed, read_coordinates
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_DTYPES = frozenset(
    getattr(torch, name)
    for name in "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 "
    "complex64 complex128".split()
)
_COMPRESSED = {torch.sparse_csr: "csr", torch.sparse_csc: "csc"}

_constants: dict[int, tuple[Any, Hashable, Storage]] = {}
"""By id, each sparse constant that lives: a reference to it, its fingerprint, and its storage."""


class Crossed(NamedTuple):
    """A tensor of PyTorch's, and the same as ours."""

    tensor: torch.Tensor
    storage: Storage
    pattern: Hashable = None
    """The fingerprint of a sparse one's indices."""

    def check_unchanged(self) -> None:
        """Raise if the storage's buffers have moved, or no longer hold the checked indices."""
        *indices, values = _arrays(self.tensor, "An argument")
        if self.pattern != _pattern(self.tensor, indices, values):
            raise TensorError(
                "A tensor was resized, or a sparse one's indices were changed, between the forward "
                "and the backward pass. Change it after backward(), or pass a clone."
            )


def crossed(tensor: torch.Tensor, name: str, may_last: bool = True) -> Crossed:
    """A sparse constant is checked and measured once, and again if its contents have changed.

    PyTorch's version counter misses a change through an alias, so that is told by a fingerprint.
    """
    *indices, values = _arrays(tensor, name)
    pattern = _pattern(tensor, indices, values)
    if not indices:
        return Crossed(tensor, dense_storage(values, name=name), pattern)
    if tensor.requires_grad or not may_last:
        return Crossed(tensor, _sparse(tensor, indices, values, name), pattern)
    key, fingerprint = id(tensor), (pattern, _digest(values))
    known = _constants.get(key)
    if known is None or known[1] != fingerprint:
        storage = _sparse(tensor, indices, values, name)
        storage.persistent = True
        forget = _constants.pop  # which outlives this module's names at exit
        known = _constants[key] = (
            weakref.ref(tensor, lambda _: forget(key, None)),
            fingerprint,
            storage,
        )
    return Crossed(tensor, known[2], pattern)


def _sparse(tensor: torch.Tensor, indices: list[Array], values: Array, name: str) -> Storage:
    shape = tuple(tensor.shape)
    if layout := _COMPRESSED.get(tensor.layout):
        return read_compressed(
            layout, shape, indices[0], indices[1], values, name, check_compressed
        )
    return read_coordinates(shape, list(indices[0]), values, name)


def _pattern(tensor: torch.Tensor, indices: list[Array], values: Array) -> Hashable:
    # An empty array has no lasting address.
    places = [(x.size and x.ctypes.data, x.shape, x.dtype) for x in (*indices, values)]
    return tensor.shape, tensor.layout, *places, *map(_digest, indices)


def _digest(array: Array) -> int:
    return xxh3_64_intdigest(np.ascontiguousarray(array).data)


def _arrays(tensor: torch.Tensor, name: str) -> list[Array]:
    """Any index arrays, and then the values."""
    if tensor.device.type != "cpu":
        raise TensorError(
            f"{name} is on the device '{tensor.device}', and galley_mlir runs on the CPU. "
            "Move it there with .cpu()."
        )
    if tensor.dtype not in _DTYPES:
        raise TensorError(f"{name} is {tensor.dtype}, which has no kernels. Use .float().")
    own, layout = tensor.detach(), tensor.layout
    if layout == torch.strided and not tensor.is_nested:
        parts = [own.resolve_conj().resolve_neg()]
    elif layout == torch.sparse_coo and not own.dense_dim():
        parts = [own._indices(), own._values()]
    elif layout == torch.sparse_csr and own.dim() == 2 and not own.dense_dim():
        parts = [own.crow_indices(), own.col_indices(), own.values()]
    elif layout == torch.sparse_csc and own.dim() == 2 and not own.dense_dim():
        parts = [own.ccol_indices(), own.row_indices(), own.values()]
    else:
        raise TensorError(
            f"{name} has the layout {layout} with blocks, batches or dense dimensions. Pass a "
            "dense tensor, a CSR or CSC matrix, or a COO tensor whose dimensions are all sparse."
        )
    try:
        # Unlike `numpy()`, this leaves PyTorch free to resize the tensor, as its optimizers may.
        return [np.from_dlpack(x) for x in parts]
    except (RuntimeError, BufferError) as error:
        raise TensorError(
            f"{name} has no memory of its own ({error}). Use torch.autograd, and not the "
            "transformations of torch.func."
        ) from None
