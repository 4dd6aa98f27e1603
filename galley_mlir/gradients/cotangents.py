"""Transposes linear statements: hands a result's cotangent on to the tangents that it reads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from galley_mlir.gradients.masks import Mask
from galley_mlir.gradients.scatter import is_vast, scattered
from galley_mlir.gradients.slopes import simplified
from galley_mlir.gradients.sweeps import SumFromEnd
from galley_mlir.gradients.tangents import Linear, total, transposed
from galley_mlir.gradients.writer import ProgramWriter
from galley_mlir.ir.build import aggregate, apply, cast, literal
from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    Sweep,
    accesses,
)
from galley_mlir.ir.gradient_operators import TIMES
from galley_mlir.ir.input import Query, Rearrange, Solve
from galley_mlir.ir.operators import (
    ADD,
    AND,
    CAST,
    EQUAL,
    MULTIPLY,
    OPERATORS,
    WHERE,
)
from galley_mlir.ir.rearrangements import Concat, Reshape, Select, Stride
from galley_mlir.ir.verbs import Scan
from galley_mlir.logical.analysis.terms import uncast


class Cotangent(NamedTuple):
    name: str
    is_guarded: bool = False
    """Whether its zeros may stand for a branch that was not taken, and so must annihilate NaN."""


def masked(expr: Expr, mask: Mask | None, indices: Sequence[Index], writer: ProgramWriter) -> Expr:
    """The expression within a mask along some of these indices, and zero elsewhere."""
    if mask is None:
        return expr
    return Map(WHERE, (mask.at(indices).written(writer), expr, literal(0, expr.dtype)), expr.dtype)


class Cotangents:
    """The terms of the cotangent of each tangent. `linear` has the tangents' names.

    No sum moves through a cast that narrows. So a term of more cells than the `largest` dense input
    stays in the wider dtype, and need not be stored.
    """

    def __init__(self, writer: ProgramWriter, largest: int) -> None:
        self._writer, self._largest = writer, largest
        self._terms: dict[str, list[Cotangent]] = {}
        self.linear: set[str] = set()

    def add(self, tangent: str, term: Cotangent) -> None:
        self._terms.setdefault(tangent, []).append(term)

    def of(self, tangent: str, mask: Mask | None = None, wide: bool = False) -> Cotangent | None:
        """The sum of the terms so far, within any mask. None stands for zeros.

        It has the tangent's dtype, or with `wide` that of the widest term.
        """
        writer, terms = self._writer, self._terms.get(tangent)
        if not terms:
            return None
        own, reads = writer.read(tangent), [writer.read(x.name) for x in terms]
        widest = np.result_type(*(x.dtype for x in reads))
        whole = masked(total([cast(x, widest) for x in reads]), mask, own.indices, writer)
        whole = whole if wide else cast(whole, own.dtype)
        if whole != reads[0]:
            name = writer.define(_stem(tangent), whole, own.indices).name
            terms[:] = [Cotangent(name, any(x.is_guarded for x in terms))]
        return terms[0]

    def transpose(self, step: Linear, mask: Mask | None) -> None:
        """Hand on the step's cotangent, which matters only within the mask."""
        writer = self._writer
        is_stored = isinstance(step, Rearrange) and self._needs_stored(step)
        is_formula = isinstance(step, Query) and not isinstance(step.expr, Sweep)
        if (found := self.of(step.name, mask if is_stored else None, is_formula)) is None:
            return
        name, is_guarded = found
        match step:
            case Query(_, indices, Sweep(verb, _, _, (Access() as source,)) as sweep):
                back = Scan(ADD) if isinstance(verb, SumFromEnd) else SumFromEnd(ADD)
                sums = replace(sweep, verb=back, args=(writer.read(name, indices),))
                sums_of = writer.define(_stem(source.name), sums, indices)
                self._pull(source, sums_of, indices, is_guarded)
            case Query(_, indices, expr):
                self._pull(expr, writer.read(name, indices), indices, is_guarded)
            case Solve(right=right):
                system = replace(transposed(step), name=writer.fresh("(solve)"))
                writer.add(replace(system, right=writer.read(name, step.indices)))
                solution = writer.read(system.name, system.indices)
                if is_guarded:
                    solution = self._where_taken(solution, writer.read(name, step.indices), step)
                self._pull(right, solution, system.indices, is_guarded)
            case Rearrange():
                for tangent, term in self._moved_back(step, name):
                    self.add(tangent, Cotangent(term, is_guarded))

    def _where_taken(self, solution: Access, cotangent: Access, system: Solve) -> Access:
        """Zero in place of NaN, for each system of a batch whose cotangent is zero."""
        is_unused = aggregate(AND, [system.column], apply(EQUAL, cotangent, 0))
        is_void = apply(AND, is_unused, apply(OPERATORS["isnan"], solution))
        return self._writer.define("(solve)", apply(WHERE, is_void, 0, solution), solution.indices)

    def _needs_stored(self, step: Rearrange) -> bool:
        """Whether its transpose is a rearrangement too, whose operand is stored."""
        action, shape = step.action, self._writer.types[step.sources[0]].shape
        if isinstance(action, Select):
            return is_vast(shape)
        return isinstance(action, Concat | Reshape) and action != Reshape(shape)

    def _pull(self, expr: Expr, weight: Expr, scope: Sequence[Index], is_guarded: bool) -> None:
        """Add the terms of `sum[scope](weight * expr)`."""
        if not self._is_linear(expr):
            return
        dtype = np.promote_types(expr.dtype, weight.dtype)
        weight = cast(weight, dtype)
        match expr:
            case Access(name, indices):
                summed = aggregate(ADD, [x for x in scope if x not in indices], weight)
                if math.prod(x.extent for x in indices) <= self._largest:
                    summed = cast(summed, expr.dtype)
                term = self._writer.define(_stem(name), summed, indices)
                self.add(name, Cotangent(term.name, is_guarded))
            case Aggregate(_, indices, body):
                self._pull(body, weight, (*scope, *indices), is_guarded)
            case Map(op, (condition, first, second)) if op == WHERE:
                zero = literal(0, dtype)
                self._pull(first, Map(op, (condition, weight, zero), dtype), scope, True)
                self._pull(second, Map(op, (condition, zero, weight), dtype), scope, True)
            case Map(op, (first, second)) if op == TIMES and self._is_linear(second):
                first = cast(first, dtype)
                weighed: Expr = Map(TIMES, (first, weight), dtype)
                if is_guarded:  # a zero on either side must annihilate
                    other = Map(TIMES, (weight, first), dtype)
                    weighed = apply(WHERE, apply(OPERATORS["isfinite"], first), weighed, other)
                self._pull(second, weighed, scope, True)
            case Map(op, (first, second)) if op in (MULTIPLY, TIMES):
                is_guarded = is_guarded or op == TIMES
                self._pull(first, self._times(weight, second, is_guarded), scope, is_guarded)
            case Map(op, args):  # a sum, a cast or a negation
                for arg in args:
                    own = weight if op in (ADD, CAST) else Map(op, (weight,), dtype)
                    self._pull(arg, own, scope, is_guarded)

    def _is_linear(self, expr: Expr) -> bool:
        return any(x.name in self.linear for x in accesses(expr))

    def _times(self, weight: Expr, factor: Expr, is_guarded: bool) -> Expr:
        definition = self._writer.statements.get(getattr(factor, "name", ""))
        meant = uncast(definition.expr if isinstance(definition, Query) else factor)
        is_finite = meant.dtype.kind != "f" or (isinstance(meant, Literal) and meant.value * 0 == 0)
        op = TIMES if is_guarded and not is_finite else MULTIPLY
        return simplified(Map(op, (weight, cast(factor, weight.dtype)), weight.dtype))

    def _moved_back(self, step: Rearrange, cotangent: str) -> list[tuple[str, str]]:
        """Each source that is a tangent, with the term that it gets."""
        writer, action, source = self._writer, step.action, step.sources[0]
        stem, shape = _stem(source), writer.types[source].shape
        if 0 in action.shape:
            return []
        if isinstance(action, Reshape):
            if action.shape != shape:
                cotangent = writer.rearrange(stem, Reshape(shape), cotangent)
            return [(source, cotangent)]
        if not isinstance(action, Concat):
            return [(source, scattered(step, cotangent, stem, writer))]
        terms, start = [], 0
        for source in step.sources:
            shape = writer.types[source].shape
            picks = tuple(Stride(d, start * (d == action.axis)) for d in range(len(shape)))
            if source in self.linear and 0 not in shape:
                part = writer.rearrange(_stem(source), Select(picks, shape), cotangent)
                terms.append((source, part))
            start += shape[action.axis]
        return terms


def _stem(tangent: str) -> str:
    """What a cotangent is called: `grad(x)` for `tangent(x)`."""
    return tangent.replace("tangent", "grad", 1).rstrip("'0123456789")
