"""A view of the kernel function that every pass works on."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.description import (
    Narrowing,
    OperandArgument,
    PassHints,
    Result,
    ShortSide,
    annotation,
)

KERNEL = "kernel"
COMBINE = "combine"
SLOT = "galley.slot"


class Kernel:
    """The function `@kernel` of a module.

    Its arguments are the operands, then the constants, then tensors and sizes that only give
    extents, and last a dense result's buffer. After the sparsifier, passes reach all of these,
    and any workspace that they need, through named slots that the caller fills.
    """

    def __init__(self, module: b.Operation) -> None:
        self.module = module.operation
        function = self.find_function(KERNEL)
        if function is None:
            raise ValueError(f"the module has no function @{KERNEL}")
        self.function: b.Operation = function
        self.entry: b.Block = function.regions[0].blocks[0]

    @property
    def top(self) -> b.Block:
        return self.module.regions[0].blocks[0]

    def find_function(self, name: str) -> b.Operation | None:
        found = (op.operation for op in self.top if op.attributes["sym_name"].value == name)
        return next(found, None)

    @cached_property
    def depth(self) -> int:
        """The number of loops."""
        return int(annotation(self.function, "loops"))

    @cached_property
    def operands(self) -> tuple[OperandArgument, ...]:
        return tuple(OperandArgument(**x) for x in annotation(self.function, "operands"))

    @cached_property
    def constant_count(self) -> int:
        return int(annotation(self.function, "constants", 0))

    @cached_property
    def result(self) -> Result:
        return Result(**annotation(self.function, "result"))

    @cached_property
    def narrowings(self) -> tuple[Narrowing, ...]:
        return tuple(Narrowing(**x) for x in annotation(self.function, "narrowings", ()))

    @cached_property
    def short_sides(self) -> tuple[ShortSide, ...]:
        return tuple(ShortSide(**x) for x in annotation(self.function, "short_sides", ()))

    @cached_property
    def hints(self) -> PassHints:
        return PassHints(**annotation(self.function, "hints", {}))

    def at_start(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_begin(self.entry)

    def at_end(self) -> ir.InsertionPoint:
        return ir.InsertionPoint.at_block_terminator(self.entry)

    def slot(self, name: str, type: b.Type) -> b.Value:
        """A value that the caller passes under this name."""
        known = self._slots.setdefault(name, [])
        value = next((value for value in known if value.type == type), None)
        if value is None:
            with self.at_start():
                value = b.create(SLOT, results=[type], slot=ir.StringAttr.get(name)).result
            known.append(value)
        return value

    @cached_property
    def _slots(self) -> dict[str, list[b.Value]]:
        slots: dict[str, list[b.Value]] = {}
        for op in self.entry:
            if op.operation.name == SLOT:
                slots.setdefault(op.attributes["slot"].value, []).append(op.result)
        return slots

    def buffer(self, name: str, element: b.Type) -> b.Value:
        return self.slot(name, ir.MemRefType.get([ir.ShapedType.get_dynamic_size()], element))

    def size(self, name: str) -> b.Value:
        return self.slot(name, b.index_type())

    def extent(self, loop: int) -> b.Value:
        return self.size(f"extent{loop}")

    def constant(self, number: int, type: b.Type) -> b.Value:
        """Constant `number` of the kernel, where -1 stands for zero."""
        return b.constant(0, type) if number < 0 else self.slot(f"constant{number}", type)

    def element_type(self, operand: int) -> b.Type:
        return self.entry.arguments[operand].type.element_type

    def index_element(self, operand: int) -> b.Type:
        """The integer type of an operand's positions and coordinates."""
        return b.integer(self._index_widths[operand])

    @cached_property
    def _index_widths(self) -> tuple[int, ...]:
        return tuple(annotation(self.function, "index_widths"))

    def positions(self, operand: int, level: int) -> b.Value:
        return self.buffer(f"operand{operand}.positions{level}", self.index_element(operand))

    def coordinates(self, operand: int, level: int) -> b.Value:
        return self.buffer(f"operand{operand}.coordinates{level}", self.index_element(operand))

    def values(self, operand: int) -> b.Value:
        return self.buffer(f"operand{operand}.values", self.element_type(operand))

    def variable(self, initial: b.Value | int) -> Variable:
        return Variable(self, initial)

    def cell(self, type: b.Type) -> b.Value:
        """Room for one value that changes, which LLVM keeps in registers."""
        with self.at_start():
            return _allocate(type)

    def users(self, slot: str) -> list[b.Operation]:
        """The operations that use a slot."""
        return [use.owner.operation for x in self._slots.get(slot, ()) for use in x.uses]


class Variable:
    """An index that changes while the kernel runs. LLVM keeps it in a register."""

    def __init__(self, kernel: Kernel, initial: b.Value | int) -> None:
        if isinstance(initial, int):
            with kernel.at_start():
                initial = b.index(initial)
        with after(initial.owner):
            self._cell = _allocate(b.index_type())
            self.set(initial)

    def get(self) -> b.Value:
        return b.op("memref.load", self._cell, result=b.index_type())

    def set(self, value: b.Value) -> None:
        b.create("memref.store", [value, self._cell])


def _allocate(type: b.Type) -> b.Value:
    return b.create(
        "memref.alloca",
        results=[ir.MemRefType.get([], type)],
        operandSegmentSizes=ir.DenseI32ArrayAttr.get([0, 0]),
    ).result


def after(operation: b.Operation) -> ir.InsertionPoint:
    return ir.InsertionPoint.after(operation.operation)


def before(operation: b.Operation) -> ir.InsertionPoint:
    return ir.InsertionPoint(operation.operation)


def producer(value: b.Value) -> b.Operation | None:
    """The operation that gives the value, or None for a block's argument."""
    owner = value.owner
    return None if isinstance(owner, ir.Block) else owner.operation


def slot_name(value: b.Value) -> str | None:
    source = producer(value)
    return source.attributes["slot"].value if source and source.name == SLOT else None


def blocks_of(operation: b.Operation) -> list[b.Block]:
    return [block for region in operation.regions for block in region]


def nested(operation: b.Operation, *names: str) -> Iterator[b.Operation]:
    """The operations of these names inside another, in order. They may be erased on the way."""
    found: list[b.Operation] = []

    def collect(op: b.Operation) -> ir.WalkResult:
        if op.name in names:
            found.append(op)
        return ir.WalkResult.ADVANCE

    operation.operation.walk(collect, ir.WalkOrder.PRE_ORDER)
    return iter([op for op in found if op != operation.operation])


def replace(operation: b.Operation, *values: b.Value) -> None:
    for result, value in zip(operation.results, values, strict=True):
        result.replace_all_uses_with(value)
    operation.erase()


def copy_operations(operations: list[b.Operation], twins: dict[b.Value, b.Value]) -> None:
    """Copies read the twins of their operands, and add their own results to `twins`."""
    for op in operations:
        twin = op.clone(ir.InsertionPoint.current).operation
        for position, operand in enumerate(op.operands):
            twin.operands[position] = twins.get(operand, operand)
        twins.update(zip(op.results, twin.results, strict=True))


def set_signature(function: b.Operation, results: list[b.Type]) -> None:
    """Bring the function's type in line with its entry block."""
    inputs = [argument.type for argument in function.regions[0].blocks[0].arguments]
    function.attributes["function_type"] = ir.TypeAttr.get(ir.FunctionType.get(inputs, results))
