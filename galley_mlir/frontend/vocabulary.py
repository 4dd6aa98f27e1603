"""The built-in names of the text language. They name what is called, never a tensor or an index."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.ir import operators as ops
from galley_mlir.ir.gradient_operators import STOP_GRADIENT
from galley_mlir.ir.verbs import Keep, Scan

CONSTANTS = {"inf": math.inf, "nan": math.nan}
CASTS = {t.name: t for t in map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split())}
FUNCTIONS = {name: op for name, op in ops.OPERATORS.items() if op != ops.CAST}
FUNCTIONS |= {short: ops.OPERATORS[name] for name, short in ops.SHORT_NAMES.items()}
FUNCTIONS[STOP_GRADIENT.name] = STOP_GRADIENT
INFIXES = {op.symbol: op for op in ops.OPERATORS.values() if op.symbol and op.arity == 2}
AGGREGATES = {
    op.aggregate_name or op.name: op
    for op in (ops.ADD, ops.MULTIPLY, ops.MINIMUM, ops.MAXIMUM, ops.OR, ops.AND)
}
ARG_EXTREMES = {"argmin": ops.MINIMUM, "argmax": ops.MAXIMUM}
AGGREGATE_NAMES = (*AGGREGATES, *ARG_EXTREMES)
SWEEPS: dict[str, Scan | Keep] = {
    verb.name: verb
    for verb in (Scan(ops.ADD), Scan(ops.MULTIPLY), Keep(largest=True), Keep(largest=False))
}
SOLVE_USAGE = "x[j] = solve[i,j](A[i,j], b[i])"

HIDEABLE = frozenset({*SWEEPS, "changed", "solve", "grad", "stop_gradient"})
"""The names that came after `define_operator` did, and that programs may have taken by then.

A user's operator may have one of these names, and no other built-in one. Every new name goes here.
"""


def usage(name: str, index: str = "j") -> str:
    """How a scan or a top-k is written."""
    return f"{name}[{index}]({'x, k' if isinstance(SWEEPS[name], Keep) else 'x'})"
