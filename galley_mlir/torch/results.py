"""Results as PyTorch's tensors, in layouts that follow from the program and not from its plan."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from galley_mlir.driver.late_stages import given
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.errors import TensorError
from galley_mlir.gradients.supports import Supports
from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.rearrangements import Gather, StoredPlaces
from galley_mlir.storage import export
from galley_mlir.storage.assemble import dense_array, dense_storage, entries
from galley_mlir.storage.formats import CSC, CSR, format_name, sparse_format
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.torch.reading import Crossed

_MOST_DENSE = 2**28
"""A result of more cells is sparse if its plan stores it so."""


class ResultLayout(NamedTuple):
    """How a result is handed over."""

    format: Format | None
    """What the plan is asked for."""
    pattern: str | None = None
    """The sparse input whose entries it has, zeros among them."""


def layout_like(name: str, tensor: Storage) -> ResultLayout:
    """That of the gradient by an input."""
    is_dense = tensor.format.is_dense
    return ResultLayout(dense_format(len(tensor.shape))) if is_dense else ResultLayout(None, name)


def layouts_of_results(program: StagedProgram, inputs: Mapping[str, Storage]) -> list[ResultLayout]:
    known, layouts = Supports(given(inputs)), []
    known.learn(program.program.statements)
    for _, name, format in program.outputs:
        shape = known.shapes[name]
        masks = [x for x in known[name].masks_of(0, or_nan=True) if len(x.along) == len(shape)]
        patterns = sorted(
            x.pattern.names[0]
            for x in masks
            if isinstance(x.pattern.action, StoredPlaces) and x.along == tuple(range(len(shape)))
            if x.pattern.names[0] in inputs and not inputs[x.pattern.names[0]].format.is_dense
        )
        if format is not None or (math.prod(shape) > _MOST_DENSE and not masks):
            layouts.append(ResultLayout(format))
        elif patterns:
            layouts.append(ResultLayout(None, patterns[0]))
        else:
            rank = len(shape)
            sparse = CSR if rank == 2 else sparse_format(shape, 0)
            layouts.append(ResultLayout(sparse if masks else dense_format(rank)))
    return layouts


def to_torch(
    result: Storage,
    layout: ResultLayout,
    inputs: Mapping[str, Storage],
    theirs: Mapping[str, Crossed],
) -> torch.Tensor:
    """It shares the result's values."""
    result = result.fetched()
    if layout.pattern is not None:
        pattern, like = inputs[layout.pattern].fetched(), theirs.get(layout.pattern)
        if result.fill == 0 or result.format.is_dense:
            return _sparse(pattern, _values_at(result, pattern), like and like.tensor)
    wanted = layout.format or (
        result.format if result.fill == 0 else dense_format(len(result.shape))
    )
    result = result.layout(wanted)
    if wanted.is_dense:
        return _shared(dense_array(result))
    if result.fill != 0:
        raise TensorError(
            f"PyTorch's unstored entries are zero, but this result's are {result.fill}. "
            "Leave the option format out, or mask the result."
        )
    return _sparse(result, result.values, None, format_name(wanted) == "coo")


def _values_at(result: Storage, pattern: Storage) -> Array:
    """The result's values at the pattern's entries, of which it may have left out the zeros."""
    if not result.format.is_dense and result.stored == pattern.stored:
        same = result.layout(pattern.format)
        pairs = zip(same.buffers(), pattern.buffers(), strict=True)
        if all(x is y or x is same.values or np.array_equal(x, y) for x, y in pairs):
            return same.values
    keys = [*map(dense_storage, entries(pattern)[0])]
    at_entries = Gather(((0,),) * len(keys), (pattern.stored,))
    return export.to_numpy(rearrange(at_entries, [result, *keys]), copy=True)


def _sparse(
    pattern: Storage, values: Array, like: torch.Tensor | None, as_coo: bool = False
) -> torch.Tensor:
    """The tensor with these values at the pattern's entries. Its indices are its own."""
    as_coo = as_coo or (like is not None and like.layout == torch.sparse_coo)
    settings: dict[str, Any] = {"size": pattern.shape, "check_invariants": False}
    if pattern.format in (CSR, CSC) and not as_coo:
        make = torch.sparse_csr_tensor if pattern.format == CSR else torch.sparse_csc_tensor
        _, *indices = pattern.levels[1]
        dtype = np.int64 if like is None else indices[0].dtype
        return make(*(_shared(x.astype(dtype)) for x in indices), _shared(values), **settings)
    coords = _shared(np.array(entries(pattern)[0], np.int64))
    is_sorted = pattern.format.order == tuple(range(len(pattern.shape)))
    tensor = torch.sparse_coo_tensor(coords, _shared(values), is_coalesced=is_sorted, **settings)
    return tensor.coalesce()


def _shared(array: Array) -> torch.Tensor:
    return torch.from_numpy(array if array.flags.writeable else array.copy())
