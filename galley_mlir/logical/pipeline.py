"""The rules of the logical optimizer, in the order in which they run.

To add one, write it in a file of `rules/` with the signature of a tuple here, and list it there.
Those named `*_ALTERNATIVES` yield equal forms, and the search takes one that is clearly cheaper.
The search itself applies `rules.distribute` and `rules.fold_repeats`, and orders the aggregates.
"""

from __future__ import annotations

from galley_mlir.logical.accuracy.hazards import guard_hazards
from galley_mlir.logical.rules.backgrounds.count_background import count_background
from galley_mlir.logical.rules.backgrounds.count_nonfinite import count_nonfinite
from galley_mlir.logical.rules.backgrounds.sort_background import sort_background
from galley_mlir.logical.rules.backgrounds.split_background import split_background
from galley_mlir.logical.rules.collapse_self_joins import collapse_self_joins
from galley_mlir.logical.rules.defer_lookups import defer_lookups
from galley_mlir.logical.rules.drop_dead_statements import drop_dead_statements
from galley_mlir.logical.rules.hoist_early import hoist_early
from galley_mlir.logical.rules.hoist_invariants import hoist_invariants
from galley_mlir.logical.rules.inline_definitions import inline_definitions
from galley_mlir.logical.rules.joins.join_keys import join_keys
from galley_mlir.logical.rules.joins.join_stored_keys import join_stored_keys
from galley_mlir.logical.rules.joins.store_joins import store_joins
from galley_mlir.logical.rules.keep_invariants import keep_invariants
from galley_mlir.logical.rules.lift_aggregates import lift_aggregates
from galley_mlir.logical.rules.normalize import normalize
from galley_mlir.logical.rules.push_masks import push_masks
from galley_mlir.logical.rules.rename_apart import rename_apart
from galley_mlir.logical.rules.restore_spellings import restore_spellings
from galley_mlir.logical.rules.share_drafts import share_drafts
from galley_mlir.logical.rules.split_kernel import split_kernel
from galley_mlir.logical.rules.thin_scans import thin_scans
from galley_mlir.logical.rules.trust_finite_factors import trust_finite_factors
from galley_mlir.logical.rules.widen_casts import widen_casts

PROGRAM_RULES = (drop_dead_statements, inline_definitions, drop_dead_statements)
"""`rule(InputProgram) -> InputProgram`, once."""

READER_RULES = (thin_scans,)
"""`rule(InputProgram, RuleContext) -> InputProgram`, once, on the result of those."""

STATEMENT_RULES = (trust_finite_factors, widen_casts, normalize, rename_apart)
"""`rule(Query, RuleContext) -> Query`, each time that a statement is planned."""

STATEMENT_ALTERNATIVES = (defer_lookups,)
"""`rule(Query, RuleContext) -> Iterator[Query]`, on the result of those."""

FORM_RULES = (guard_hazards, lift_aggregates)
"""`rule(Query, RuleContext) -> Query`, on the statement and each alternative, before its search."""

NODE_RULES = (collapse_self_joins, push_masks)
"""`rule(Expr, RuleContext) -> Expr`, on each node that the search visits: too often to dump."""

AGGREGATE_ALTERNATIVES = (join_keys, join_stored_keys, hoist_early)
"""`rule(Aggregate, RuleContext) -> Iterator[Expr]`, on each aggregate that the search orders. Its
body holds no aggregate."""

BACKGROUND_ALTERNATIVES = (count_background, split_background, count_nonfinite, sort_background)
"""`rule(Aggregate, RuleContext) -> Iterator[Expr]`, on each costly aggregate that the search meets.
Its body holds no aggregate."""

QUERY_RULES = (store_joins, keep_invariants, hoist_invariants, split_kernel, share_drafts)
"""`rule(LogicalQuery, Catalog) -> LogicalQuery`, on each chosen query but a copy or a redo. The
drafts that they make go through them in turn."""

FINAL_RULES = (restore_spellings,)
"""`rule(LogicalQuery, Catalog) -> LogicalQuery`, on every query, once the plan has been priced."""
