"""Aggregate a short sparse fiber four entries at a time, with no loop for the remainder.

Where the lengths of short rows vary, as in a graph, the end of nearly every row is mispredicted.
Now all rows of up to four entries take the same path. The last step reads the four entries that
end the fiber, some of which may be counted already or belong to earlier fibers, and masks those.
Terms are combined in another order, which may change a sum's rounding or a zero's sign.

    before: for p in start..stop: total += A.values[p] * x[A.coordinates[p]]
    after:  (for p in start..stop - 4 by 4: lanes += terms(p));
            lanes += terms(stop - 4) where not yet counted; total += sum(lanes)
"""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import before, children, copy_operations, uses
from galley_passes.support.kernel import COMBINE, Kernel
from galley_passes.support.lanes import Chunk, is_elementwise
from galley_passes.support.scopes import SCOPE, innermost_loops

_LANES = 4


def pad_fibers(kernel: Kernel) -> None:
    if not kernel.hints.padded or kernel.hints.long:
        return
    for loop, scope in innermost_loops(kernel, "scf.for").items():
        if scope.positions and len(loop.results) == 1 and scope.marker.parent == loop:
            step = _Step(loop)
            if step.can_widen:
                _pad(kernel, loop, step)


class _Step:
    """A loop's body, whose arithmetic is done in vectors and whose lookups lane by lane."""

    def __init__(self, loop: b.Operation) -> None:
        block = loop.regions[0].blocks[0]
        self.position, self.total = block.arguments
        *self.operations, end = (op for op in children(block) if op.name != SCOPE)
        self.updated = end.operands[0]
        self.in_vectors = {end}
        for op in reversed(self.operations):
            is_read_whole = all(x in self.in_vectors for r in op.results for x, _ in uses(r))
            if is_read_whole and (self._is_contiguous(op) or is_elementwise(op)):
                self.in_vectors.add(op)
        self.can_widen = (
            all(len(op.results) == 1 and not len(op.regions) for op in self.operations)
            and all(user in self.in_vectors for user, _ in uses(self.total))
            and isinstance(self.total.type, ir.FloatType | ir.IntegerType)
        )

    def _is_contiguous(self, op: b.Operation) -> bool:
        return op.name == "memref.load" and list(op.operands)[1:] == [self.position]

    def widen(self, first: b.Value, totals: b.Value) -> b.Value:
        """The totals after the entries from position `first`, one in each lane."""
        lanes = [{self.position: b.add(first, lane)} for lane in range(_LANES)]
        for twins in lanes:
            copy_operations([op for op in self.operations if op not in self.in_vectors], twins)
        vectors = {self.total: totals}

        def vector(value: b.Value) -> b.Value:
            if value not in vectors:
                vectors[value] = _vector_of([twins.get(value, value) for twins in lanes])
            return vectors[value]

        for op in filter(self.in_vectors.__contains__, self.operations):
            if self._is_contiguous(op):
                vectors[op.result] = Chunk(first, _LANES).load(op.operands[0], [first])
            else:
                attributes = {name: op.attributes[name] for name in op.attributes}
                operands, type = list(map(vector, op.operands)), _vector_type(op.result.type)
                vectors[op.result] = b.create(op.name, operands, [type], **attributes).result
        return vector(self.updated)


def _vector_type(element: b.Type) -> b.Type:
    return ir.VectorType.get([_LANES], element)


def _vector_of(values: list[b.Value]) -> b.Value:
    vector = b.splat(values[0], _LANES)
    for lane, value in enumerate(values[1:], 1):
        vector = b.op("llvm.insertelement", vector, value, b.constant(lane, b.integer(32)))
    return vector


def _pad(kernel: Kernel, loop: b.Operation, step: _Step) -> None:
    """The loop as written stays for the fibers that end among the tensor's first few entries."""
    start, stop, _, initial = loop.operands
    type, word = initial.type, b.integer(32)

    def combine(left: b.Value, right: b.Value) -> b.Value:
        if kernel.sums:
            return b.op("arith.addf" if b.is_floating(type) else "arith.addi", left, right)
        return b.call(COMBINE, [left, right], [type])[0]

    def padded() -> list[b.Value]:
        identities = b.splat(b.constant(0, type) if kernel.sums else kernel.fill(type), _LANES)
        last = b.subtract(stop, _LANES)

        def whole(first: b.Value, totals: b.Value, _: b.Value) -> list[b.Value]:
            return [step.widen(first, totals), b.add(first, _LANES)]

        totals, reached = b.loop(start, last, whole, [identities, start], _LANES)
        counted = b.splat(b.convert(b.subtract(reached, last), word), _LANES)
        is_new = b.compare("sge", _vector_of([b.constant(k, word) for k in range(_LANES)]), counted)
        totals = b.select(is_new, step.widen(last, totals), totals)
        parts = [
            b.op("llvm.extractelement", totals, b.constant(lane, word), result=type)
            for lane in range(_LANES)
        ]
        return [combine(initial, combine(combine(*parts[::2]), combine(*parts[1::2]))), stop]

    with before(loop):
        has_room = b.bit_and(b.compare("sge", stop, _LANES), b.compare("sle", start, stop))
        so_far, rest = b.branch(has_room, padded, lambda: [initial, start], [type, start.type])
    loop.operands[0], loop.operands[3] = rest, so_far
