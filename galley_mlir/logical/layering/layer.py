"""Rewrites a program so that no statement stores a large tensor that has a background.

A background that bounds show to be constant becomes a plain fill:

>>> case = example("P[i,j] = where(d[i] > 0, A[i,j] / d[i], 0)", A="sparse", j=10**5)
>>> show(case.layered().now)
P[i,j] = where(A[i,j] != 0.0, where(d[i] > 0.0, A[i,j] / d[i], 0.0), 0.0)

Where that turns on a tensor that the program computes, the program is cut, so that the rest is
planned on its real bounds:

>>> case = example("P[i,j] = A[i,j] / sum[k](A[i,k])", A="sparse", j=10**5, k=10**5)
>>> show(*case.layered()[:2])
$1[i] = sum[k](A[i,k])
P[i,j] = A[i,j] / $1[i]

Any other such statement is a formula that its readers take in. As an output, it is kept in parts:

>>> layering = example("Z[i,j] = A[i,j] - m[j]", A="sparse", j=10**5).layered()
>>> show(layering.now, *layering.kept)
$1[i,j] = where(A[i,j] != 0.0, A[i,j] - m[j], 0.0)
$2[i,j] = A[i,j] != 0.0
$3[j] = 0.0 - m[j]
Z[i,j] = where($2[i,j], $1[i,j], $3[j])
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from galley_mlir.ir import operators as ops
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Literal,
    Map,
    Sweep,
    accesses,
    children,
    ordered_indices,
    walk,
    with_children,
)
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.facts import as_facts
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.verbs import Keep, Sort
from galley_mlir.logical.analysis import terms
from galley_mlir.logical.analysis.background import BackgroundSplit, at_fills, masked, split_on
from galley_mlir.logical.analysis.canonical import bound_by_number
from galley_mlir.logical.analysis.catalog import unused_names
from galley_mlir.logical.layering import survey
from galley_mlir.logical.layering.aggregates import by_cases, by_counts
from galley_mlir.logical.layering.cut import cut
from galley_mlir.logical.layering.exceptions import by_zeros, exceptions, usual_value
from galley_mlir.logical.layering.sorts import around_background, is_flat_along
from galley_mlir.logical.layering.survey import Survey
from galley_mlir.logical.pipeline import PROGRAM_RULES
from galley_mlir.logical.rules.drop_dead_statements import drop_dead_statements
from galley_mlir.logical.rules.inline_definitions import inlinable, inline
from galley_mlir.stats import Estimator, dense_size

LEAST_KEPT = 2**24
"""An output of fewer cells is computed whole, unless its background is nearly constant."""

LARGEST_FORMULA = 48
"""A formula of more nodes is stored in parts, so that a chain of them does not grow."""

_MOST_MARKINGS = 8
"""A cut that measures leaves less of the program, but one that marks exceptions might recur."""

_JOINS = (ops.MULTIPLY, ops.AND, ops.CAST)


class Layering(NamedTuple):
    """A program to optimize `now`, and what remains once it has run."""

    now: InputProgram
    later: InputProgram | None = None
    """The rest of the program, which reads the outputs of `now`, and is layered in its turn."""
    kept: tuple[Query, ...] = ()
    """The outputs that stay a formula, `where(stored, entries, background)`, of those of `now`."""
    markings: int = 0
    """How many cuts so far have marked exceptions. To be passed on with `later`."""


def layer(
    program: InputProgram,
    tensors: Mapping[str, Summary],
    estimator: Estimator[Any],
    bounds_of: Callable[[str], Bounds],
    may_keep: Collection[str],
    markings: int = 0,
) -> Layering:
    """Layer a program of queries. The result rests on all that it asks of `bounds_of`."""
    if not _may_have_background(program, tensors):
        return Layering(program)
    simple = program
    for rule in PROGRAM_RULES:
        simple = rule(simple)
    layerer = _Layerer(simple, Survey(tensors, estimator, as_facts(bounds_of)), may_keep, markings)
    layering = layerer.layer()
    return layering if layerer.has_changed else Layering(program)


def _may_have_background(program: InputProgram, tensors: Mapping[str, Summary]) -> bool:
    """A quick test, which passes over small programs and plain sums of products."""
    has_fill = any(tensor.shape and tensor.fill != 0 for tensor in tensors.values())
    return any(
        isinstance(node, Map)
        and len(node.free) > 1
        and (has_fill or node.op not in _JOINS)
        and dense_size(node.free) >= survey.LEAST_CELLS
        for query in terms.queries_of(program)
        for node in walk(query.expr)
    )


class _Layerer:
    """Goes through the statements in order, and gives each aggregate a statement of its own."""

    def __init__(
        self, program: InputProgram, surveyed: Survey, may_keep: Collection[str], markings: int
    ) -> None:
        self.survey, self._program, self._may_keep = surveyed, program, may_keep
        self._markings = markings
        self.has_changed = False
        self._names = unused_names(
            {*surveyed.tensors, *(x.name for x in terms.queries_of(program))}
        )
        self._named: dict[Expr, Access] = {}
        self._formulas: dict[str, Query] = {}
        self._on_demand: dict[str, Query] = {}
        """The pointwise statements that a split must see into: see `_hides_background`."""
        self._kept: dict[str, Query] = {}
        self._measured: dict[str, None] = {}

    def layer(self) -> Layering:
        queries, outputs = terms.queries_of(self._program), self._program.outputs
        for done, query in enumerate(queries):
            self._add(query)
            if self._measured:
                self.has_changed = True
                statements = (*self.survey.statements.values(), *queries[done + 1 :])
                return Layering(
                    *cut(InputProgram(statements, outputs), self._measured, self.survey),
                    markings=self._markings,
                )
        parts = (name for query in self._kept.values() for name in terms.names_read(query.expr))
        stored = dict.fromkeys([*(name for name in outputs if name not in self._kept), *parts])
        program = InputProgram(tuple(self.survey.statements.values()), tuple(stored))
        return Layering(drop_dead_statements(program), None, tuple(self._kept.values()))

    def _add(self, query: Query) -> None:
        reads = {x: self._formulas[x] for x in terms.names_read(query.expr) if x in self._formulas}
        if reads := inlinable(query, reads):
            query, self.has_changed = inline(query, reads), True
        if isinstance(sweep := query.expr, Sweep) and sweep.verb == Sort():
            query = replace(query, expr=self._sorted_around_background(sweep))
        if not isinstance(body := query.expr, Aggregate | Sweep):
            body = self._flattened(body)
        elif isinstance(body := self._within(body), Aggregate | Sweep):
            self.survey.add(replace(query, expr=body))
            return
        body = self._settled(body)
        split = None if self._measured else self.survey.needless_split(body)
        if split is not None:
            body = self._as_formula(query, body, split)
        self.survey.add(query := replace(query, expr=body))
        if split is None and self._hides_background(body):
            self._on_demand[query.name] = query

    def _hides_background(self, body: Expr) -> bool:
        """Whether it is an outer formula of smaller tensors, or its fill follows a scalar."""
        reads = accesses(body)
        if len(body.free) < 2 or terms.size(body) > LARGEST_FORMULA:
            return False
        fill = self.survey.annotate(body).fill
        if all(access.free < body.free for access in reads):
            return fill is None or not self.survey.is_sparse(body)
        return fill is not None and fill != 0 and self._fill_reads_scalar(body)

    def _fill_reads_scalar(self, expr: Expr) -> bool:
        match expr:
            case Map(op, (test, first, second)) if op == ops.WHERE:
                if (usual := self.survey.annotate(test).fill) is not None:
                    return any(map(self._fill_reads_scalar, (test, first if usual else second)))
            case Access(indices=indices):
                return not indices
        return any(map(self._fill_reads_scalar, children(expr)))

    def _sorted_around_background(self, sweep: Sweep) -> Expr:
        """A sort as one of the entries on either side of a background that is flat along it."""
        sweep = replace(sweep, args=(self._settled(self._flattened(sweep.args[0])),))
        split = None if self._measured else self.survey.needless_split(sweep.args[0])
        if split is None or not is_flat_along(sweep, split):
            return sweep
        self.has_changed = True
        return around_background(sweep, split, self._name)

    def _flattened(self, expr: Expr) -> Expr:
        """A pointwise expression, with a statement for each aggregate or sweep in this one."""
        if not isinstance(expr, Aggregate | Sweep):
            return with_children(expr, tuple(map(self._flattened, children(expr))))
        expr = self._within(expr)
        return self._name(expr) if isinstance(expr, Aggregate | Sweep) else expr

    def _within(self, node: Aggregate | Sweep) -> Expr:
        """The node with its body settled, or a formula of such nodes."""
        body, *scalars = map(self._flattened, children(node))
        body = self._settled(body)
        if isinstance(node, Sweep) and not isinstance(node.verb, Keep):
            return replace(node, args=(self._with_exceptions(body, is_visited=True),))
        settled = with_children(node, (body, *scalars))
        if not self._measured and (formula := self._as_others(settled)) is not None:
            self.has_changed = True
            return formula
        body = self._with_exceptions(body, is_visited=False)
        self._measure_parts(body)
        return with_children(node, (body, *scalars))

    def _as_others(self, node: Expr) -> Expr | None:
        assert isinstance(node, Aggregate | Sweep)
        split = self.survey.needless_split(children(node)[0])
        formula = by_cases(node, split, self._flattened) if split else None
        if formula is None and isinstance(node, Aggregate):
            return by_counts(node, self.survey, self._flattened)
        return formula

    def _measure_parts(self, body: Expr) -> None:
        """Ask for the sparse results that the search must see as such to split an aggregate."""
        for node in walk(body):
            if isinstance(node, Map) and (split := self.survey.needless_split(node)):
                parts = (x for part in split.sparse for x in accesses(part))
                self._measured.update({x.name: None for x in parts if self.survey.is_in_doubt(x)})
                return

    def _name(self, expr: Expr) -> Access:
        """A statement for the expression, which equal ones share."""
        key = bound_by_number(expr)
        if key not in self._named:
            query = Query(next(self._names), ordered_indices(expr), expr)
            self._named[key] = self.survey.add(query)
        return self._named[key]

    def _settled(self, node: Expr) -> Expr:
        """The node with constant backgrounds as fills. It notes what to measure for others."""
        if not isinstance(node, Map):
            return node
        if reads := {x: self._on_demand[x] for x in terms.names_read(node) if x in self._on_demand}:
            opened = inline(Query("", (), node), reads).expr
            if self.survey.needless_split(opened) is not None:
                self.has_changed = True
                return self._settled(opened)
        if self.survey.needless_split(node) is None:
            return node
        if masks := self.survey.constant_masks(node):
            self.has_changed = True
            return self._settled(at_fills(node, masks))
        if terms.is_product(node):  # a factor that is sparse by itself leaves the others free
            node = Map(node.op, tuple(map(self._settled, node.args)), node.dtype)
        if (split := self.survey.needless_split(node)) is None:
            return node
        # Fewer parts leave less to merge, as where `(i == j)` only puts in that constant.
        fewer = [split_on(node, [x], self.survey) for x in split.sparse if len(split.sparse) > 1]
        for _, stored, background in (*fewer, split):
            if (value := self.survey.values.only_value(background)) is not None:
                self.has_changed = True
                return masked(stored, node, Literal(value))
        if not terms.is_product(node) and not _is_marked(split.background):
            node = Map(node.op, tuple(map(self._settled, node.args)), node.dtype)
        self._measure_operands(split.background)
        return node

    def _measure_operands(self, background: Expr) -> None:
        """Ask for what a background reads, if real bounds may show it constant, or finite."""
        surveyed = self.survey
        computed = [x for x in accesses(background) if x.name in surveyed.statements]
        if computed and (
            not surveyed.values.is_finite(background)
            or usual_value(background, surveyed.rough) is not None
        ):
            self._measured.update(dict.fromkeys(x.name for x in computed))

    def _with_exceptions(self, node: Expr, is_visited: bool) -> Expr:
        """The node with the unusual places of a background stored, where nothing cheaper exists.

        That is where each cell `is_visited`, or the background has all the indices.
        """
        split = None if self._measured else self.survey.needless_split(node)
        if split is None or not isinstance(node, Map):
            return node
        if terms.is_product(node) and any(map(self.survey.needless_split, node.args)):
            args = tuple(self._with_exceptions(arg, is_visited) for arg in node.args)
            return Map(node.op, args, node.dtype)
        background, values = split.background, self.survey.rough
        is_narrow = not split.stored.free <= background.free
        if (
            (is_narrow and not is_visited)
            or _is_marked(background)
            or self._markings >= _MOST_MARKINGS
        ):
            return node
        if (usual := usual_value(background, values)) is None:
            return node
        elsewhere: Expr = Literal(usual)
        if is_narrow:
            op, tests = ops.OR, [differs(background, elsewhere)]
        elif not is_visited and (table := by_zeros(background, values)):
            op, (elsewhere, tests) = ops.OR, table
        elif found := exceptions(background, usual, values):
            op, tests = found
        else:
            return node
        masks = list(map(self._name, tests))
        self._measured.update(dict.fromkeys(mask.name for mask in masks))
        self._markings += 1
        stored = terms.combine(ops.OR, [split.stored, terms.combine(op, masks)])
        return masked(stored, node, elsewhere)

    def _as_formula(self, query: Query, body: Expr, split: BackgroundSplit) -> Expr:
        """Note a statement as one for its readers to take in, and return its new right side."""
        usual = usual_value(split.background, self.survey.rough)
        is_large = usual is not None or dense_size(body.free) >= LEAST_KEPT
        is_kept = query.name in self._may_keep and is_large
        formula = body
        if is_kept or terms.size(body) > LARGEST_FORMULA:
            at_entries = masked(split.stored, body, Literal(usual or body.dtype.type(0)))
            entries = self.survey.add(Query(next(self._names), query.indices, at_entries))
            stored = self._name(split.stored) if is_kept else split.stored
            background = self._in_parts(split.background, split, is_kept)
            formula = Map(ops.WHERE, (stored, entries, background), body.dtype)
            self.has_changed = True
        self._formulas[query.name] = replace(query, expr=formula)
        if is_kept:
            self._kept[query.name] = replace(query, expr=formula)
        elif query.name in self._program.outputs:
            return self._with_exceptions(body, is_visited=True)
        return body

    def _in_parts(self, expr: Expr, split: BackgroundSplit, copies: bool) -> Expr:
        """A background as a formula of stored tensors, each of which lacks one of its indices.

        With `copies` none is an input, whose owner might change it.
        """
        if not split.stored.free <= expr.free and terms.reads_tensors(expr):
            return expr if isinstance(expr, Access) and not copies else self._name(expr)
        return with_children(expr, tuple(self._in_parts(x, split, copies) for x in children(expr)))


def _is_marked(background: Expr) -> bool:
    """Whether stored masks already tell where a background is unusual."""
    match background:
        case Map(op, (condition, _, _)) if op == ops.WHERE:
            return all(node.dtype == ops.BOOL for node in walk(condition))
    return False
