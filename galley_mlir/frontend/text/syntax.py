"""A parsed program. Its indices are resolved; its tensors and functions are still only names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from galley_mlir.frontend.text.place import Place

PythonScalar: TypeAlias = bool | int | float | complex


class IndexName(NamedTuple):
    """An index. `name` is unique to its scope within the statement; the place has its spelling."""

    name: str
    place: Place


class Position(NamedTuple):
    value: int
    place: Place


class Integers(NamedTuple):
    """An expression that must give integers: `p[i]` in `A[p[i], j]`, or the `k` of a top-k."""

    value: Node
    place: Place


class TensorRead(NamedTuple):
    """`name[view][view][subscripts]`. Each view cuts the tensor as NumPy's indexing does.

    With a `loss`, what is read is `grad(loss, name)`.
    """

    name: str
    views: tuple[tuple[Position | slice, ...], ...]
    subscripts: tuple[IndexName | Position | Integers, ...]
    place: Place
    loss: str | None = None

    @property
    def tensor(self) -> str:
        return self.name if self.loss is None else f"grad({self.loss},{self.name})"


class Operation(NamedTuple):
    """An operator, under its NumPy name, and the operand after it: a prefix, or an infix's link."""

    operator: str
    operand: Node
    place: Place


class Infix(NamedTuple):
    """Infix operators applied from left to right. It is flat, so a long sum is not deep."""

    first: Node
    links: tuple[Operation, ...]


class Call(NamedTuple):
    """`function(args)`. The place is that of the function's name."""

    function: str
    args: tuple[Node, ...]
    place: Place


class Reduction(NamedTuple):
    """`function[indices](body)`. The place is that of `function[indices]`."""

    function: str
    indices: tuple[IndexName, ...]
    body: Node
    place: Place


class SweepCall(NamedTuple):
    """`function[index](body)` or `function[index](body, k)`, in which the index stays free.

    The place is that of `function[index]`.
    """

    function: str
    along: IndexName
    body: Node
    k: Integers | None
    place: Place


class SolveCall(NamedTuple):
    """`solve[row,column](matrix, right)`, which binds the row and leaves the column free."""

    row: IndexName
    column: IndexName
    matrix: Node
    right: Node
    place: Place


class Changed(NamedTuple):
    """`changed(x, ...)`, with the place of each name."""

    names: tuple[tuple[str, Place], ...]


Node: TypeAlias = (
    PythonScalar
    | IndexName
    | TensorRead
    | Operation
    | Infix
    | Call
    | Reduction
    | SweepCall
    | SolveCall
    | Changed
)


class Assignment(NamedTuple):
    """`name[indices] = value`, with any implicit sum written out. `reads` are those in `value`."""

    name: str
    indices: tuple[IndexName, ...]
    value: Node
    reads: tuple[TensorRead, ...]
    place: Place


class WhileLoop(NamedTuple):
    """`while condition: body`. The header holds the condition, as the assignment of a scalar."""

    header: tuple[Assignment]
    body: tuple[Line, ...]
    assigns: tuple[str, ...]
    """The names that the body assigns, in the loops within it too."""
    place: Place


class ForLoop(NamedTuple):
    """`for counter in range(header): body`. It `assigns` its counter as well."""

    counter: str
    header: tuple[Assignment, ...]
    body: tuple[Line, ...]
    assigns: tuple[str, ...]
    place: Place


class BreakIf(NamedTuple):
    """`if condition: break`."""

    condition: Assignment


Line: TypeAlias = Assignment | WhileLoop | ForLoop | BreakIf


@dataclass(frozen=True, eq=False)
class Syntax:
    """A program's statements, and the names that it reads from the caller and that it assigns.

    The names are in order of first use.
    """

    lines: tuple[Line, ...]
    inputs: tuple[str, ...]
    optional: tuple[str, ...]
    """The inputs that are only assigned, in a loop. One that is given outlasts zero passes."""
    results: tuple[str, ...]
    last: str
    """The name that the text assigns last, which is the result unless others are asked for."""
    indices: tuple[str, ...]
    """The spellings of all its indices."""
    text: str
    generation: int
    """That of the user's operators, which may hide built-in forms, when the text was parsed."""
    variables: frozenset[str] = frozenset()
    """The names that `grad` differentiates by."""
