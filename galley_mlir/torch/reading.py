"""PyTorch's tensors as storages, which share their memory.

PyTorch does not check a sparse tensor's indices, so its own converters are never called.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Sequence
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

_constants: dict[int, tuple[Any, _Print, Storage]] = {}
"""By id, each sparse constant that lives: a reference to it, its fingerprint, and its storage."""


class _Print(NamedTuple):
    """A fingerprint: where a tensor's buffers lie, and the digests of some of them.

    PyTorch's version counter would miss a change through an alias.
    """

    places: Hashable
    digests: Sequence[tuple[Array, int]]

    def fits(self, tensor: torch.Tensor) -> bool:
        """An array is read only if its memory is still the tensor's."""
        return self.places == _places(tensor) and all(_digest(x) == y for x, y in self.digests)


class Crossed(NamedTuple):
    """A tensor of PyTorch's, and the same as ours."""

    tensor: torch.Tensor
    storage: Storage
    pattern: _Print
    """With the digests of a sparse one's indices."""

    def check_unchanged(self) -> None:
        """Raise if the storage's buffers have moved, or no longer hold the checked indices."""
        if not self.pattern.fits(self.tensor):
            raise TensorError(
                "A tensor was resized, or a sparse one's indices were changed, between the forward "
                "and the backward pass. Change it after backward(), or pass a clone."
            )


def crossed(tensor: torch.Tensor, name: str, may_last: bool = True) -> Crossed:
    """A sparse constant is checked and measured once, and again if its contents have changed."""
    key, is_constant = id(tensor), may_last and not tensor.requires_grad
    if is_constant and (known := _constants.get(key)) and known[1].fits(tensor):
        return Crossed(tensor, known[2], known[1]._replace(digests=known[1].digests[:-1]))
    *indices, values = _arrays(tensor, name)
    pattern = _Print(_places(tensor), [(x, _digest(x)) for x in indices])
    if not indices:
        return Crossed(tensor, dense_storage(values, name=name), pattern)
    storage = _sparse(tensor, indices, values, name)
    if is_constant:
        storage.persistent = True
        whole = pattern._replace(digests=[*pattern.digests, (values, _digest(values))])
        forget = _constants.pop  # which outlives this module's names at exit
        _constants[key] = weakref.ref(tensor, lambda _: forget(key, None)), whole, storage
    return Crossed(tensor, storage, pattern)


def _sparse(tensor: torch.Tensor, indices: list[Array], values: Array, name: str) -> Storage:
    shape = tuple(tensor.shape)
    if layout := _COMPRESSED.get(tensor.layout):
        return read_compressed(
            layout, shape, indices[0], indices[1], values, name, check_compressed
        )
    return read_coordinates(shape, list(indices[0]), values, name)


def _places(tensor: torch.Tensor) -> Hashable:
    parts = _parts(tensor.detach() if tensor.layout != torch.strided else tensor)
    return tensor.shape, *[(x.data_ptr(), x.shape, x.stride(), x.dtype) for x in parts]


def _parts(tensor: torch.Tensor) -> list[torch.Tensor]:
    """Any indices, and then the values."""
    if (layout := tensor.layout) == torch.sparse_csr:
        return [tensor.crow_indices(), tensor.col_indices(), tensor.values()]
    if layout == torch.sparse_csc:
        return [tensor.ccol_indices(), tensor.row_indices(), tensor.values()]
    return [tensor._indices(), tensor._values()] if layout == torch.sparse_coo else [tensor]


def _digest(array: Array) -> int:
    return xxh3_64_intdigest(np.ascontiguousarray(array).data)


def _arrays(tensor: torch.Tensor, name: str) -> list[Array]:
    """Its parts as arrays, if it is of a kind that can be read."""
    if tensor.device.type != "cpu":
        raise TensorError(
            f"{name} is on the device '{tensor.device}', and galley_mlir runs on the CPU. "
            "Move it there with .cpu()."
        )
    if tensor.dtype not in _DTYPES:
        raise TensorError(f"{name} is {tensor.dtype}, which has no kernels. Use .float().")
    own, layout = tensor.detach(), tensor.layout
    is_matrix = layout in _COMPRESSED and own.dim() == 2
    if layout == torch.strided and not tensor.is_nested:
        parts = [own.resolve_conj().resolve_neg()]
    elif (is_matrix or layout == torch.sparse_coo) and not own.dense_dim():
        parts = _parts(own)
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
