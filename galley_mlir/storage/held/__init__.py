"""Tensors cut into blocks that Dask holds or can make. This package's modules import Dask."""

from __future__ import annotations

from collections.abc import Sequence

from galley_mlir.ir.rearrangements import Action
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage


def is_held(tensor: Storage) -> bool:
    """Whether Dask holds the tensor, which is told without importing Dask."""
    return type(tensor) is not Storage and hasattr(tensor, "censuses")


def where_it_lies(tensor: Storage) -> Storage:
    """The tensor, or its blocks if it is kept as a formula of tensors that Dask holds."""
    return tensor.where_it_lies() if hasattr(tensor, "where_it_lies") else tensor


def rearrange_anywhere(action: Action, sources: Sequence[Storage]) -> Storage:
    """Rearrange on Dask's workers if they hold any of the sources, and else in this process."""
    for source in sources:
        if is_held(source):
            from galley_mlir.storage.held.actions import rearrange_held

            return rearrange_held(action, list(map(where_it_lies, sources)))
    return rearrange(action, sources)
