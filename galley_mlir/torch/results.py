"""Results as PyTorch's tensors, in layouts that follow from the program and not from its plan."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from galley_mlir.driver.late_stages import given
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.errors import TensorError
from galley_mlir.gradients.masks import Mask, narrowest
from galley_mlir.gradients.supports import Supports
from galley_mlir.gradients.writer import ProgramWriter
from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.input import InputProgram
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
    """What the plan is asked for: of the pattern if there is one, and else of the result."""
    pattern: str | None = None
    """The sparse tensor whose entries it has, zeros among them."""


def layout_like(name: str, tensor: Storage) -> ResultLayout:
    """That of the gradient by an input."""
    is_dense = tensor.format.is_dense
    return ResultLayout(dense_format(len(tensor.shape))) if is_dense else ResultLayout(None, name)


def with_layouts(
    program: StagedProgram, inputs: Mapping[str, Storage]
) -> tuple[InputProgram, list[ResultLayout]]:
    """The results' layouts, and the program with each pattern that is no input's as an output.

    A sparse result keeps the zeros within its pattern, since a later gradient is taken there too.
    """
    whole, known, layouts = program.program, Supports(given(inputs)), []
    known.learn(whole.statements)
    writer, patterns = ProgramWriter(whole, inputs), []
    for statement in whole.statements:
        writer.add(statement)
    for _, name, format in program.outputs:
        shape = known.shapes[name]
        masks = [x for x in known[name].masks_of(0, or_nan=True) if len(x.along) == len(shape)]
        mask = narrowest([x for x in masks if _input_of(x, inputs)] or masks)
        if mask is None or not shape or (format is not None and format.is_dense):
            is_dense = format is None and math.prod(shape) <= _MOST_DENSE
            layouts.append(ResultLayout(dense_format(len(shape)) if is_dense else format))
        elif format is None and (source := _input_of(mask, inputs)):
            layouts.append(ResultLayout(None, source))
        else:
            indices = writer.read(name).indices
            places = writer.define("(pattern)", mask.at(indices).written(writer), indices)
            patterns.append(places.name)
            sparse = CSR if len(shape) == 2 else sparse_format(shape, 0)
            layouts.append(ResultLayout(format or sparse, places.name))
    statements: Any = tuple(writer.listed(writer.block))
    return replace(whole, statements=statements, outputs=(*whole.outputs, *patterns)), layouts


def _input_of(mask: Mask, inputs: Mapping[str, Storage]) -> str | None:
    """The sparse input whose entries are just the mask's."""
    places = mask.pattern
    if not isinstance(places.action, StoredPlaces) or mask.along != tuple(range(len(mask.along))):
        return None
    (name,) = places.names
    return name if name in inputs and not inputs[name].format.is_dense else None


def to_torch(
    result: Storage,
    layout: ResultLayout,
    tensors: Mapping[str, Storage],
    theirs: Mapping[str, Crossed],
) -> torch.Tensor:
    """It shares the result's values."""
    result = result.fetched()
    if layout.pattern is not None:
        pattern, like = tensors[layout.pattern].fetched(), theirs.get(layout.pattern)
        pattern = pattern.layout(layout.format or pattern.format)
        if result.fill == 0 or result.format.is_dense:
            as_coo = layout.format is not None and format_name(layout.format) == "coo"
            return _sparse(pattern, _values_at(result, pattern), like and like.tensor, as_coo)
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
