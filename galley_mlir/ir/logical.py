"""The logical dialect (paper §3.2): the steps that the logical optimizer chose.

Each query is one aggregate over a pointwise expression, and its result is stored. Loop orders and
formats are still open.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from galley_mlir.ir.expr import Aggregate, Expr, Index
from galley_mlir.ir.notation import format_definition
from galley_mlir.ir.operator import DType, Operator


@dataclass(frozen=True)
class LogicalQuery:
    """`name[indices] = op[reduced](body)`, where `body` holds no aggregate.

    `op` is None when nothing is reduced. The body is repeated along any index that it lacks.
    """

    name: str
    indices: tuple[Index, ...]
    op: Operator | None
    reduced: tuple[Index, ...]
    body: Expr

    @property
    def dtype(self) -> DType:
        return self.body.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(index.extent for index in self.indices)

    @property
    def expr(self) -> Expr:
        return self.body if self.op is None else Aggregate(self.op, self.reduced, self.body)

    def __str__(self) -> str:
        return format_definition(self.name, self.indices, self.expr)


@dataclass(frozen=True)
class LogicalPlan:
    """Queries in running order, the names of the results among them, and the estimated cost."""

    queries: tuple[LogicalQuery, ...]
    outputs: tuple[str, ...]
    cost: float = field(default=0.0, compare=False)

    def __str__(self) -> str:
        return "\n".join(map(str, self.queries))
