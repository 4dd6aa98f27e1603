"""Drops the statements that no output needs.

>>> try_rule(drop_dead_statements, "t[i] = exp(x[i]); y[i] = x[i] + 1")
y[i] = x[i] + 1.0

Nothing is then planned for them, and they do not count as readers of a definition.
"""

from __future__ import annotations

from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.input import InputProgram
from galley_mlir.logical.analysis.terms import names_read, queries_of


def drop_dead_statements(program: InputProgram) -> InputProgram:
    reads = {query.name: names_read(query.expr) for query in queries_of(program)}
    live = set(operands_first(program.outputs, lambda name: reads.get(name, ())))
    return InputProgram(tuple(x for x in queries_of(program) if x.name in live), program.outputs)
