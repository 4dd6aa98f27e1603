"""Typed helpers over MLIR's builders. They insert at the current `ir.InsertionPoint`.

Operations are made by name, because importing the generated dialect modules takes longer than
compiling a kernel does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from mlir import ir

Value: TypeAlias = Any
Type: TypeAlias = Any
Operation: TypeAlias = Any
Block: TypeAlias = Any
Body: TypeAlias = Callable[..., Sequence[Value] | None]
"""Builds the contents of a block from its arguments, and returns what the block yields."""

_INTEGER_PREDICATES = ("eq", "ne", "slt", "sle", "sgt", "sge", "ult", "ule", "ugt", "uge")
_FLOAT_PREDICATES = (
    *("false", "oeq", "ogt", "oge", "olt", "ole", "one", "ord"),
    *("ueq", "ugt", "uge", "ult", "ule", "une", "uno", "true"),
)


def integer(width: int) -> Type:
    return ir.IntegerType.get_signless(width)


def index_type() -> Type:
    return ir.IndexType.get()


def pointer_type() -> Type:
    return ir.Type.parse("!llvm.ptr")


def flat_type(element: Type) -> Type:
    return ir.MemRefType.get([ir.ShapedType.get_dynamic_size()], element)


def integer_attribute(value: int, width: int = 64) -> Any:
    return ir.IntegerAttr.get(integer(width), value)


def fastmath(flags: str) -> Any:
    return ir.Attribute.parse(f"#arith.fastmath<{flags}>")


def create(
    name: str,
    operands: Sequence[Value] = (),
    results: Sequence[Type] = (),
    regions: int = 0,
    **attributes: Any,
) -> Operation:
    return ir.Operation.create(name, list(results), list(operands), attributes, regions=regions)


def op(name: str, *operands: Value, result: Type | None = None, **attributes: Any) -> Value:
    """An operation with one result, by default of its first operand's type."""
    return create(name, operands, [result or operands[0].type], **attributes).result


def constant(value: Any, type: Type) -> Value:
    """An integer (wrapped to the type's width), index, float or complex constant."""
    if isinstance(type, ir.ComplexType):
        parts = (constant(part, type.element_type) for part in (value.real, value.imag))
        return op("complex.create", *parts, result=type)
    if isinstance(type, ir.FloatType):
        attribute = ir.FloatAttr.get(type, float(value))
    else:
        half = 1 << (type.width - 1 if isinstance(type, ir.IntegerType) else 63)
        attribute = ir.IntegerAttr.get(type, (int(value) + half) % (2 * half) - half)
    return op("arith.constant", result=type, value=attribute)


def index(value: int) -> Value:
    return constant(value, index_type())


def _like(value: Value | int, other: Value) -> Value:
    return constant(value, other.type) if isinstance(value, int) else value


def _binary(name: str) -> Callable[[Value, Value | int], Value]:
    return lambda left, right: op(name, left, _like(right, left))


add = _binary("arith.addi")
subtract = _binary("arith.subi")
multiply = _binary("arith.muli")
bit_and = _binary("arith.andi")
bit_or = _binary("arith.ori")
bit_xor = _binary("arith.xori")
shift_left = _binary("arith.shli")
shift_right = _binary("arith.shrui")
shift_right_signed = _binary("arith.shrsi")
minimum = _binary("arith.minsi")
maximum = _binary("arith.maxsi")


def _compare(name: str, code: int, left: Value, right: Value) -> Value:
    flag = integer(1)
    if isinstance(left.type, ir.VectorType):
        flag = ir.VectorType.get(left.type.shape, flag)
    return op(name, left, right, result=flag, predicate=integer_attribute(code))


def compare(predicate: str, left: Value, right: Value | int) -> Value:
    """`arith.cmpi`, giving an `i1`, or one for each lane of vectors."""
    return _compare("arith.cmpi", _INTEGER_PREDICATES.index(predicate), left, _like(right, left))


def compare_floats(predicate: str, left: Value, right: Value) -> Value:
    return _compare("arith.cmpf", _FLOAT_PREDICATES.index(predicate), left, right)


def is_not_fill(value: Value, fill: Value) -> Value:
    """Whether a value of any type differs from the fill. A NaN equals a fill of NaN."""
    if isinstance(value.type, ir.ComplexType):
        return bit_or(*(is_not_fill(part(value, x), part(fill, x)) for x in ("re", "im")))
    if isinstance(value.type, ir.FloatType):
        either_is_a_number = bit_or(*(compare_floats("ord", x, x) for x in (value, fill)))
        return bit_and(compare_floats("une", value, fill), either_is_a_number)
    return compare("ne", value, fill)


def part(number: Value, name: str) -> Value:
    """The part `re` or `im` of a complex number."""
    return op(f"complex.{name}", number, result=number.type.element_type)


def select(condition: Value, if_true: Value, if_false: Value | int) -> Value:
    return op("arith.select", condition, if_true, _like(if_false, if_true), result=if_true.type)


def convert(value: Value, type: Type) -> Value:
    """Between `index` and an integer type. Widening takes the value as unsigned."""
    return value if value.type == type else op("arith.index_castui", value, result=type)


def to_index(value: Value) -> Value:
    return convert(value, index_type())


