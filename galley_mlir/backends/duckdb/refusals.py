"""What SQL cannot express, found before any work starts."""

from __future__ import annotations

from typing import Any

from galley_mlir.errors import BackendError
from galley_mlir.extras import require_extra
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Aggregate, Expr, Map, walk
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.operator import DType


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


def _dtypes_in(expr: Expr) -> list[DType]:
    """The dtype of every node, those inside the definitions of operators too."""
    found: list[DType] = []

    def note(value: Any, *_: object) -> None:
        found.append(value.dtype)

    for node in walk(expr):
        note(node)
        if isinstance(node, Map | Aggregate) and node.op.expand is not None:
            args = node.args[: node.op.arity] if isinstance(node, Map) else (node, node)
            interpret(node.op.expand, [None] * len(args), [x.dtype for x in args], note, note)
    return found
