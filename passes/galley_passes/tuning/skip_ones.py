"""Read no values from an operand that stores only ones, such as a graph's adjacency matrix."""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.kernel import Kernel, before, replace


def skip_ones(kernel: Kernel) -> None:
    for number, operand in enumerate(kernel.operands):
        if operand.ones:
            for load in kernel.users(f"operand{number}.values"):
                with before(load):
                    one = b.constant(1, load.result.type)
                replace(load, one)
