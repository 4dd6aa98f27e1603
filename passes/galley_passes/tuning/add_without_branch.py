"""Add a term under a mask, where a lookup guards nothing but arithmetic.

In a triangle count over a graph of ones, a hit adds a constant. Whether a lookup hits is as good
as random, and LLVM removes such a branch for integers only. A miss now adds +0.0, which
changes no total but -0.0.

    before: if found: total += a * b
    after:  total += a * b if found else 0
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, nested, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops

_CHEAP = "constant addi addf subf mulf muli cmpf cmpi select extf extui sitofp uitofp".split()
_MOST_OPERATIONS = 12


def add_without_branch(kernel: Kernel) -> None:
    for loop in innermost_loops(kernel, "scf.for"):
        for branch in nested(loop, "scf.if"):
            if len(branch.results) == 1:
                _flatten(branch)


def _flatten(branch: b.Operation) -> None:
    *body, end = children(branch.regions[0].blocks[0])
    *otherwise, other_end = children(branch.regions[1].blocks[0])
    if otherwise or not 0 < len(body) <= _MOST_OPERATIONS:
        return
    addition = body[-1]
    if (
        all(op.name.removeprefix("arith.") in _CHEAP for op in body)
        and b.annotation(addition, "accumulates")
        and (addition.operands[0], addition.result) == (other_end.operands[0], end.operands[0])
    ):
        for op in body:
            op.move_before(branch)
        with before(addition):
            addition.operands[1] = b.select(branch.operands[0], addition.operands[1], 0)
        replace(branch, addition.result)
