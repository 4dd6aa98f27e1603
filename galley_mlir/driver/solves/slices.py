"""Forms a matrix a slice at a time, along a batch or along its rows.

Slices of one length share a program, which reads the same slices of the matrix's operands.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.expected import expect_entries
from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves.system import FORMED, System
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Aggregate,
    Expr,
    Index,
    IndexValue,
    accesses,
    children,
    ordered_indices,
    rename_indices,
    rewrite,
    with_children,
)
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.rearrangements import Select, Stride
from galley_mlir.logical.analysis.terms import names_read
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.selection import rearrange_within
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.rearrange import transposed
from galley_mlir.storage.storage import Storage

SLICE_ENTRIES = 2**19
"""A slice has about so many cells, which the cache holds until they are solved."""

_FIRST = "(first of the slice)"


class Slicing(NamedTuple):
    """How the slices along one index are formed."""

    shared: InputProgram | None
    """Stores what is the same for all."""
    formula: Expr
    cuts: Mapping[str, tuple[str, int]]
    """For each name of a slice, the tensor and the dimension that are cut."""


def slice_length(system: System, along: Index, limit: int | None) -> int:
    cells = math.prod(x.extent for x in system.matrix_indices if x != along)
    room = SLICE_ENTRIES if limit is None else limit // (8 * system.dtype.itemsize)
    return min(max(min(room, SLICE_ENTRIES) // cells, 1), along.extent)


@lru_cache(maxsize=256)
def slicing(system: System, along: Index) -> Slicing:
    shared: list[Query] = []
    cuts: dict[str, tuple[str, int]] = {}

    def cut(node: Expr) -> Expr:
        if isinstance(node, Aggregate) and node.free <= {*system.matrix_indices} - {along}:
            shared.append(Query(f"(shared {len(shared)})", ordered_indices(node), node))
            return Access(shared[-1].name, shared[-1].indices, node.dtype)
        if isinstance(node, Access) and along in node.indices:
            dimension = node.indices.index(along)
            cuts[name := f"{node.name}[{':,' * dimension}slice]"] = node.name, dimension
            return replace(node, name=name)
        return with_children(node, tuple(map(cut, children(node))))

    def shift(node: Expr) -> Expr:
        is_along = node == IndexValue(along)
        return apply(ADD, node, Access(_FIRST, (), INDEX_DTYPE)) if is_along else node

    formula = cut(system.opened(system.statement.matrix, lambda x: along in x.indices))
    whole = [cuts[name][0] if name in cuts else name for name in names_read(formula)]
    return Slicing(system.program_for(whole, *shared), rewrite(formula, shift), cuts)


@lru_cache(maxsize=256)
def slice_program(system: System, along: Index, length: int) -> InputProgram:
    short = Index(along.name, length)
    indices = tuple(short if x == along else x for x in system.matrix_indices)
    formula = rename_indices(slicing(system, along).formula, {along: short})
    return InputProgram((Query(FORMED, indices, formula),), (FORMED,))


def formed_slices(
    system: System, along: Index, length: int, tensors: Mapping[str, Storage], runner: Runner
) -> Iterator[tuple[slice, Storage]]:
    """Each range of the index, with that slice of the matrix. Only the first one is reported."""
    budget, (access, program) = runner.context.budget, system.matrix
    if program is None:  # a stored matrix needs no kernel
        dimension = access.indices.index(along)
        order = [*map(access.indices.index, system.matrix_indices)]
        whole = _led_by(tensors[access.name].fetched(), dimension, budget)
        for part in _ranges(along, length):
            yield part, transposed(_cut(whole, dimension, part, budget), order)
        return
    shared, formula, cuts = slicing(system, along)
    known = {**tensors, **(runner.run_program(shared, tensors) if shared else {})}
    wholes = {name: _led_by(known[x], dimension, budget) for name, (x, dimension) in cuts.items()}
    same = {x.name: known[x.name] for x in accesses(formula) if x.name in known}
    for part in _ranges(along, length):
        inputs = same | {name: _cut(wholes[name], cuts[name][1], part, budget) for name in cuts}
        inputs[_FIRST] = as_storage(np.int64(part.start))
        program = slice_program(system, along, part.stop - part.start)
        yield part, runner.run_program(program, inputs)[FORMED].fetched()
        runner = replace(runner, reports=None)


def forecast_slice(
    system: System, along: Index, length: int, known: Mapping[str, Any], runner: Runner
) -> Any:
    """What the first slice is expected to be like."""
    shared, _, cuts = slicing(system, along)
    inputs: dict[str, Any] = {**known, **(runner.run_program(shared, known) if shared else {})}
    inputs[_FIRST] = as_storage(np.int64(0))
    for name, (source, dimension) in cuts.items():
        whole = inputs[source]
        shape = _shortened(whole.shape, dimension, length)
        count = math.prod(shape) if whole.format.is_dense else whole.nnz * length // along.extent
        inputs[name] = expect_entries(shape, whole.dtype, whole.fill, count)
    return runner.run_program(slice_program(system, along, length), inputs)[FORMED]


def _ranges(along: Index, length: int) -> list[slice]:
    return [slice(x, min(x + length, along.extent)) for x in range(0, along.extent, length)]


def _cut(whole: Storage, dimension: int, part: slice, budget: Budget) -> Storage:
    picks = tuple(Stride(d, part.start * (d == dimension)) for d in range(len(whole.shape)))
    shape = _shortened(whole.shape, dimension, part.stop - part.start)
    return rearrange_within(budget, Select(picks, shape), [whole])


def _shortened(shape: tuple[int, ...], dimension: int, extent: int) -> tuple[int, ...]:
    return (*shape[:dimension], extent, *shape[dimension + 1 :])


def _led_by(tensor: Storage, dimension: int, budget: Budget) -> Storage:
    """The tensor in a layout that is quick to cut along a dimension. It keeps no slices."""
    if type(tensor) is not Storage:
        return tensor
    format = tensor.format
    if not format.is_dense and format.order[0] != dimension:
        order = (dimension, *(d for d in format.order if d != dimension))
        format = sparse_format(tensor.shape, tensor.stored, order)
        budget.require(tensor.layout_bytes(format), "Transposing an operand of the matrix")
        tensor = budget.hold(tensor.layout(format))
    twin = tensor.converted(format)
    twin.persistent = False
    return twin
