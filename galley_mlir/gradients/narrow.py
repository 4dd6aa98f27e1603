"""Computes a definition only within a sparse pattern, if all its readers ignore the rest.

The optimizer pushes a mask into what is read once. A derivative reads the values a second time, and
without this each would be stored whole, or computed again by every reader:

    P[i,j] = sum[k](U[i,k] * V[j,k])             P[i,j] = where(stored(A)[i,j], sum[k](...), 0)
    t = sum[i,j](A[i,j] * log(P[i,j]))     =>    ...
    G[i,j] = A[i,j] * (1 / P[i,j])
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.gradients.cotangents import masked
from galley_mlir.gradients.known import PRODUCTS
from galley_mlir.gradients.masks import Mask, narrowest, on_axes
from galley_mlir.gradients.supports import Given, Supports
from galley_mlir.gradients.sweeps import SumFromEnd
from galley_mlir.gradients.tidy import tidied
from galley_mlir.gradients.writer import Line, ProgramWriter
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, Sweep, accesses, children
from galley_mlir.ir.gradient_operators import derivatives_among
from galley_mlir.ir.input import (
    InputProgram,
    Loop,
    Query,
    Rearrange,
    names_read,
)
from galley_mlir.ir.operators import ADD, GREATER, MULTIPLY, OPERATORS, WHERE
from galley_mlir.ir.rearrangements import Reshape, Select, Stride
from galley_mlir.ir.verbs import Scan
from galley_mlir.logical.analysis.terms import is_map

LEAST_THINNED = 2**16
"""A running sum of fewer cells is computed whole."""


def narrowed(
    program: InputProgram, inputs: Mapping[str, Given], written: InputProgram
) -> InputProgram:
    narrower = _Narrower(program, inputs)
    return tidied(replace(program, statements=narrower.block(program.statements)), written)


class _Narrower:
    def __init__(self, program: InputProgram, inputs: Mapping[str, Given]) -> None:
        self._writer, self._known = ProgramWriter(program, inputs), Supports(inputs)
        self._known.learn(program.statements)
        self._needed: dict[str, set[Mask]] = {name: set() for name in program.outputs}
        """For each tensor, the masks outside which nothing reads it."""
        self._derivatives = derivatives_among(program.statements)
        self._uses: Counter[str] = Counter()
        self._note_reads(program.statements)

    def _note_reads(self, lines: Sequence[Line]) -> None:
        for line in reversed(lines):
            match line:
                case Query(name, indices, expr):
                    self._note(expr, {x.at(indices) for x in self._needed.get(name, ())})
                case Rearrange(name, action, (source,)) if action == Reshape(
                    self._known.shapes[source]
                ):
                    self._need(source, self._needed.get(name, set()), uses=2)
                case Loop(carried=carried, body=body):
                    for name in (name for x in carried for name in (x.start, x.next) if name):
                        self._need(name, set())
                    self._note_reads(body)
                case _:
                    for name in names_read(line):
                        self._need(name, set())

    def _need(self, name: str, masks: set[Mask], uses: int = 1) -> None:
        self._needed[name] = self._needed.get(name, masks) & masks
        self._uses[name] += uses

    def _note(self, expr: Expr, masks: set[Mask]) -> None:
        """Note the reads of an expression whose value matters only within the masks."""
        match expr:
            case Access(name, indices):
                self._need(name, {mask for _, mask in on_axes(masks, indices)})
            case Map(op, args) if op in PRODUCTS:
                known = [*map(self._known.of, args)]
                for k, arg in enumerate(args):
                    # A derivative may be zero where its value is NaN.
                    or_nan = self._derivatives.issuperset(x.name for x in accesses(arg))
                    zeros = (x.masks_of(0, or_nan) for x in (*known[:k], *known[k + 1 :]))
                    self._note(arg, masks.union(*zeros))
            case Map(op, (condition, first, second)) if op == WHERE:
                test = self._known.of(condition)
                self._note(condition, masks)
                self._note(first, masks | test.masks_of(0))
                self._note(second, masks | test.masks_of(1))
            case Aggregate(_, indices, body):
                self._note(body, {x for x in masks if set(indices).isdisjoint(x.along)})
            case _:
                for child in children(expr):
                    self._note(child, set() if isinstance(expr, Sweep) else masks)

    def block(self, lines: Sequence[Line]) -> Any:
        writer = self._writer
        with writer.writing([]) as keys:
            for line in lines:
                if isinstance(line, Loop):
                    writer.declare(line.carried)
                    line = replace(line, body=self.block(line.body))
                elif isinstance(line, Query):
                    line = replace(line, expr=self._narrowed(line))
                writer.add(line)
        return tuple(writer.listed(keys))

    def _narrowed(self, query: Query) -> Expr:
        writer, (name, indices, expr) = self._writer, (query.name, query.indices, query.expr)
        usable = (x for x in self._needed.get(name, ()) if x.pattern.reads <= writer.types.keys())
        mask = narrowest(usable)
        if isinstance(expr, Sweep):
            is_sum = isinstance(expr.verb, Scan) and expr.verb.op == ADD and expr.dtype.kind == "f"
            return self._running_sum(query, expr, mask) if is_sum else expr
        is_sparse = self._known[name].outside or self._known[name].value is not None
        if is_sparse or self._uses[name] < 2 or len(indices) < 2 or isinstance(expr, Access):
            return expr
        is_product = is_map(expr, MULTIPLY) or (isinstance(expr, Aggregate) and expr.op == ADD)
        if mask and is_product and expr.dtype.kind == "f":  # as a factor, one kernel will do
            return apply(MULTIPLY, cast(mask.at(indices).written(writer), expr.dtype), expr)
        return masked(expr, mask, indices, writer)

    def _running_sum(self, query: Query, sweep: Sweep, mask: Mask | None) -> Expr:
        """A sum from either end, which skips the zeros outside a mask.

        A scan can leave out its zeros, but some within the mask are read. Those get the smallest
        normal number, whose sums are taken for zero afterwards.
        """
        writer, indices, index, (value,) = self._writer, query.indices, sweep.index, sweep.args
        shape, from_end = tuple(x.extent for x in indices), isinstance(sweep.verb, SumFromEnd)
        is_thin = mask and len(mask.along) == len(shape) and math.prod(shape) >= LEAST_THINNED
        if not (is_thin or from_end):
            return sweep
        tiny = np.finfo(sweep.dtype).tiny
        if is_thin and mask:
            marks = cast(mask.at(indices).written(writer), sweep.dtype)
            value = apply(ADD, value, apply(MULTIPLY, marks, Literal(tiny)))

        def in_order(expr: Expr) -> Access:
            stored = writer.define(query.name, expr, indices)
            if not from_end:
                return stored
            ends = (
                Stride(d, x.extent - 1, -1) if x == index else Stride(d)
                for d, x in enumerate(indices)
            )
            return writer.read(
                writer.rearrange(query.name, Select(tuple(ends), shape), stored.name), indices
            )

        sums = in_order(replace(sweep, verb=Scan(ADD, bool(is_thin)), args=(in_order(value),)))
        if not is_thin:
            return sums
        is_real = apply(GREATER, apply(OPERATORS["absolute"], sums), Literal(tiny * index.extent))
        return apply(MULTIPLY, sums, cast(is_real, sums.dtype))
