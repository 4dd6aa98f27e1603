"""Brings a logical query into the shape that kernels take, once its operands' fills are known."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from galley_mlir.ir.expr import Sweep
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical.rewrites.context import RewriteContext, Split
from galley_mlir.physical.rewrites.count_fills import count_fills
from galley_mlir.physical.rewrites.fold_constants import fold_constants
from galley_mlir.physical.rewrites.lift_identity import lift_identity
from galley_mlir.physical.rewrites.specialize import Specialized, specialize
from galley_mlir.physical.rewrites.split_deep_merge import split_deep_merge
from galley_mlir.physical.rewrites.split_wide_merge import split_wide_merge
from galley_mlir.physical.rewrites.store_equality import store_equality
from galley_mlir.physical.rewrites.sweeps import rewrite_sweep
from galley_mlir.physical.rewrites.update_base import update_base
from galley_mlir.rules import apply_rules

Rewritten = Folded | Split | Specialized

RULES: tuple[Callable[[LogicalQuery, RewriteContext], LogicalQuery | Rewritten], ...] = (
    lift_identity,
    fold_constants,
    count_fills,
    store_equality,
    split_wide_merge,
    split_deep_merge,
    update_base,
    specialize,
)
"""A rule returns a query to pass it to the next rule, or anything else to end the rewriting.

Those after `fold_constants` rely on the supports that it notes, so they pass a query on unchanged.
"""


def rewrite_query(
    query: LogicalQuery,
    traits: Mapping[str, Traits],
    fills: Mapping[str, Scalar],
    bounds_of: Callable[[str], Bounds],
    *,
    tuned: bool,
    is_swept: bool = False,
    twins: Iterable[tuple[str, str]] = (),
) -> Rewritten:
    """The query as a constant, as other queries, or as one loop nest to plan.

    `fills` has each operand's fill, or a scalar's value. What `is_swept` is no update, since the
    sweep must see every entry. `twins` are as in `Goal`.
    """
    if isinstance(query.body, Sweep):
        # Upstream cannot sweep, so the kernel that does is a tuned one under any setting.
        rewrite = partial(
            rewrite_query, fills=fills, bounds_of=bounds_of, tuned=True, is_swept=True
        )
        return rewrite_sweep(query, traits, fills, rewrite, tuned=tuned)
    context = RewriteContext(query, traits, fills, bounds_of, tuned, twins)
    result: Any = query
    for rule in RULES:
        if is_swept and rule is update_base:
            continue
        result = apply_rules("physical", [rule], result, context)
        if not isinstance(result, LogicalQuery):
            break
    return result
