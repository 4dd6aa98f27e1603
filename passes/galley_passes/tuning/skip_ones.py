"""Read no values from an operand that stores only ones, such as a graph's adjacency matrix.

before: total += A.values[p] * x[j]
after:  total += 1 * x[j]
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, replace
from galley_passes.support.kernel import Kernel


def skip_ones(kernel: Kernel) -> None:
    for number, operand in enumerate(kernel.operands):
        if operand.ones:
            for load in kernel.users(f"operand{number}.values"):
                with before(load):
                    replace(load, b.constant(1, load.result.type))
