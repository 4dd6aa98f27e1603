"""A parsed program. Its indices are resolved; its tensors and functions are still only names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from galley_mlir.frontend.text.place import Place

PythonScalar: TypeAlias = bool | int | float | complex


@dataclass(frozen=True)
class Number:
    value: PythonScalar


@dataclass(frozen=True)
class IndexName:
    """An index. `name` is unique to its scope within the statement; the place has its spelling."""

    name: str
    place: Place


@dataclass(frozen=True)
class Position:
    value: int
    place: Place


@dataclass(frozen=True)
class TensorRead:
    """`name[view][view][subscripts]`. Each view cuts the tensor as NumPy's indexing does."""

    name: str
    views: tuple[tuple[Position | slice, ...], ...]
    subscripts: tuple[IndexName | Position, ...]
    place: Place


@dataclass(frozen=True)
class Prefix:
    """A prefix operator, under its NumPy name."""

    operator: str
    operand: Node
    place: Place


class Link(NamedTuple):
    """An infix operator, under its NumPy name, and its right operand."""

    operator: str
    operand: Node
    place: Place


@dataclass(frozen=True)
class Infix:
    """Infix operators applied from left to right. It is flat, so a long sum is not deep."""

    first: Node
    links: tuple[Link, ...]


@dataclass(frozen=True)
class Call:
    """`function(args)`. The place is that of the function's name."""

    function: str
    args: tuple[Node, ...]
    place: Place


@dataclass(frozen=True)
class Reduction:
    """`function[indices](body)`. The place is that of `function[indices]`."""

    function: str
    indices: tuple[IndexName, ...]
    body: Node
    place: Place


Node: TypeAlias = Number | IndexName | TensorRead | Prefix | Infix | Call | Reduction


@dataclass(frozen=True)
class Assignment:
    """`name[indices] = value`, with any implicit sum written out. `reads` are those in `value`."""

    name: str
    indices: tuple[IndexName, ...]
    value: Node
    reads: tuple[TensorRead, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Syntax:
    """A program's statements, and the names that it reads from the caller and that it assigns.

    The names are in order of first use.
    """

    assignments: tuple[Assignment, ...]
    inputs: tuple[str, ...]
    results: tuple[str, ...]
