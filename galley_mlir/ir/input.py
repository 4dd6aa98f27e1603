"""The input dialect (paper §3.1): what to compute, as the front end hands it to the optimizer.

Aggregates and pointwise operators nest at will, and nothing says which values are stored.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from textwrap import indent
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.expr import Expr, Index, accesses
from galley_mlir.ir.notation import format_definition, format_expr
from galley_mlir.ir.operator import DType
from galley_mlir.ir.rearrangements import Action


@dataclass(frozen=True)
class Query:
    """`name[indices] = expr`, a definition that the optimizer may inline or store.

    `expr` is repeated along any of the indices that it lacks.
    """

    name: str
    indices: tuple[Index, ...]
    expr: Expr

    def __str__(self) -> str:
        return format_definition(self.name, self.indices, self.expr)


@dataclass(frozen=True)
class Rearrange:
    """A slice, reshape, concatenation or `take` of tensors, which must be stored first."""

    name: str
    action: Action
    sources: tuple[str, ...]
    dtype: DType

    def __str__(self) -> str:
        return f"{self.name} = {self.action!r} of {', '.join(self.sources)}"


@dataclass(frozen=True)
class Solve:
    """`name[indices]` is the `x` for which `sum[column](matrix * x)` equals `right` at each `row`.

    `column` is one of the `indices`, and the others are batches or further right-hand sides.
    `start` is a first guess over the `indices`, for an iterative method.
    """

    name: str
    indices: tuple[Index, ...]
    row: Index
    column: Index
    matrix: Expr
    right: Expr
    method: str = "auto"
    rtol: float = 1e-10
    start: Expr | None = None

    def __str__(self) -> str:
        own = ",".join(index.name for index in self.indices)
        system = f"{format_expr(self.matrix)}, {format_expr(self.right)}"
        return f"{self.name}[{own}] = solve[{self.row.name},{self.column.name}]({system})"


@dataclass(frozen=True)
class Derivative:
    """A product with a Jacobian, which `gradients` writes out once the inputs are known.

    In `reverse`, it is the cotangent of the variable `target`, and `seeds` pairs results with their
    cotangents. Else it is the tangent of the result `target`, and they pair variables with their
    tangents.
    """

    name: str
    shape: tuple[int, ...]
    dtype: DType
    target: str
    seeds: tuple[tuple[str, str], ...]
    reverse: bool = True
    within_pass: bool = True
    """In a loop: whether what earlier passes handed on counts as constant."""

    def __str__(self) -> str:
        seeds = ", ".join(f"{name}: {seed}" for name, seed in self.seeds)
        return f"{self.name} = {'vjp by' if self.reverse else 'jvp of'} {self.target} with {seeds}"


class Carried(NamedTuple):
    """A value that a loop hands from one pass to the next, under its four names."""

    name: str
    """What the body reads: the value at the start of a pass."""
    start: str | None
    """A tensor from before the loop, or None if no pass reads it before it assigns it."""
    next: str
    """The value at the end of a pass: any name that the body can read or defines."""
    result: str
    """The value after the loop, for later statements."""
    shape: tuple[int, ...]
    dtype: DType
    label: str = ""
    """What the user calls it, for messages and for the state of a `ConvergenceError`."""


@dataclass(frozen=True)
class Break:
    """Leaves the loop in mid-pass if a boolean scalar is true, with a value for each `Carried`."""

    condition: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"if {self.condition}: break with {', '.join(self.values)}"


@dataclass(frozen=True)
class Loop:
    """Runs `body` again and again, while the carried boolean scalar named `goes_on` is true.

    The body may read any name from before the loop, and only the carried results leave it. A
    `while` condition is thus computed once before the loop, and then at the end of each pass. The
    counter of a `for` is a carried scalar like any other.
    """

    carried: tuple[Carried, ...]
    goes_on: str
    body: tuple[Statement | Break, ...]
    passes: int | None = None
    """How many passes it makes at most, where the program says so."""
    max_steps: int | None = None
    """The passes after which it raises `ConvergenceError`. None leaves that to the options."""

    @property
    def heading(self) -> str:
        starts = ", ".join(f"{x.name} = {x.start}" for x in self.carried if x.start is not None)
        results = ", ".join(x.result for x in self.carried)
        return f"{results} = from {starts} while {self.goes_on}"

    @property
    def ending(self) -> str:
        return "next " + ", ".join(f"{x.name} = {x.next}" for x in self.carried)

    def __str__(self) -> str:
        body = indent("\n".join([*map(str, self.body), self.ending]), "    ")
        return f"{self.heading}:\n{body}"


Statement: TypeAlias = Query | Rearrange | Solve | Derivative | Loop


def names_defined(statement: Statement | Break) -> tuple[str, ...]:
    """The names that a statement gives to those after it."""
    if isinstance(statement, Loop):
        return tuple(x.result for x in statement.carried)
    return () if isinstance(statement, Break) else (statement.name,)


def names_read(statement: Statement | Break) -> tuple[str, ...]:
    """The earlier names that a statement reads, once each and in order of first use."""
    names: list[str]
    match statement:
        case Query(expr=expr):
            names = [read.name for read in accesses(expr)]
        case Rearrange(sources=sources):
            names = list(sources)
        case Solve(matrix=matrix, right=right, start=start):
            names = [read.name for x in (matrix, right, start) if x for read in accesses(x)]
        case Derivative(target=target, seeds=seeds):
            names = [target, *(name for pair in seeds for name in pair)]
        case Break(condition, values):
            names = [condition, *values]
        case Loop(carried=carried, body=body):
            own = {x.name for x in carried}.union(*map(names_defined, body))
            inside = [name for x in body for name in names_read(x)] + [x.next for x in carried]
            names = [x.start for x in carried if x.start is not None]
            names += [name for name in inside if name not in own]
    return tuple(dict.fromkeys(names))


def every_statement(statements: Iterable[Statement | Break]) -> Iterator[Statement | Break]:
    """The statements in order, each loop followed by those of its body."""
    for statement in statements:
        yield statement
        if isinstance(statement, Loop):
            yield from every_statement(statement.body)


def every_name(statements: Iterable[Statement | Break]) -> Iterator[str]:
    """The names that the statements define, those inside loops too."""
    for statement in every_statement(statements):
        yield from names_defined(statement)
        if isinstance(statement, Loop):
            yield from (x.name for x in statement.carried)


def shapes_defined(statement: Statement | Break) -> dict[str, tuple[int, ...]]:
    """The shape of each of `names_defined`."""
    match statement:
        case Loop(carried=carried):
            return {x.result: x.shape for x in carried}
        case Rearrange(name, action):
            return {name: action.shape}
        case Derivative(name, shape):
            return {name: shape}
        case Break():
            return {}
    return {statement.name: tuple(index.extent for index in statement.indices)}


@dataclass(frozen=True)
class InputProgram:
    """Statements in order, and the names of the results. No two tensors share a name."""

    statements: tuple[Statement, ...]
    outputs: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.statements))
