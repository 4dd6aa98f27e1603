"""Runs a redo query (see `ir.redo`) as a stage of its own, planned for the entries to redo."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from galley_mlir.backends import load_backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.driver.plan_stage import plan_stage
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.expr import Map, accesses
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import OR, WHERE
from galley_mlir.ir.queries.redo import Redo, condemns, masks_of, not_redone
from galley_mlir.logical.analysis.terms import combine
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class _RedoStage(Stage):
    """A stage that is made anew at each redo, so the cache compares it by value."""

    options: Options | None = None


def run_redo(query: LogicalQuery, tensors: Mapping[str, Storage], context: Context) -> Storage:
    """The entries that any mask condemns, over a fill of NaN. At least one must condemn some."""
    assert isinstance(query.body, Map) and isinstance(query.body.op, Redo)
    masks = {x: tensors[x.name].fetched() for x in masks_of(query)}
    if any(not x.shape and x.values[0] for x in masks.values()):
        masks = {}  # a scalar condemns every entry
    masks = {x: _as_sparse(mask) for x, mask in masks.items() if x.indices and condemns(mask)}
    expr = query.body.args[-1]
    if masks:
        expr = Map(WHERE, (combine(OR, list(masks)), expr, not_redone(query.dtype)), query.dtype)
    inputs = {access.name: tensors[access.name] for access in accesses(expr)}
    inputs |= {x.name: mask for x, mask in masks.items()}
    queries, methods = (Query(query.name, query.indices, expr),), query.body.op.methods
    stage = _RedoStage(queries, tuple(inputs), (query.name,), (), methods, options=context.options)
    backend, context = load_backend(context.options.backend), context.for_helpers()
    token = PROGRESS.set(None)  # the bar counts the queries of the program's own plan
    try:
        plan, scope = plan_stage(stage, inputs, backend, context)
        backend.run(plan.prepared, scope, context)
        return scope[query.name]
    finally:
        PROGRESS.reset(token)


def _as_sparse(mask: Storage) -> Storage:
    """The mask in a sparse format, since the optimizers take a dense matrix to be full."""
    if not mask.format.is_dense:
        return mask
    return mask.converted(sparse_format(mask.shape, mask.nnz, mask.format.order))
