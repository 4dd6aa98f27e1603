"""Checks `solve[i,j](A, b)`, and writes it as a `Solve` of two definitions."""

from __future__ import annotations

from galley_mlir.frontend.solves import solution_dtype
from galley_mlir.frontend.statements import Statements
from galley_mlir.frontend.text.syntax import SolveCall
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Access, Expr, Index, ordered_indices
from galley_mlir.ir.input import Solve


def bind_solve(
    call: SolveCall, row: Index, column: Index, matrix: Expr, right: Expr, statements: Statements
) -> Access:
    """Add the statements, and give an access to the solution."""
    equation, unknown = call.row.place.excerpt, call.column.place.excerpt
    if column in right.free:
        raise call.column.place.error(
            f"the right side of a solve runs along '{equation}', and cannot vary with the "
            f"unknowns' index; write solve[{equation},{unknown}](A[{equation},{unknown}], "
            f"b[{equation}])"
        )
    if row.extent != column.extent:
        raise call.place.error(
            f"the system has {row.extent} equations in {column.extent} unknowns, and must be "
            "square; for least squares, use np.linalg.lstsq or solve the normal equations"
        )
    dtype = solution_dtype(matrix.dtype, right.dtype)
    batches = [x for x in ordered_indices(matrix) if x not in (row, column)]
    others = ordered_indices(right)
    along = (*batches, *(column if x == row else x for x in others), column)
    indices = tuple(dict.fromkeys(along))
    matrix = statements.named("(matrix)", cast(matrix, dtype))
    right = statements.named("(right side)", cast(right, dtype))
    name = statements.add(Solve("(solve)", indices, row, column, matrix, right))
    return Access(name, indices, dtype)
