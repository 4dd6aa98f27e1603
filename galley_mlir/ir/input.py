"""The input dialect (paper §3.1): aggregates and pointwise operators, nested at will."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from galley_mlir.ir.expr import Expr, Index
from galley_mlir.ir.notation import format_definition
from galley_mlir.ir.operator import DType
from galley_mlir.ir.rearrangements import Action


@dataclass(frozen=True)
class Query:
    """A definition, which need never be stored. `expr` is repeated along indices that it lacks."""

    name: str
    indices: tuple[Index, ...]
    expr: Expr

    def __str__(self) -> str:
        return format_definition(self.name, self.indices, self.expr)


@dataclass(frozen=True)
class Rearrange:
    """Re-indexes inputs or earlier results, which must be stored first."""

    name: str
    action: Action
    sources: tuple[str, ...]
    dtype: DType

    def __str__(self) -> str:
        return f"{self.name} = {self.action!r} of {', '.join(self.sources)}"


Statement: TypeAlias = Query | Rearrange


@dataclass(frozen=True)
class InputProgram:
    """Statements in order. Each has a name of its own, which no input has either."""

    statements: tuple[Statement, ...]
    outputs: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.statements))
