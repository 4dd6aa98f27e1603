"""The input dialect (paper §3.1): what to compute, as the front end hands it to the optimizer.

Aggregates and pointwise operators nest at will, and nothing says which values are stored.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from galley_mlir.ir.expr import Expr, Index
from galley_mlir.ir.notation import format_definition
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


Statement: TypeAlias = Query | Rearrange


@dataclass(frozen=True)
class InputProgram:
    """Statements in order, and the names of the results. No two tensors share a name."""

    statements: tuple[Statement, ...]
    outputs: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.statements))
