"""Step a merge's positions inside each of its cases.

Upstream branches on the case, and then compares the coordinates again to step without a branch.
That makes each step wait for the last one's loads, and saves no misprediction. Inside a case the
comparisons are known, so the CPU can run ahead.

    before: (if j == k: both() elif j < k: left() else: right()); p += j <= k; q += k <= j
    after:  if j == k: both(); p += 1; q += 1   elif j < k: left(); p += 1   else: ...
"""

from __future__ import annotations

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, copy_operations, replace, set_terminator
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import innermost_loops


def advance_in_cases(kernel: Kernel) -> None:
    for loop in innermost_loops(kernel, "scf.while"):
        *body, end = children(loop.regions[1].blocks[0])
        branches = [at for at, op in enumerate(body) if op.name == "scf.if"]
        if not branches:
            continue
        cases, steps = body[branches[-1]], body[branches[-1] + 1 :]
        if not all(op.name.startswith("arith.") for op in steps):
            continue
        stepped = {op.result for op in steps}
        wanted = [x for x in end.operands if x in stepped]
        if wanted and not any(x in list(cases.results) for op in steps for x in op.operands):
            for old, new in zip(wanted, _step_inside(cases, steps, wanted), strict=True):
                old.replace_all_uses_with(new)
            for op in reversed(steps):
                op.erase()


def _step_inside(
    cases: b.Operation, steps: list[b.Operation], wanted: list[b.Value]
) -> list[b.Value]:
    """Replace a chain of `scf.if` with one that also gives the wanted results of `steps`."""
    kept = len(cases.results)
    types = [value.type for value in (*cases.results, *wanted)]
    with before(cases):
        rebuilt = b.create("scf.if", list(cases.operands), types, regions=2)
    for side, (old, new) in enumerate(zip(cases.regions, rebuilt.regions, strict=True)):
        if len(old.blocks):
            old.blocks[0].append_to(new)
        else:
            b.fill_region(new, [], lambda: [], "scf.yield")
        *rest, end = children(new.blocks[0])
        if side == 1 and rest and rest[-1].name == "scf.if":
            values = _step_inside(rest[-1], steps, wanted)
        else:
            twins: dict[b.Value, b.Value] = {}
            with before(end):
                copy_operations(steps, twins)
            values = [twins[value] for value in wanted]
        set_terminator(new.blocks[0], [*end.operands, *values])
    replace(cases, *list(rebuilt.results)[:kept])
    return list(rebuilt.results)[kept:]
