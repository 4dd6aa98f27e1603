"""A program that grows at its end, and whose statements can be rewritten where they stand."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from galley_mlir.frontend.statements import Names
from galley_mlir.frontend.types import InputType
from galley_mlir.ir.build import literal
from galley_mlir.ir.expr import Access, Expr, Index, ordered_indices, rewrite
from galley_mlir.ir.input import (
    Break,
    Carried,
    Derivative,
    InputProgram,
    Loop,
    Query,
    Rearrange,
    Solve,
    Statement,
    every_name,
    shapes_defined,
)
from galley_mlir.ir.operator import DType
from galley_mlir.ir.rearrangements import Action

Line = Statement | Break
_Line = TypeVar("_Line", Query, Rearrange, Solve, Derivative, Loop, Break, Line)


class ProgramWriter:
    """Statements under keys. That of a statement with one result is its name."""

    def __init__(self, program: InputProgram, inputs: Mapping[str, Any]) -> None:
        self.types = {name: InputType(x.shape, x.dtype) for name, x in inputs.items()}
        self.statements: dict[str, Line] = {}
        self.before: dict[str, list[str]] = {}
        """The keys of what rewriting a statement has put in front of it."""
        self.block: list[str] = []
        """The keys of the statements that are being added to."""
        self._names = Names([*inputs, *every_name(program.statements)])

    def fresh(self, stem: str, like: str | None = None) -> str:
        """A new name, for a tensor of the same shape and dtype as `like`."""
        name = self._names.fresh(stem)
        if like is not None:
            self.types[name] = self.types[like]
        return name

    def add(self, statement: Line) -> str:
        key = self.fresh("(key)") if isinstance(statement, Loop | Break) else statement.name
        self.block.append(key)
        self.put(key, statement)
        return key

    def put(self, key: str, statement: Line) -> None:
        """Make the statement that of the key, in place of any other."""
        self.statements[key] = statement
        if isinstance(statement, Loop):
            self.declare(statement.carried)
        elif not isinstance(statement, Break):
            shape = shapes_defined(statement)[statement.name]
            self.types[statement.name] = InputType(shape, _dtype_of(statement))

    def declare(self, carried: Sequence[Carried]) -> None:
        for x in carried:
            self.types[x.name] = self.types[x.result] = InputType(x.shape, x.dtype)

    def define(self, stem: str, expr: Expr, indices: Sequence[Index] | None = None) -> Access:
        own = ordered_indices(expr) if indices is None else tuple(indices)
        return Access(self.add(Query(self.fresh(stem), own, expr)), own, expr.dtype)

    def filled(self, stem: str, value: int, like: str) -> str:
        """A tensor that has one value throughout."""
        model = self.read(like)
        return self.define(stem, literal(value, model.dtype), model.indices).name

    def rearrange(self, stem: str, action: Action, *sources: str, dtype: Any = None) -> str:
        own = self.types[sources[0]].dtype if dtype is None else dtype
        return self.add(Rearrange(self.fresh(stem), action, sources, own))

    def read(self, name: str, indices: Sequence[Index] | None = None) -> Access:
        shape, dtype, _ = self.types[name]
        return Access(name, indices_of(shape) if indices is None else tuple(indices), dtype)

    @contextmanager
    def writing(self, block: list[str]) -> Iterator[list[str]]:
        """Add to another block for a while, such as a loop's body."""
        outer, self.block = self.block, block
        try:
            yield block
        finally:
            self.block = outer

    def in_front_of(self, key: str) -> Any:
        return self.writing(self.before.setdefault(key, []))

    def listed(self, keys: Sequence[str]) -> Iterator[Line]:
        for key in keys:
            yield from self.listed(self.before.get(key, ()))
            yield self.statements[key]


def indices_of(shape: Sequence[int], stem: str = "i") -> tuple[Index, ...]:
    return tuple(Index(f"{stem}{axis}", extent) for axis, extent in enumerate(shape))


def _dtype_of(statement: Query | Rearrange | Solve | Derivative) -> DType:
    if isinstance(statement, Solve):
        return statement.matrix.dtype
    return statement.expr.dtype if isinstance(statement, Query) else statement.dtype


def renamed(statement: _Line, names: Mapping[str, str]) -> _Line:
    """The statement with new names for some of the tensors that it reads and defines."""

    def new(name: Any) -> Any:
        return names.get(name, name)

    def read(node: Expr) -> Expr:
        if isinstance(node, Access) and node.name in names:
            return replace(node, name=names[node.name])
        return node

    def reading(expr: Any) -> Any:
        return expr and rewrite(expr, read)

    def carry(x: Carried) -> Carried:
        return Carried._make((*map(new, x[:4]), *x[4:]))

    changes: dict[str, Any]
    match statement:
        case Break(condition, values):
            changes = {"condition": new(condition), "values": tuple(map(new, values))}
        case Loop(carried, goes_on, body):
            changes = {
                "carried": tuple(map(carry, carried)),
                "goes_on": new(goes_on),
                "body": tuple(renamed(x, names) for x in body),
            }
        case Query(name, _, expr):
            changes = {"name": new(name), "expr": reading(expr)}
        case Rearrange(name, _, sources):
            changes = {"name": new(name), "sources": tuple(map(new, sources))}
        case Solve(name):
            parts = {x: reading(getattr(statement, x)) for x in ("matrix", "right", "start")}
            changes = {"name": new(name), **parts}
    return replace(statement, **changes)
