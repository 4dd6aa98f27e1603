"""Plans and runs the redo queries of guarded sums, once their checks have condemned entries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.planned_stage import PlannedStage
from galley_mlir.driver.stages import Stage
from galley_mlir.ir.expr import Access, Expr, Map, accesses
from galley_mlir.ir.input import Query
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import BOOL, OR, WHERE
from galley_mlir.ir.redo import Redo, condemns, masks_of, not_redone
from galley_mlir.logical.analysis.terms import combine
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.storage import Storage

_MOST_STAGES = 256


class Redoer:
    """Each redo query is a small program of its own, planned for the real size of its masks."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._stages: BoundedCache[Any, PlannedStage] = BoundedCache(_MOST_STAGES)

    def __call__(
        self, query: LogicalQuery, tensors: Mapping[str, Storage], context: Context
    ) -> Storage:
        """The entries that any mask condemns, over a fill of NaN. At least one must."""
        masks = {x: tensors[x.name].fetched() for x in masks_of(query)}
        if any(not x.shape and x.values[0] for x in masks.values()):
            masks = {}  # a scalar condemns every entry
        masks = {x: _as_sparse(mask) for x, mask in masks.items() if x.indices and condemns(mask)}
        key = (query, *masks)
        item = self._stages.get(key) or self._stages.keep(key, self._stage(query, list(masks)))
        inputs = {name: tensors[name] for name in item.stage.inputs}
        inputs |= {x.name: mask for x, mask in masks.items()}
        inner = replace(context, formats={}, trace=None)
        token = PROGRESS.set(None)  # the bar counts the queries of the program's own plan
        try:
            return item.planned(inputs, inner).run(inputs, inner)[query.name]
        finally:
            PROGRESS.reset(token)

    def _stage(self, query: LogicalQuery, masks: list[Access]) -> PlannedStage:
        assert isinstance(query.body, Map) and isinstance(query.body.op, Redo)
        expr: Expr = query.body.args[-1]
        if masks:
            assert all(mask.dtype == BOOL for mask in masks)
            expr = Map(WHERE, (combine(OR, masks), expr, not_redone(query.dtype)), query.dtype)
        inputs = tuple(dict.fromkeys(access.name for access in accesses(expr)))
        stage = Stage((Query(query.name, query.indices, expr),), inputs, (query.name,))
        return PlannedStage(stage, self._backend, query.body.op.methods)


def _as_sparse(mask: Storage) -> Storage:
    """The optimizers take a dense matrix to be full."""
    if not mask.format.is_dense:
        return mask
    return mask.converted(sparse_format(mask.shape, mask.nnz, mask.format.order))
