"""Test a run of lookups in scattered fibers with one branch.

In a clique count each candidate is looked up in several rows, and each test is as good as random.
A scattered fiber can be read at any coordinate, so reading all costs less than one wrong guess.

    before: if first[k]: if second[k]: count += 1
    after:  if first[k] & second[k]: count += 1
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, nested, producer, replace
from galley_passes.support.kernel import Kernel, slot_name

_HARMLESS = frozenset(f"arith.{name}" for name in "constant index_castui subi cmpi andi".split())


def join_guards(kernel: Kernel) -> None:
    for outer in reversed(nested(kernel.function, "scf.if")):
        test = producer(outer.operands[0], "arith.cmpi")
        if test and _reads_scattered(producer(test.operands[0])):
            _join(outer)


def _reads_scattered(op: b.Operation | None) -> bool:
    return op is not None and op.name == "memref.load" and ".scatter" in slot_name(op.operands[0])


def _join(outer: b.Operation) -> None:
    *body, end = children(outer.regions[0].blocks[0])
    if not body or body[-1].name != "scf.if":
        return
    *lookups, inner = body
    passed_on = _passed_on(outer)
    if (
        any(map(_reads_scattered, lookups))
        and all(op.name in _HARMLESS or _reads_scattered(op) for op in lookups)
        and list(end.operands) == list(inner.results)
        and passed_on is not None
        and passed_on == _passed_on(inner)
    ):
        for op in body:
            op.move_before(outer)
        with before(inner):
            inner.operands[0] = b.bit_and(outer.operands[0], inner.operands[0])
        replace(outer, *inner.results)


def _passed_on(branch: b.Operation) -> list[b.Value] | None:
    """What a miss gives, or None if a miss does any work."""
    otherwise = [op.operation for block in branch.regions[1] for op in block]
    return None if len(otherwise) > 1 else [x for end in otherwise for x in end.operands]
