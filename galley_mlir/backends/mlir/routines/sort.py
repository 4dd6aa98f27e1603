"""Runs a `Sweep` whose verb is `Sort`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from galley_mlir.backends.expected import Operands
from galley_mlir.backends.mlir.routines.sort_fibers import sort_fibers, sorted_format, sorting_bytes
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.expr import Access, IndexValue, Sweep
from galley_mlir.ir.formats import Format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.verbs import Sort
from galley_mlir.physical.rewrites.context import Split
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.storage.storage import Storage


def sort(query: LogicalQuery, operands: Operands) -> Routine | Split | None:
    """The routine for a sort. An operand that is repeated along an index is sorted once."""
    sweep = query.body
    if not (isinstance(sweep, Sweep) and isinstance(verb := sweep.verb, Sort)):
        return None
    (x,) = sweep.args
    if sweep.index not in x.free:
        return Split((replace(query, body=IndexValue(sweep.into) if verb.positions else x),))
    assert isinstance(x, Access)
    indices = tuple(sweep.into if index == sweep.index else index for index in x.indices)
    if len(indices) < len(query.indices):
        once = LogicalQuery(f"{query.name}$sorted", indices, None, (), sweep)
        return Split((once, replace(query, body=Access(once.name, indices, once.dtype))))
    name, axis, count = x.name, x.indices.index(sweep.index), sweep.into.extent

    def in_query(format: Format) -> Format:
        return Format(format.levels, tuple(query.indices.index(indices[d]) for d in format.order))

    def run(tensors: Mapping[str, Storage], budget: Budget) -> Storage:
        budget.require(sorting_bytes(tensors[name], axis, count, verb), tensor_called(query.name))
        made = sort_fibers(tensors[name], axis, count, verb)
        contents = (made.levels, made.values, made.fill, made.given_sparse)
        return Storage(query.shape, in_query(made.format), *contents)

    source, size = operands[name], math.prod(query.shape)
    format = in_query(sorted_format(source, axis, verb))
    if verb.positions:
        return Routine(query, "a sort by NumPy", run, query.dtype.type(0), format, size)
    return Routine(query, "a sort by NumPy", run, source.fill, format, min(source.nnz, size))