def to_signed_index(value: Value) -> Value:
    return op("arith.index_cast", value, result=index_type())


def zero_extend(value: Value, width: int = 64) -> Value:
    return value if value.type.width == width else op("arith.extui", value, result=integer(width))


def low_bits(count: Value) -> Value:
    """An `i64` with its lowest `count` bits set, for an index from 1 to 64."""
    return shift_right(constant(-1, integer(64)), convert(subtract(index(64), count), integer(64)))


def allocate(element: Type, *shape: int) -> Value:
    """A buffer on the stack. With no shape it holds one value, and takes no position."""
    sizes = ir.DenseI32ArrayAttr.get([0, 0])
    return op("memref.alloca", result=ir.MemRefType.get(shape, element), operandSegmentSizes=sizes)


def as_memref(pointer: Value, element: Type) -> Value:
    """A flat view of memory. Nothing asks for its length, so it has none."""
    layout = ir.Type.parse("!llvm.struct<(ptr, ptr, i64, array<1 x i64>, array<1 x i64>)>")
    empty = op("llvm.mlir.zero", result=layout)
    descriptor = op("llvm.insertvalue", empty, pointer, position=ir.DenseI64ArrayAttr.get([1]))
    return op("builtin.unrealized_conversion_cast", descriptor, result=flat_type(element))


def address_of(buffer: Value) -> Value:
    return op("memref.extract_aligned_pointer_as_index", buffer, result=index_type())


def load(buffer: Value, *position: Value) -> Value:
    return op("memref.load", buffer, *position, result=buffer.type.element_type)


def store(value: Value, buffer: Value, *position: Value) -> None:
    create("memref.store", [value, buffer, *position])


def load_index(buffer: Value, position: Value) -> Value:
    return to_index(load(buffer, position))


def store_index(value: Value, buffer: Value, position: Value) -> None:
    store(convert(value, buffer.type.element_type), buffer, position)


def load_vector(buffer: Value, position: Value, lanes: int) -> Value:
    type = ir.VectorType.get([lanes], buffer.type.element_type)
    return op("vector.load", buffer, position, result=type)


def splat(value: Value, lanes: int) -> Value:
    return op("vector.broadcast", value, result=ir.VectorType.get([lanes], value.type))


def lane_bits(predicate: str, left: Value, right: Value) -> Value:
    """An integer with a bit for each lane in which the comparison holds."""
    return op("llvm.bitcast", compare(predicate, left, right), result=integer(left.type.shape[0]))


def call(callee: str, operands: Sequence[Value], results: Sequence[Type] = ()) -> list[Value]:
    symbol = ir.FlatSymbolRefAttr.get(callee)
    return list(create("func.call", operands, results, callee=symbol).results)


def fill_region(region: Any, arguments: Sequence[Type], body: Body, terminator: str) -> Block:
    """Give the region a block that runs `body` on its arguments and yields what that returns."""
    block = region.blocks.append(*arguments)
    with ir.InsertionPoint(block):
        create(terminator, body(*block.arguments) or ())
    return block


def branch(
    condition: Value, then: Body, otherwise: Body | None = None, results: Sequence[Type] = ()
) -> list[Value]:
    """`scf.if`."""
    operation = create("scf.if", [condition], results, regions=2)
    fill_region(operation.regions[0], [], then, "scf.yield")
    if otherwise is not None:
        fill_region(operation.regions[1], [], otherwise, "scf.yield")
    return list(operation.results)


def loop(
    start: Value, stop: Value, body: Body, carried: Sequence[Value] = (), step: int = 1
) -> list[Value]:
    """`scf.for`. The body takes the counter and the carried values, and returns the latter."""
    types = [value.type for value in carried]
    operation = create("scf.for", [start, stop, constant(step, start.type), *carried], types, 1)
    fill_region(operation.regions[0], [start.type, *types], body, "scf.yield")
    return list(operation.results)


def end_of_whole_steps(start: Value, stop: Value, step: int) -> Value:
    """Where the last whole step from `start` toward `stop` ends. `step` is a power of two."""
    return add(start, bit_and(maximum(subtract(stop, start), 0), -step))


def loop_while(
    condition: Callable[..., Value], body: Body, carried: Sequence[Value]
) -> list[Value]:
    """`scf.while`. Both functions take the carried values, and the body returns them."""
    types = [value.type for value in carried]
    operation = create("scf.while", carried, types, regions=2)
    fill_region(operation.regions[0], types, lambda *x: [condition(*x), *x], "scf.condition")
    fill_region(operation.regions[1], types, body, "scf.yield")
    return list(operation.results)


def function(
    name: str, arguments: Sequence[Type], results: Sequence[Type], body: Body | None
) -> Operation:
    """`func.func`, or a private declaration when there is no body."""
    operation = create(
        "func.func",
        regions=1,
        sym_name=ir.StringAttr.get(name),
        function_type=ir.TypeAttr.get(ir.FunctionType.get(list(arguments), list(results))),
    )
    if body is None:
        return private(operation)
    fill_region(operation.regions[0], arguments, body, "func.return")
    return operation


def private(function: Operation) -> Operation:
    """Hide a function from other modules."""
    function.attributes["sym_visibility"] = ir.StringAttr.get("private")
    return function
