"""Groups a sparse tensor's stored keys apart from its unstored ones, which are all in one group.

>>> try_rule(join_stored_keys, "h[g] = sum[i,j]((R[i,j] == g) * w[g])", R="sparse int64")
h[g] = sum[i,j](float64(where(R[i,j] == 0, -1, R[i,j]) == g) * w[g])
    + sum[i,j](float64(R[i,j] == 0) * float64(0 == g) * w[g])

The table of the first part has a row for each stored entry. The second part is no join.
"""

from __future__ import annotations

from collections.abc import Iterator

from galley_mlir.ir.expr import Aggregate, Expr, Literal, Map, rewrite
from galley_mlir.ir.operators import AND, BOOL, EQUAL, WHERE
from galley_mlir.ir.queries.joins import keys_and_counter
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.terms import constant
from galley_mlir.logical.rules.joins.join_keys import if_required


def join_stored_keys(node: Aggregate, context: RuleContext) -> Iterator[Expr]:
    catalog = context.catalog
    for join in catalog.joins.within(node.body):
        if join.op != EQUAL or (sides := keys_and_counter(join)) is None:
            continue
        keys, (index, offset) = sides
        fill = catalog.annotate(keys).fill
        if fill is None or not offset <= float(fill) < offset + index.extent:
            continue
        if len(keys.free) < 2 or not catalog.is_sparse(keys) or keys.dtype.kind == "u":
            continue
        counter = join.args[join.args[0] is keys]
        is_fill = Map(EQUAL, (keys, Literal(fill)), BOOL)
        stored = Map(WHERE, (is_fill, constant(offset - 1, keys.dtype), keys), keys.dtype)
        tests = Map(EQUAL, (stored, counter), BOOL), Map(EQUAL, (Literal(fill), counter), BOOL)
        first = if_required(_with(node.body, join, tests[0]), node.op, tests[0])
        rest = if_required(
            _with(node.body, join, Map(AND, (is_fill, tests[1]), BOOL)), node.op, is_fill
        )
        if first is not None and rest is not None:
            parts = tuple(Aggregate(node.op, node.indices, body) for body in (first, rest))
            yield Map(node.op, parts, node.dtype)
            return


def _with(body: Expr, join: Expr, test: Expr) -> Expr:
    return rewrite(body, lambda node: test if node == join else node)
