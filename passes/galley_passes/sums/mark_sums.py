"""Mark the additions that accumulate a sum, which later passes may reorder.

The sparsifier builds them anew, without the attributes that they had in the `linalg.generic`.

    before: total + (a + b)
    after:  total +{accumulates} (a + b)
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import nested, producer
from galley_passes.support.kernel import RESULT, Kernel, slot_name


def mark_sums(kernel: Kernel) -> None:
    if kernel.sums:
        for addition in nested(kernel.function, "arith.addf", "arith.addi"):
            if addition.result.type != b.index_type() and _is_total(addition.operands[0]):
                b.annotate(addition, accumulates=True)


def _is_total(value: b.Value) -> bool:
    """Whether the value is a result's entry, or loop-carried, which only a total can be here."""
    source = producer(value)
    if source is None:
        return True
    return source.name == "memref.load" and slot_name(source.operands[0]) == RESULT
