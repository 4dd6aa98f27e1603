"""The prepare stage: from a logical plan to a `PreparedPlan`. `cases` fills that in."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.fusing import Candidates, candidates_in, spent_after
from galley_mlir.backends.mlir.physical_plans import read_alike
from galley_mlir.backends.mlir.plan import (
    Group,
    OfScalars,
    PlanEntry,
    PreparedPlan,
    PreparedQuery,
    UnlessRedone,
    WhenCondemned,
)
from galley_mlir.backends.mlir.slicing.chains import chains_from
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import Index, Sweep, accesses
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.queries.redo import is_redo, not_redone, redone_reads, without_redone
from galley_mlir.physical.rewrites.scalar_arguments import ScalarArguments
from galley_mlir.physical.rewrites.scalar_formula import factors_of, scalar_formula
from galley_mlir.runtime.traits import measures_for
from galley_mlir.storage.assemble import assemble, dense_storage
from galley_mlir.storage.storage import Storage

_PREPARED: BoundedCache[Any, PreparedPlan] = BoundedCache(4096)
"""The cache of this stage. The key is a logical plan, the options, and any formats or loops
that are asked for."""

MOST_CASES = 128
"""How many cases a query of a prepared plan keeps."""


def prepare_plan(
    plan: LogicalPlan, context: Context, outermost: tuple[Index, ...] = ()
) -> PreparedPlan:
    """The plan with its buffers' lifetimes. `outermost` may give each query its leading index."""
    blind = context.blind
    asked = (outermost, context.options, context.loop_order, *context.formats.items())
    if (known := _PREPARED.get(key := (plan, asked, blind, context.spent))) is not None:
        return known
    spent = spent_after(plan.queries, plan.outputs, context)
    queries = [
        prepare_query(
            x, x.name in plan.outputs, outermost[n] if outermost else None, blind, spent[n]
        )
        for n, x in enumerate(plan.queries)
    ]
    intermediates = {query.name for query in queries if not query.is_output}
    frees = last_uses([[x for x in query.operands if x in intermediates] for query in queries])
    outputs = set(plan.outputs)
    dead = last_uses([[x for x in query.operands if x not in outputs] for query in queries])
    groups = candidates_in(plan.queries, plan.outputs, context)
    entries = [
        PlanEntry(x, frees[n], dead[n], chains_from(plan, n), _group(groups[n], queries, n))
        for n, x in enumerate(queries)
    ]
    shapes = {(query.shape, query.dtype, query.op) for query in plan.queries}
    foreseen = int(len(queries) == 1)
    prepared = PreparedPlan(plan, tuple(entries), len(shapes) < len(queries), foreseen)
    prepared.spent = frozenset().union(*spent)
    prepared.may_replay = len(queries) > 1 or any(query.scalars for query in queries)
    return _PREPARED.keep(key, prepared)


def _group(candidates: Candidates | None, queries: list[PreparedQuery], start: int) -> Group | None:
    if candidates is None:
        return None
    members = tuple(queries[start : start + len(candidates.queries)])
    names = {member.name for member in members}
    measures = {x: None for member in members for x in member.measures if x[0] not in names}
    caches = (BoundedCache[Any, Any](MOST_CASES) for _ in range(3))
    return Group(candidates, members, tuple(measures), *caches)


def prepare_alone(query: LogicalQuery, context: Context) -> PreparedQuery:
    """Prepare a query that belongs to no plan, such as a slice of one."""
    return prepare_plan(LogicalPlan((query,), ()), context).entries[0].prepared


def prepare_query(
    query: LogicalQuery,
    is_output: bool,
    outermost: Index | None,
    blind: bool,
    spent: tuple[str, ...] = (),
) -> PreparedQuery:
    """A query with no cases yet. The other arguments are fields of `PreparedQuery`."""
    measures = measures_for(query, blind)
    scalars = tuple(dict.fromkeys(x.name for x in accesses(query.body) if not x.indices))
    branch: OfScalars | WhenCondemned | UnlessRedone | None = None
    if is_redo(query):
        branch = WhenCondemned(constant_tensor(query.shape, not_redone(query.dtype).value, False))
    elif redone := redone_reads(query.body):
        simpler = prepare_query(without_redone(query, redone), is_output, outermost, blind, spent)
        branch = UnlessRedone(redone, simpler)
    elif not query.indices and not query.reduced:
        branch = OfScalars(scalar_formula(query.body), factors_of(query.body))
    has_arguments = scalars and not (is_redo(query) or isinstance(query.body, Sweep))
    return PreparedQuery(
        query,
        query.name,
        tuple(measures),
        tuple(measures.items()),
        scalars,
        read_alike(query),
        is_output,
        outermost,
        blind,
        branch,
        ScalarArguments(query) if has_arguments else None,
        spent,
        BoundedCache(MOST_CASES),
        BoundedCache(MOST_CASES),
    )


def constant_tensor(shape: tuple[int, ...], value: Scalar, given_sparse: bool) -> Storage:
    """A tensor that is `value` everywhere, and stores no entry unless it is a scalar."""
    if not shape:
        return dense_storage(np.array(value), None, given_sparse)
    format = Format((COMPRESSED,) * len(shape), tuple(range(len(shape))))
    nowhere = [np.empty(0, np.int64)] * len(shape)
    return assemble(shape, format, nowhere, np.empty(0, value.dtype), value, is_sorted=True)
