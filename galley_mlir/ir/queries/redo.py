"""How a logical plan holds a guarded sum: one whose fast plan may lose digits to cancellation.

    $2[j] = cancelled(abs(value), least)       the mask: which entries lost too much
    $3[j] = redo($2[j], the sum as written)    the redo query: those entries again, NaN elsewhere
    y[j]  = or_else($3[j], value)

`value` is the fast plan's result, and `least` a fixed share of the size of its terms. The redo
query has no plan yet. If the mask is all false, it is skipped and its readers run `without_redone`.
Otherwise it is planned then, for just the entries that the mask marks.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.ir.build import apply
from galley_mlir.ir.expansion import signature_of
from galley_mlir.ir.expr import Access, Expr, Literal, Map, rewrite, walk
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import EQUAL, ISNAN, LESS, OR, WHERE
from galley_mlir.ir.properties.summary import Summary


class Method(enum.Enum):
    """The ways to get a guarded sum, beside evaluating it as written."""

    EXPAND = "expand"
    """Multiply it out. This is the fast plan; the others are for entries that fail its check."""
    MEASURE = "measure"
    """Keep the fast plan's value where the terms as written cancel just as much."""
    CENTRE = "centre"
    """Subtract a common value from both sides of each difference, and then expand."""
    WIDEN = "widen"
    """Expand in twice the precision."""


@dataclass(frozen=True)
class Redo(Operator):
    """`redo(masks..., written)` is `written` where any mask is set, and NaN elsewhere."""

    methods: tuple[Method, ...] = field(default=(), compare=False)
    """The methods that have not yet been tried on these entries."""


def redo(masks: Sequence[Expr], written: Expr, methods: Sequence[Method]) -> Map:
    """The body of a redo query."""
    return Map(redo_operator(len(masks) + 1, methods), (*masks, written), written.dtype)


def redo_operator(arity: int, methods: Sequence[Method]) -> Redo:
    key = f"redo({','.join(method.value for method in methods)})"
    return Redo("redo", arity, _redone, _no_signature, key, methods=tuple(methods))


def _redone(*values: Any) -> Any:
    *masks, written = np.broadcast_arrays(*values)
    return np.where(np.any(masks, axis=0), written, written.dtype.type(math.nan))


def _no_signature(types: object) -> Any:
    raise TypeError("only the optimizer applies this operator")


def is_redo(query: LogicalQuery) -> bool:
    return isinstance(query.body, Map) and isinstance(query.body.op, Redo)


def masks_of(query: LogicalQuery) -> tuple[Access, ...]:
    """The accesses to the masks that say which entries a redo query is to compute."""
    assert isinstance(query.body, Map)
    return tuple(mask for mask in query.body.args[:-1] if isinstance(mask, Access))


def condemns(mask: Summary) -> bool:
    """Whether a mask of one dimension or more has an entry that is set."""
    return mask.nnz < math.prod(mask.shape) if mask.fill else mask.nnz > 0


def not_redone(dtype: DType) -> Literal:
    """The NaN that a redo query gives where it has nothing to redo."""
    return Literal(dtype.type(math.nan))


def _cancelled(size: Expr, least: Expr) -> Expr:
    return apply(OR, apply(LESS, size, least), apply(EQUAL, least, math.inf))


def _cancelled_values(size: Any, least: Any) -> Any:
    return (size < least) | (least == math.inf)


def _or_else(redone: Expr, value: Expr) -> Expr:
    return apply(WHERE, apply(ISNAN, redone), value, redone)


def _or_else_values(redone: Any, value: Any) -> Any:
    return np.where(np.isnan(redone), value, redone)[()]


def _derived(name: str, expand: Any, function: Any) -> Operator:
    """A derived operator with a NumPy function of its own, which is quicker than its formula."""
    return Operator(name, 2, function, partial(signature_of, expand), f"{name}()", expand=expand)


CANCELLED = _derived("cancelled", _cancelled, _cancelled_values)
"""`cancelled(size, least)`: whether `size < least`, or `least` has overflowed. A NaN is neither."""

OR_ELSE = _derived("or_else", _or_else, _or_else_values)
"""`or_else(redone, value)` is `redone`, or `value` where that is NaN."""


def redone_reads(expr: Expr) -> tuple[str, ...]:
    """The names of the redo queries whose results the expression takes in."""
    firsts = (node.args[0] for node in walk(expr) if isinstance(node, Map) and node.op == OR_ELSE)
    return tuple(dict.fromkeys(x.name for x in firsts if isinstance(x, Access)))


def without_redone(query: LogicalQuery, idle: Collection[str]) -> LogicalQuery:
    """Simplify a query, given that the redo queries named in `idle` found nothing to do.

    >>> query = example("y[j] = redone[j] + value[j]").query
    >>> query = replace(query, body=apply(OR_ELSE, *query.body.args))
    >>> show(query, without_redone(query, {"redone"}))
    y[j] = or_else(redone[j], value[j])
    y[j] = value[j]
    """

    def drop(node: Expr) -> Expr:
        match node:
            case Access(name, _, dtype) if name in idle:
                return not_redone(dtype)
            case Map(op, (Literal(), value)) if op == OR_ELSE:
                return value
        return node

    return replace(query, body=rewrite(query.body, drop)) if idle else query


def if_nothing_cancels(queries: Iterable[LogicalQuery]) -> tuple[LogicalQuery, ...]:
    """The queries that run when every check passes, which is what a forecast expects."""
    queries = tuple(queries)
    idle = {query.name for query in queries if is_redo(query)}
    idle.update(name for query in queries for name in redone_reads(query.body))
    return tuple(without_redone(query, idle) for query in queries if not is_redo(query))


def expected_plan(plan: LogicalPlan) -> LogicalPlan:
    return replace(plan, queries=if_nothing_cancels(plan.queries))
