"""Leave a fiber once its aggregate can no longer change, as `any` cannot after a True.

This is what makes the pull step of a breadth-first search cheap when the frontier is large.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import annotation
from galley_passes.support.kernel import Kernel, before, replace
from galley_passes.support.scopes import scopes


def exit_early(kernel: Kernel) -> None:
    final = annotation(kernel.function, "absorbing")
    if final is None:
        return
    found = scopes(kernel, kernel.depth - 1)
    for loop in {scope.loop_operation: None for scope in found if scope.positions}:
        if loop.name == "scf.for" and len(loop.results) == 1:
            _to_while(loop, final)


def _to_while(loop: b.Operation, final: int) -> None:
    start, stop, _, initial = loop.operands
    types = [start.type, initial.type]

    def goes_on(position: b.Value, total: b.Value) -> list[b.Value]:
        is_open = b.bit_and(b.compare("slt", position, stop), b.compare("ne", total, final))
        return [is_open, position, total]

    with before(loop):
        rebuilt = b.create("scf.while", [start, initial], types, regions=2)
    b.fill_region(rebuilt.regions[0], types, goes_on, "scf.condition")
    loop.regions[0].blocks[0].append_to(rebuilt.regions[1])
    body = rebuilt.regions[1].blocks[0]
    end = body.operations[len(body.operations) - 1].operation
    with ir.InsertionPoint(end):
        b.create("scf.yield", [b.add(body.arguments[0], 1), *end.operands])
    end.erase()
    replace(loop, rebuilt.results[1])
