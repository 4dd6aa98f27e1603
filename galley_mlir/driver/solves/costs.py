"""What the ways to solve a system cost, in nanoseconds on one core."""

from __future__ import annotations

import math

from galley_mlir.driver.solves.iterations import restart_length
from galley_mlir.driver.solves.system import System

MATRIX_ENTRY = 0.8  # in a product with a stored sparse matrix
FACTOR_ENTRY = 1.5  # in a substitution with sparse factors
FORMED_ENTRY = 5.0  # the least that the optimizer asks for an entry of a sparse result
_VECTOR_ENTRY = 1.5  # in all of a pass's work on vectors
_BASIS_ENTRY = 0.8  # of GMRES's basis, in a pass
_DENSE_STEP = 0.05  # a multiplication and an addition in LAPACK
_PASS = {"mlir": 5_000.0}  # starting the queries of a pass
_PASS_ELSEWHERE = 3e7

LEAST_PASSES = 30
"""An iteration is tried only if the direct method costs more than so many passes."""
NEGLIGIBLE = 1.5e6
"""Up to this, the direct method is taken, since it is more exact and compiles nothing."""
FORMING_PASSES = 16
"""A matrix is formed at once if that costs at most so many products with its formula."""
USES = 8
"""How many solves are expected to share the sparse factors of a matrix that lasts."""
LONGEST = 6e11
"""Beyond this, "auto" gives up instead of factorising."""
QUICK = 1e9
"""Up to this, least squares are not iterated, since that squares the matrix's condition."""


def pass_cost(system: System, method: str, product: float, backend: str) -> float:
    """A pass for all right sides, given the cost of the matrix's product with one."""
    unknowns = system.column.extent
    each = _VECTOR_ENTRY + (_BASIS_ENTRY * restart_length(unknowns) if method == "gmres" else 0)
    vectors = each * unknowns * system.matrices
    return _PASS.get(backend, _PASS_ELSEWHERE) + (product + vectors) * system.right_sides


def dense_cost(system: System) -> float:
    """LAPACK's LU factors and substitutions."""
    unknowns = system.column.extent
    return _DENSE_STEP * system.matrices * unknowns**2 * (unknowns / 3 + system.right_sides)


def least_squares_cost(system: System) -> float:
    short, long = sorted((system.row.extent, system.column.extent))
    return _DENSE_STEP * math.prod((short + system.right_sides, short, 4 * long + 16 * short))
