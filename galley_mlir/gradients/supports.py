"""Finds what varies with the variables, and outside which sparse patterns it does not.

`A[i,j] * exp(S[i,j])` is zero where a sparse `A` stores nothing, whatever `S` and the stored values
are. So is its tangent, and its cotangent need not be computed there. Only the inputs' formats and
fills are used, so a finding holds for any values.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from galley_mlir.gradients.known import Known, common, either, known_as, of_map, usual
from galley_mlir.gradients.masks import Mask, Places, narrowest, on_axes
from galley_mlir.gradients.slopes import is_flat
from galley_mlir.gradients.writer import Line
from galley_mlir.ir.expr import Access, Aggregate, Expr, Literal, Map, Sweep
from galley_mlir.ir.input import (
    Break,
    Derivative,
    Loop,
    Query,
    Rearrange,
    Solve,
    every_name,
    names_defined,
    names_read,
    shapes_defined,
)
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.operators import ADD, BOOL
from galley_mlir.ir.rearrangements import Concat, OneHot, Reshape, StoredPlaces
from galley_mlir.ir.verbs import Keep


class Given(NamedTuple):
    """All that derivatives depend on of an input. One that was passed dense has the fill None."""

    shape: tuple[int, ...]
    dtype: DType
    fill: Scalar | None
    is_dense: bool = False
    """Whether it is stored dense, so that a part of it no longer tells which places count."""


class Supports(dict[str, Known]):
    """What is known of each tensor."""

    def __init__(self, inputs: Mapping[str, Given]) -> None:
        sparse = {name: x for name, x in inputs.items() if x.fill is not None}
        super().__init__((name, _stored(name, x.shape, x.fill)) for name, x in sparse.items())
        self.shapes = {name: x.shape for name, x in inputs.items()}
        self._stored_dense = {name for name, x in inputs.items() if x.is_dense}
        dense = (x for name, x in inputs.items() if name not in sparse)
        self.largest = max((math.prod(x.shape) for x in dense), default=1)
        """The cells of the largest dense input."""

    def __missing__(self, name: str) -> Known:
        return Known()

    def vary(self, names: Iterable[str]) -> None:
        """Make these variables. One that is constant outside a mask varies only within it."""
        for name in names:
            self[name] = self[name].fixed(varies=True)

    def learn(self, statements: Iterable[Line], variables: Collection[str] = ()) -> None:
        for statement in statements:
            self.shapes |= shapes_defined(statement)
            if isinstance(statement, Loop):
                self._learn_loop(statement)
            elif not isinstance(statement, Break):
                self[statement.name] = self._of_statement(statement)
            self.vary(name for name in names_defined(statement) if name in variables)

    def of(self, expr: Expr) -> Known:
        """What is known of an expression, with masks along its indices."""
        match expr:
            case Literal(value):
                return Known(value=value)
            case Access(name, indices):
                varies, outside, value = self[name]
                return Known(varies, {mask.at(indices): x for mask, x in outside.items()}, value)
            case Map(_, args):
                return of_map(expr, [*map(self.of, args)])
            case Aggregate(op, indices, body):
                varies, outside, _ = self.of(body)
                free = {
                    mask: x for mask, x in outside.items() if set(indices).isdisjoint(mask.along)
                }
                is_kept = op.idempotent and all(index.extent for index in indices)
                same = {
                    m: x if is_kept or (op == ADD and usual(x) == 0) else None
                    for m, x in free.items()
                }
                return known_as(varies, same)
            case Sweep(verb, args=args):
                varies, outside, _ = self.of(args[0])
                is_zero = isinstance(verb, Keep) and self.of(args[2]).value == 0
                zeros = {mask: x for mask, x in outside.items() if is_zero and x == 0}
                return Known(varies and expr.dtype.kind in "fc", zeros)
        return Known()

    def varying_reads(self, statement: Line) -> list[str]:
        """The tensors through which a statement's result varies."""
        if isinstance(statement, Solve):
            statement = replace(statement, start=None)
        if not isinstance(statement, Query):
            return [name for name in names_read(statement) if self[name].varies]
        found, waiting = [], [statement.expr]
        while waiting:
            match node := waiting.pop():
                case _ if node.dtype.kind not in "fc":
                    pass
                case Access(name) if self[name].varies:
                    found.append(name)
                case Map(op, args):
                    waiting += [x for k, x in enumerate(args) if not is_flat(op, k)]
                case Aggregate(body=body) | Sweep(args=(body, *_)):
                    waiting.append(body)
        return found

    def _of_statement(self, statement: Query | Rearrange | Solve | Derivative) -> Known:
        match statement:
            case Query(_, indices, expr):
                varies, outside, value = self.of(expr)
                return Known(varies, {y: outside[x] for x, y in on_axes(outside, indices)}, value)
            case Solve(matrix=matrix, right=right):
                return Known(self.of(matrix).varies or self.of(right).varies)
            case Derivative(target=target, reverse=reverse):
                masks = self[target].fixed(False).outside if reverse else ()
                zeros = dict.fromkeys(masks, statement.dtype.type(0))
                return Known(bool(self.varying_reads(statement)), zeros)
        return self._of_rearranged(statement)

    def _of_rearranged(self, statement: Rearrange) -> Known:
        action, (source, *keys) = statement.action, statement.sources
        if isinstance(action, OneHot | StoredPlaces):
            own = Places(StoredPlaces(action.shape), (source,))
            whole = Mask(own, tuple(range(len(action.shape))))
            is_sparse = isinstance(action, StoredPlaces) and whole in self[source].outside
            return Known(False, {whole: BOOL.type(False)} if is_sparse else {})
        if action == Reshape(self.shapes[source]):
            return self[source]
        if isinstance(action, Concat):
            sources, keys = statement.sources, []
        else:
            sources = (source,)
        parts = [self[name] for name in sources]
        masks, varies = [narrowest(x.outside) for x in parts], any(x.varies for x in parts)
        is_open = any(x.varies and not x.outside for x in parts)
        is_one_of_many = not action.shape and math.prod(self.shapes[source]) > 1
        if is_open or not any(masks) or is_one_of_many:
            return Known(varies)
        values = [x.value_outside(m) if m else x.value for x, m in zip(parts, masks, strict=True)]
        value = common(values)
        is_own = masks[0] in _stored(source, self.shapes[source], value).outside
        is_own = is_own and source not in self._stored_dense
        if is_own and len(parts) == 1 and action.shape:  # a scalar has no stored places
            return known_as(varies, _stored(statement.name, action.shape, value).outside)
        spread = tuple(zip(masks, map(self.shapes.__getitem__, sources), strict=True))
        moved = Mask(Places(action, tuple(keys), spread), tuple(range(len(action.shape))))
        return known_as(varies, {moved: value})

    def _learn_loop(self, loop: Loop) -> None:
        """Assume of each carried value what holds at its start, and drop what a pass undoes."""
        inner = {*every_name(loop.body), *(x.name for x in loop.carried)}
        breaks = [x.values for x in loop.body if isinstance(x, Break)]
        self.shapes.update((x.name, x.shape) for x in loop.carried)

        def joined(*names: str) -> Known:
            known = either(*map(self.__getitem__, names))
            lasting = {m: x for m, x in known.outside.items() if inner.isdisjoint(m.pattern.reads)}
            return known._replace(outside=lasting)

        for x in loop.carried:
            self[x.name] = Known(value=x.dtype.type(0)) if x.start is None else self[x.start]
        while True:
            self.learn(loop.body)
            after = {x.name: joined(x.name, x.next) for x in loop.carried}
            if all(_outline(x) == _outline(self[name]) for name, x in after.items()):
                break
            self.update(after)
        for k, x in enumerate(loop.carried):
            self[x.result] = joined(x.name, *(values[k] for values in breaks))


def _outline(known: Known) -> Any:
    return known.varies, known.value is None, {(m, type(x)) for m, x in known.outside.items()}


def _stored(name: str, shape: tuple[int, ...], fill: Scalar | None) -> Known:
    whole = Mask(Places(StoredPlaces(shape), (name,)), tuple(range(len(shape))))
    return Known(False, {whole: fill})
