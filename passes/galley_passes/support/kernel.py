"""The kernel function that every pass works on: its description, its slots and its variables."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support import description
from galley_passes.support.editing import after, children, producer, set_terminator, uses

KERNEL = "kernel"
COMBINE = "combine"
"""The function that applies the kernel's aggregate to a total and a value."""
SCAN_STEP, SCAN_VALUE = "scan_step", "scan_value"
"""The functions that take an entry into a scan's total, and that round a total to an entry."""
SLOT = "galley.slot"
RESULT = "result.values"


class Kernel:
    """The function `@kernel` of a module.

    Its arguments are the operands, then the constants, then tensors and sizes that only give
    extents, and last a dense result's buffer. After the sparsifier, passes reach all of these,
    and any workspace that they need, through named slots that the caller fills.
    """

    def __init__(self, module: b.Operation) -> None:
        self.module = module.operation
        self.top: b.Block = self.module.regions[0].blocks[0]
        function = self.find_function(KERNEL)
        if function is None:
            raise ValueError(f"the module has no function @{KERNEL}")
        self.function: b.Operation = function
        self.entry: b.Block = function.regions[0].blocks[0]
        read = partial(b.annotation, function)
        self.depth: int = read("loops")
        """The number of loops."""
        self.operands = [description.OperandAttribute(**x) for x in read("operands")]
        self.constant_count: int = read("constants", 0)
        self.result = description.ResultAttribute(**read("result"))
        self.sums: bool = read("sums", False)
        """Whether the aggregate is a plain addition, whose terms may be reordered."""
        self.narrowings = [description.NarrowingAttribute(**x) for x in read("narrowings", ())]
        self.short_sides = [description.ShortSideAttribute(**x) for x in read("short_sides", ())]
        sweep = read("sweep")
        self.sweep = description.SweepAttribute(**sweep) if sweep else None
        self.hints = description.HintsAttribute(**read("hints", {}))

    def find_function(self, name: str) -> b.Operation | None:
        found = (op for op in children(self.top) if op.attributes["sym_name"].value == name)
        return next(found, None)

    def call(
        self, name: str, operands: list[b.Value], results: list[b.Type], body: b.Body | None
    ) -> list[b.Value]:
        """Call a private function, which the first call defines, or with no body declares."""
        if self.find_function(name) is None:
            b.private_function(self.top, name, [x.type for x in operands], results, body)
        return b.call(name, operands, results)

    def iterated(self, loop: int) -> dict[int, int]:
        """The level that a loop iterates, for each operand that has one."""
        return {
            number: level
            for number, operand in enumerate(self.operands)
            for level, protocol in enumerate(operand.protocols)
            if (operand.loops[level], protocol) == (loop, "iterate")
        }

    def at_start(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_begin(self.entry)

    def at_end(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_terminator(self.entry)

    def set_return(self, *values: b.Value) -> None:
        """Make the kernel return these values, and bring its type in line."""
        set_terminator(self.entry, values)
        inputs, results = ([x.type for x in side] for side in (self.entry.arguments, values))
        type = ir.FunctionType.get(inputs, results)
        self.function.attributes["function_type"] = ir.TypeAttr.get(type)

    def slot(self, name: str, type: b.Type) -> b.Value:
        """A value that the caller passes under this name."""
        known = self._slots.setdefault(name, [])
        value = next((value for value in known if value.type == type), None)
        if value is None:
            with self.at_start():
                value = b.op(SLOT, result=type, slot=name)
            known.append(value)
        return value

    @cached_property
    def _slots(self) -> dict[str, list[b.Value]]:
        slots: dict[str, list[b.Value]] = {}
        for op in children(self.entry, SLOT):
            slots.setdefault(op.attributes["slot"].value, []).append(op.result)
        return slots

    def forget_slots(self) -> None:
        """Have the slots listed anew when one is next asked for."""
        vars(self).pop("_slots", None)

    def buffer(self, name: str, element: b.Type) -> b.Value:
        return self.slot(name, b.flat_type(element))

    def size(self, name: str) -> b.Value:
        return self.slot(name, b.index_type())

    def extent(self, loop: int) -> b.Value:
        return self.size(f"extent{loop}")

    def constant(self, number: int, type: b.Type) -> b.Value:
        """Constant `number` of the kernel, where -1 stands for zero."""
        return b.constant(0, type) if number < 0 else self.slot(f"constant{number}", type)

    def fill(self, type: b.Type) -> b.Value:
        """The result's fill, which is also the identity of the aggregate."""
        return self.constant(self.result.fill, type)

    def linearize(self, loops: Sequence[int], coordinates: Sequence[b.Value]) -> b.Value:
        """The position of the coordinates in a dense array over these loops."""
        position = coordinates[0] if coordinates else b.index(0)
        for loop, coordinate in zip(loops[1:], coordinates[1:], strict=True):
            position = b.add(b.multiply(position, self.extent(loop)), coordinate)
        return position

    def index_element(self, operand: int) -> b.Type:
        """The integer type of an operand's positions and coordinates."""
        return b.integer(self.operands[operand].index_width)

    def positions(self, operand: int, level: int) -> b.Value:
        return self.buffer(f"operand{operand}.positions{level}", self.index_element(operand))

    def coordinates(self, operand: int, level: int) -> b.Value:
        return self.buffer(f"operand{operand}.coordinates{level}", self.index_element(operand))

    def values(self, operand: int) -> b.Value:
        element = self.entry.arguments[operand].type.element_type
        return self.buffer(f"operand{operand}.values", element)

    def cell(self, type: b.Type) -> b.Value:
        """Room for one value that changes, which LLVM keeps in registers."""
        with self.at_start():
            return b.allocate(type)

    def users(self, slot: str) -> list[b.Operation]:
        """The operations that use a slot."""
        return [user for value in self._slots.get(slot, ()) for user, _ in uses(value)]

    def fiber_loads(self, operand: int, level: int) -> list[tuple[b.Operation, b.Operation]]:
        """The sparsifier's loads of where a fiber of this level starts and stops, in pairs."""
        by_block: dict[b.Block, list[b.Operation]] = {}
        for load in self.users(f"operand{operand}.positions{level}"):
            by_block.setdefault(load.block, []).append(load)
        return [(x, y) if x.is_before_in_block(y) else (y, x) for x, y in by_block.values()]


class Variable:
    """An index that changes while the kernel runs. LLVM keeps it in a register."""

    def __init__(self, kernel: Kernel, initial: b.Value | int) -> None:
        if isinstance(initial, int):
            with kernel.at_start():
                initial = b.index(initial)
        with after(initial.owner):
            self._cell = b.allocate(b.index_type())
            self.set(initial)

    def get(self) -> b.Value:
        return b.load(self._cell)

    def set(self, value: b.Value | int) -> None:
        b.store(b.index(value) if isinstance(value, int) else value, self._cell)


def slot_name(value: b.Value) -> str:
    """The name of the slot that the value is, or else an empty string."""
    slot = producer(value, SLOT)
    return slot.attributes["slot"].value if slot else ""
