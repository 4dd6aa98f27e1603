"""Rewrites the body of a counting loop so that it does many iterations at once, in vector lanes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import children
from galley_passes.support.kernel import Kernel
from galley_passes.support.scopes import SCOPE, innermost_loops

_ELEMENTWISE = frozenset(
    "addf subf mulf divf negf maximumf minimumf maxnumf minnumf cmpf extf truncf sitofp uitofp "
    "addi subi muli andi ori xori maxsi minsi maxui minui cmpi extsi extui trunci select "
    "bitcast shli shrsi".split()
)
_ELEMENTWISE_MATH = frozenset(("absf", "absi", "sqrt", "copysign", "floor"))


@dataclass
class Chunk:
    """`lanes` iterations from `first`, of which only those under `mask` exist, if it is given."""

    first: b.Value
    lanes: int
    mask: b.Value | None = None

    @staticmethod
    def masked(first: b.Value, lanes: int, count: b.Value) -> Chunk:
        """The chunk in which only the first `count` lanes exist, from 1 to all of them."""
        bits, type = b.resize(b.low_bits(count), lanes), ir.VectorType.get([lanes], b.integer(1))
        return Chunk(first, lanes, b.op("llvm.bitcast", bits, result=type))

    def load(self, buffer: b.Value, place: Sequence[b.Value]) -> b.Value:
        type = ir.VectorType.get([self.lanes], buffer.type.element_type)
        if self.mask is None:
            return b.op("vector.load", buffer, *place, result=type)
        zeros = b.constant(0, type)
        return b.op("vector.maskedload", buffer, *place, self.mask, zeros, result=type)

    def store(self, value: b.Value, buffer: b.Value, place: Sequence[b.Value]) -> None:
        if self.mask is None:
            b.create("vector.store", [value, buffer, *place])
        else:
            b.create("vector.maskedstore", [buffer, *place, self.mask, value])

    def spread(self, value: b.Value) -> b.Value:
        """The value as a vector. A scalar goes in every lane."""
        return value if isinstance(value.type, ir.VectorType) else b.splat(value, self.lanes)


def is_elementwise(op: b.Operation) -> bool:
    """Whether it is arithmetic on numbers, and not on positions, that vectors can do too."""
    dialect, _, name = op.name.partition(".")
    allowed = {"arith": _ELEMENTWISE, "math": _ELEMENTWISE_MATH}.get(dialect, ())
    types = (x.type for x in (*op.operands, *op.results))
    return name in allowed and all(isinstance(x, ir.FloatType | ir.IntegerType) for x in types)


def dense_loops(kernel: Kernel) -> list[b.Operation]:
    """The innermost loops that count through coordinates, with no branch around their bodies."""
    loops = innermost_loops(kernel, "scf.for")
    return [loop for loop, x in loops.items() if not x.positions and x.marker.parent == loop]


class LoopBody:
    """The body of an `scf.for`, taken apart.

    `can_widen` if it is elementwise arithmetic on contiguous loads, and ends in a store or a total.
    """

    def __init__(self, loop: b.Operation) -> None:
        block = loop.regions[0].blocks[0]
        self.counter, *carried = block.arguments
        *self.operations, end = (op for op in children(block) if op.name != SCOPE)
        last = self.operations[-1] if self.operations else end
        self.stored: list[b.Value] = []
        """The value, buffer and position of the final store."""
        self.term: b.Value | None = None
        """What each iteration adds to a carried sum."""
        self.step: tuple[b.Value, b.Value] | None = None
        """Any other aggregate, before and after an iteration."""
        if len(carried) == 1 and not b.annotation(last, "accumulates"):
            self.step = carried[0], end.operands[0]
        elif len(carried) == 1 and (last.operands[0], last.result) == (carried[0], end.operands[0]):
            self.term = self.operations.pop().operands[1]
        elif not carried and last.name == "memref.store":
            self.stored = list(self.operations.pop().operands)
        self.addresses = {self.counter}
        """Values that rise by one with the counter."""
        self.varying: set[b.Value] = set(carried)
        self.can_widen = all(map(self._classify, self.operations)) and bool(
            self._is_contiguous(*self.stored[1:]) if self.stored else self.term or self.step
        )

    def _is_contiguous(self, buffer: b.Value, *place: b.Value) -> bool:
        element = buffer.type.element_type
        return (
            isinstance(element, ir.FloatType | ir.IntegerType)
            and element.width >= 32
            and bool(place)
            and place[-1] in self.addresses
            and not any(x in self.addresses or x in self.varying for x in place[:-1])
        )

    def _classify(self, op: b.Operation) -> bool:
        """Note how the result changes with the counter. False if it cannot be widened."""
        operands = list(op.operands)
        rising = sum(x in self.addresses for x in operands)
        dialect, _, name = op.name.partition(".")
        if not rising and not self.varying.intersection(operands):
            return dialect in ("arith", "math") or op.name == "memref.load"
        if op.name == "arith.addi" and rising == 1 and not self.varying.intersection(operands):
            self.addresses.add(op.result)
            return True
        self.varying.update(op.results)
        if op.name == "memref.load":
            return self._is_contiguous(*operands)
        allowed = {"arith": _ELEMENTWISE, "math": _ELEMENTWISE_MATH}.get(dialect, ())
        return not rising and name in allowed

    def widen(self, chunk: Chunk, known: dict[b.Value, b.Value]) -> dict[b.Value, b.Value]:
        """Emit the body for a chunk, but for its store or sum, and map old values to new ones.

        Values in `known` are taken from there and not computed.
        """
        twins = {self.counter: chunk.first, **known}
        for op in self.operations:
            if op.result in known:
                continue
            operands, type = [twins.get(x, x) for x in op.operands], op.result.type
            if op.result in self.varying and op.name == "memref.load":
                twins[op.result] = chunk.load(operands[0], operands[1:])
                continue
            if op.result in self.varying:
                operands = list(map(chunk.spread, operands))
                type = ir.VectorType.get([chunk.lanes], type)
            attributes = {name: op.attributes[name] for name in op.attributes}
            twins[op.result] = b.create(op.name, operands, [type], **attributes).result
        return twins
