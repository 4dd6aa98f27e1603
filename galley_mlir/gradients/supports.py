"""Finds what varies with the variables, and outside which sparse patterns it does not.

`A[i,j] * exp(S[i,j])` is zero where a sparse `A` stores nothing, whatever `S` and the stored values
are. So is its tangent, and its cotangent need not be computed there. Only the inputs' formats and
fills are used, so a finding holds for any values.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from galley_mlir.gradients.slopes import is_flat
from galley_mlir.gradients.writer import Line, ProgramWriter, indices_of
from galley_mlir.ir.algebra import fold, same_value
from galley_mlir.ir.build import literal
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Literal, Map, Sweep
from galley_mlir.ir.gradient_operators import TIMES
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
from galley_mlir.ir.operators import ADD, AND, BOOL, DIVIDE, MULTIPLY, WHERE
from galley_mlir.ir.rearrangements import Action, Concat, OneHot, Reshape, StoredPlaces
from galley_mlir.ir.verbs import Keep

PRODUCTS = (MULTIPLY, AND, TIMES)


class Given(NamedTuple):
    """All that derivatives depend on of an input. One that was passed dense has the fill None."""

    shape: tuple[int, ...]
    dtype: DType
    fill: Scalar | None


@dataclass(frozen=True)
class Pattern:
    """A sparse tensor of booleans: the `action` on some masks, and then on the tensors `names`."""

    action: Action
    names: tuple[str, ...]
    masks: tuple[tuple[Mask | None, tuple[int, ...]], ...] = ()
    """Each with the shape over which it is spread. None is false throughout."""

    @property
    def reads(self) -> set[str]:
        return set(self.names).union(*(x.pattern.reads for x, _ in self.masks if x))


class Mask(NamedTuple):
    """A pattern along some dimensions of a tensor, or along some indices of an expression."""

    pattern: Pattern
    along: tuple[Any, ...]

    def at(self, indices: Sequence[Index]) -> Mask:
        return Mask(self.pattern, tuple(indices[axis] for axis in self.along))

    def written(self, writer: ProgramWriter) -> Access:
        """Add the statements of a mask along indices, and give an access to it."""
        action, names, masks = self.pattern.action, self.pattern.names, self.pattern.masks
        sources = []
        for mask, shape in masks:
            indices = indices_of(shape)
            spread = mask.at(indices).written(writer) if mask else literal(False, BOOL)
            sources.append(writer.define("(mask)", spread, indices).name)
        stem = "(mask)" if masks else f"stored({names[0]})"
        return Access(
            writer.rearrange(stem, action, *sources, *names, dtype=BOOL), self.along, BOOL
        )


def narrowest(masks: Iterable[Mask]) -> Mask | None:
    """One of those with the most dimensions."""
    return min(masks, key=lambda x: (-len(x.along), repr(x)), default=None)


def on_axes(masks: Iterable[Mask], indices: Sequence[Index]) -> Iterator[tuple[Mask, Mask]]:
    """Each mask that is along some of these indices, and the same along their numbers."""
    for mask in masks:
        if set(mask.along).issubset(indices):
            yield mask, Mask(mask.pattern, tuple(map(indices.index, mask.along)))


class Known(NamedTuple):
    """What is known of a tensor or of an expression."""

    varies: bool = False
    outside: Mapping[Mask, Scalar | None] = {}
    """The masks outside which it does not vary, each with its value there if that is known."""
    value: Scalar | None = None
    """The value of a constant."""

    def value_outside(self, mask: Mask) -> Scalar | None:
        return self.outside.get(mask) if self.value is None else self.value

    def masks_of(self, value: int) -> set[Mask]:
        return {mask for mask, own in self.outside.items() if own is not None and own == value}


def _known(varies: bool, outside: Mapping[Mask, Scalar | None]) -> Known:
    return Known(varies, {mask: x for mask, x in outside.items() if varies or x is not None})


def _common(values: Sequence[Scalar | None]) -> Scalar | None:
    are_same = all(x is not None and same_value(x, values[0]) for x in values)
    return values[0] if are_same else None


def _still(parts: Sequence[Known]) -> list[Mask]:
    """The masks outside which none of the parts varies."""
    masks = dict.fromkeys(mask for x in parts for mask in x.outside)
    return [mask for mask in masks if all(mask in x.outside for x in parts if x.varies)]


def _either(*parts: Known) -> Known:
    """What holds of a tensor that is one of these."""
    if (value := _common([x.value for x in parts])) is not None:
        return Known(value=value)
    outside = {mask: _common([x.value_outside(mask) for x in parts]) for mask in _still(parts)}
    return _known(any(x.varies for x in parts), outside)


class Supports(dict[str, Known]):
    """What is known of each tensor."""

    def __init__(self, inputs: Mapping[str, Given]) -> None:
        sparse = {name: x for name, x in inputs.items() if x.fill is not None}
        super().__init__((name, _stored(name, x.shape, x.fill)) for name, x in sparse.items())
        self.shapes = {name: x.shape for name, x in inputs.items()}

    def __missing__(self, name: str) -> Known:
        return Known()

    def vary(self, names: Iterable[str]) -> None:
        """Make these variables. One that is constant outside a mask varies only within it."""
        for name in names:
            fixed = {mask: x for mask, x in self[name].outside.items() if x is not None}
            self[name] = Known(True, fixed)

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
                return _of_map(expr, [*map(self.of, args)])
            case Aggregate(op, indices, body):
                varies, outside, _ = self.of(body)
                free = {
                    mask: x for mask, x in outside.items() if set(indices).isdisjoint(mask.along)
                }
                is_kept = op.idempotent and all(index.extent for index in indices)
                same = {
                    m: x if is_kept or (op == ADD and x == 0) else None for m, x in free.items()
                }
                return _known(varies, same)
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
                fixed = [mask for mask, x in self[target].outside.items() if x is not None]
                zeros = dict.fromkeys(fixed if reverse else (), statement.dtype.type(0))
                return Known(bool(self.varying_reads(statement)), zeros)
        return self._of_rearranged(statement)

    def _of_rearranged(self, statement: Rearrange) -> Known:
        action, (source, *keys) = statement.action, statement.sources
        if isinstance(action, OneHot | StoredPlaces):
            own = Pattern(StoredPlaces(action.shape), (source,))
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
        if is_open or not any(masks) or not action.shape:
            return Known(varies)
        values = [x.value_outside(m) if m else x.value for x, m in zip(parts, masks, strict=True)]
        value = _common(values)
        if masks[0] in _stored(source, self.shapes[source], value).outside and len(parts) == 1:
            return _known(varies, _stored(statement.name, action.shape, value).outside)
        spread = tuple(zip(masks, map(self.shapes.__getitem__, sources), strict=True))
        moved = Mask(Pattern(action, tuple(keys), spread), tuple(range(len(action.shape))))
        return _known(varies, {moved: value})

    def _learn_loop(self, loop: Loop) -> None:
        """Assume of each carried value what holds at its start, and drop what a pass undoes."""
        inner = {*every_name(loop.body), *(x.name for x in loop.carried)}
        breaks = [x.values for x in loop.body if isinstance(x, Break)]
        self.shapes.update((x.name, x.shape) for x in loop.carried)

        def joined(*names: str) -> Known:
            known = _either(*map(self.__getitem__, names))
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
    return known.varies, known.value is None, {(m, x is None) for m, x in known.outside.items()}


def _stored(name: str, shape: tuple[int, ...], fill: Scalar | None) -> Known:
    whole = Mask(Pattern(StoredPlaces(shape), (name,)), tuple(range(len(shape))))
    return Known(False, {whole: fill})


def _of_map(node: Map, args: list[Known]) -> Known:
    op, dtype = node.op, node.dtype
    if all(x.value is not None for x in args):
        return Known(value=fold(op, [x.value for x in args], dtype))
    is_real = dtype.kind in "fc"
    args = [
        x if is_real and not is_flat(op, k) else x._replace(varies=False)
        for k, x in enumerate(args)
    ]
    outside: dict[Mask, Scalar | None] = dict.fromkeys(_still(args))
    for mask in dict.fromkeys(mask for x in args for mask in x.outside):
        values = [x.value_outside(mask) for x in args]
        if op == WHERE and values[0] is not None:
            taken = args[1 if values[0] else 2]
            if mask in taken.outside or not taken.varies:
                outside[mask] = taken.value_outside(mask)
        elif op == WHERE and (same := _common(values[1:])) is not None:
            outside[mask] = same
        elif all(x is not None for x in values):
            outside[mask] = fold(op, values, dtype)
        elif (op in PRODUCTS and 0 in values) or (op == DIVIDE and values[0] == 0):
            outside[mask] = dtype.type(0)
    return _known(any(x.varies for x in args), outside)
