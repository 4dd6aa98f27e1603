"""Intersect from the short side when two fibers' lengths are skewed.

A loop that follows a long fiber and probes a short one gets a twin, which follows the short
fiber and searches the long one. The lengths choose between them each time. Both visit the common
coordinates in the same order.

    before: for k in long: if k in short: body(k)
    after:  if SKEW * len(short) < len(long): (for k in short: if search(long, k): body(k))
            else: as before
"""

from __future__ import annotations

from galley_passes.lowering.lower_lookups import FIBER
from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, copy_loop, nested, replace
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import SCOPE, Scope
from galley_passes.support.search import holds, lower_bound

SKEW = 24
"""How many probes one search is worth."""


def search_from_short_side(kernel: Kernel) -> None:
    for probed in nested(kernel.function, FIBER):
        siblings = children(probed.block)
        loop = siblings[siblings.index(probed) + 1]
        if loop.name == "scf.for":
            scope = Scope(nested(loop, SCOPE)[0])
            for leader in scope.positions:
                level = kernel.operands[leader].loops.index(scope.loop)
                _add_twin(kernel, loop, kernel.coordinates(leader, level), list(probed.operands))
        probed.erase()


def _add_twin(kernel: Kernel, loop: b.Operation, long: b.Value, fiber: list[b.Value]) -> None:
    short, short_start, short_stop = fiber
    start, stop, _, *initial = loop.operands
    types = [value.type for value in initial]

    def visit(position: b.Value, *carried: b.Value) -> list[b.Value]:
        wanted = b.load_index(short, position)
        found = lower_bound(kernel, long, start, stop, wanted)
        return b.branch(
            holds(long, found, stop, wanted),
            lambda: copy_loop(loop, found, b.add(found, 1), *carried),
            lambda: carried,
            types,
        )

    with before(loop):
        searches = b.multiply(b.subtract(short_stop, short_start), SKEW)
        results = b.branch(
            b.compare("slt", searches, b.subtract(stop, start)),
            lambda: b.loop(short_start, short_stop, visit, initial),
            lambda: copy_loop(loop, start, stop, *initial),
            types,
        )
    replace(loop, *results)
