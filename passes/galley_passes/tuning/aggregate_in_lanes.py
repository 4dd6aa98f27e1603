"""Vectorize a floating-point aggregate other than a sum along a dense loop.

LLVM cannot see that a maximum which keeps NaN, or a user's operator, is associative and
commutative. Each lane gets a total of its own here, and the loop as written does the remainder.
So terms are combined in another order, which may change a product's rounding or a zero's sign.

    before: for k: m = max(m, x[k])
    after:  (for k by 16: lanes = max(lanes, x[k : k + 16])); m = max(m, *lanes); then the rest
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import before
from galley_passes.support.kernel import COMBINE, Kernel
from galley_passes.support.lanes import Chunk, LoopBody, dense_loops

_LANES = 16


def aggregate_in_lanes(kernel: Kernel) -> None:
    if kernel.hints.quick or kernel.sums:
        return
    for loop in dense_loops(kernel):
        body = LoopBody(loop)
        if body.can_widen and body.step and isinstance(loop.result.type, ir.FloatType):
            _do_whole_chunks_first(kernel, loop, body)


def _do_whole_chunks_first(kernel: Kernel, loop: b.Operation, body: LoopBody) -> None:
    assert body.step is not None
    total, updated = body.step
    start, stop, _, initial = loop.operands

    def update(first: b.Value, totals: b.Value) -> list[b.Value]:
        return [body.widen(Chunk(first, _LANES), {total: totals})[updated]]

    def whole_chunks() -> list[b.Value]:
        identities = b.splat(kernel.fill(total.type), _LANES)
        (totals,) = b.loop(start, rest, update, [identities], _LANES)

        def fold(lane: b.Value, folded: b.Value) -> list[b.Value]:
            at = b.convert(lane, b.integer(32))
            value = b.op("llvm.extractelement", totals, at, result=total.type)
            return b.call(COMBINE, [folded, value], [total.type])

        return b.loop(b.index(0), b.index(_LANES), fold, [initial])

    with before(loop):
        rest = b.end_of_whole_steps(start, stop, _LANES)
        has_chunks = b.compare("sgt", rest, start)
        (so_far,) = b.branch(has_chunks, whole_chunks, lambda: [initial], [total.type])
    loop.operands[0], loop.operands[3] = rest, so_far
