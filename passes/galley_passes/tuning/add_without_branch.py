"""Add a term under a mask, where a lookup guards nothing but arithmetic.

In a triangle count over a graph of ones, a hit adds a constant. Whether a lookup hits is as good
as random, and LLVM removes such a branch for integers only.
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import Kernel, before, nested, replace
from galley_passes.support.scopes import scopes

_CHEAP = frozenset(
    f"arith.{name}"
    for names in ("constant addi addf subf mulf muli cmpf cmpi select", "extf extui sitofp uitofp")
    for name in names.split()
)
_MOST_OPERATIONS = 12


def add_without_branch(kernel: Kernel) -> None:
    for loop in {scope.loop_operation: None for scope in scopes(kernel, kernel.depth - 1)}:
        for branch in nested(loop, "scf.if") if loop.name == "scf.for" else ():
            if len(branch.results) == 1:
                _flatten(branch)


def _flatten(branch: b.Operation) -> None:
    *body, end = (op.operation for op in branch.regions[0].blocks[0])
    *otherwise, other_end = (op.operation for op in branch.regions[1].blocks[0])
    if otherwise or not 0 < len(body) <= _MOST_OPERATIONS:
        return
    addition = body[-1]
    if (
        all(op.name in _CHEAP for op in body)
        and annotation(addition, "accumulates", False)
        and (addition.operands[0], addition.result) == (other_end.operands[0], end.operands[0])
    ):
        for op in body:
            op.move_before(branch)
        with before(addition):
            term = addition.operands[1]
            addition.operands[1] = b.select(branch.operands[0], term, b.constant(0, term.type))
        replace(branch, addition.result)
