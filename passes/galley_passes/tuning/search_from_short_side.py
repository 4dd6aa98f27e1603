"""Intersect from the short side when two fibers' lengths are skewed.

A loop that follows a long fiber and probes a short one gets a twin, which follows the short
fiber and searches the long one. The lengths choose between them each time. Both visit the common
coordinates in the same order.
"""

from __future__ import annotations

from mlir import ir

from galley_passes.lowering.lower_lookups import FIBER
from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before, nested, replace
from galley_passes.support.scopes import SCOPE, Scope
from galley_passes.support.search import holds, lower_bound

SKEW = 24
"""How many probes one search is worth."""


def search_from_short_side(kernel: Kernel) -> None:
    for offer in nested(kernel.function, FIBER):
        siblings = [op.operation for op in offer.block]
        loop = siblings[siblings.index(offer) + 1]
        if loop.name == "scf.for":
            scope = Scope(next(nested(loop, SCOPE)))
            for leader in scope.positions:
                level = kernel.operands[leader].loops.index(scope.loop)
                _add_twin(kernel, loop, kernel.coordinates(leader, level), list(offer.operands))
        offer.erase()


def _add_twin(kernel: Kernel, loop: b.Operation, long: b.Value, fiber: list[b.Value]) -> None:
    short, short_start, short_stop = fiber
    start, stop, _, *initial = loop.operands
    types = [value.type for value in initial]

    def copy_of_loop(first: b.Value, last: b.Value, carried: list[b.Value]) -> list[b.Value]:
        copy = loop.clone(ir.InsertionPoint.current).operation
        for position, value in ((0, first), (1, last), *enumerate(carried, 3)):
            copy.operands[position] = value
        return list(copy.results)

    def visit(position: b.Value, *carried: b.Value) -> list[b.Value]:
        wanted = b.load_index(short, position)
        found = lower_bound(kernel, long, start, stop, wanted)
        return b.branch(
            holds(long, found, stop, wanted),
            lambda: copy_of_loop(found, b.add(found, 1), list(carried)),
            lambda: carried,
            types,
        )

    with before(loop):
        searches = b.multiply(b.subtract(short_stop, short_start), SKEW)
        results = b.branch(
            b.compare("slt", searches, b.subtract(stop, start)),
            lambda: b.loop(short_start, short_stop, visit, initial),
            lambda: copy_of_loop(start, stop, initial),
            types,
        )
    replace(loop, *results)
