"""Tensors cut into blocks that Dask holds or can make. This package's modules import Dask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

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


def forgetting_its_past(tensor: Storage) -> Storage:
    """A tensor that a cluster holds, cut loose from the tasks that made it. Any other as it is."""
    if not is_held(tensor) or getattr(tensor, "client", None) is None:
        return tensor
    from galley_mlir.storage.held.lineage import without_lineage

    return without_lineage(cast("Any", tensor))
