"""What SQL cannot express, found before any work starts."""

from __future__ import annotations

from collections.abc import Iterator

from galley_mlir.errors import BackendError
from galley_mlir.extras import require_extra
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Aggregate, Expr, Map, walk
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.operator import DType, Operator


def check(program: InputProgram) -> None:
    """Raises `BackendError` if DuckDB is missing, or the program has complex numbers."""
    require_extra("duckdb", "backend='duckdb'")
    for statement in program.statements:
        dtypes = _dtypes_in(statement.expr) if isinstance(statement, Query) else [statement.dtype]
        for dtype in dtypes:
            if dtype.kind == "c":
                raise BackendError(
                    f"backend='duckdb' has no complex numbers, and '{statement.name}' uses "
                    f"{dtype}; use backend='mlir', or pass the real and imaginary parts apart"
                )


def _dtypes_in(expr: Expr) -> Iterator[DType]:
    for node in walk(expr):
        yield node.dtype
        if isinstance(node, Map):
            yield from _dtypes_inside(node.op, [arg.dtype for arg in node.args[: node.op.arity]])
        elif isinstance(node, Aggregate):
            yield from _dtypes_inside(node.op, [node.dtype] * 2)


def _dtypes_inside(op: Operator, dtypes: list[DType]) -> list[DType]:
    found: list[DType] = []
    if op.expand is not None:
        interpret(
            op.expand,
            [None] * len(dtypes),
            dtypes,
            lambda value: found.append(value.dtype),
            lambda node, _: found.append(node.dtype),
        )
    return found
