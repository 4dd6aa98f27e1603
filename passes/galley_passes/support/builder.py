"""Typed helpers over MLIR's builders. They insert at the current `ir.InsertionPoint`.

Operations are made by name, because importing the generated dialect modules takes longer than
compiling a kernel does. The bindings end an iteration by a C++ exception, which takes as long as
making several operations, so the busiest loops stop short of that with `islice`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, TypeAlias

from mlir import ir

Value: TypeAlias = Any
Type: TypeAlias = Any
Operation: TypeAlias = Any
Block: TypeAlias = Any
Body: TypeAlias = Callable[..., Sequence[Value] | None]
"""Builds the contents of a block from its arguments, and returns what the block yields."""

_INTEGER_PREDICATES = "eq ne slt sle sgt sge ult ule ugt uge".split()
_FLOAT_PREDICATES = "false oeq ogt oge olt ole one ord ueq ugt uge ult ule une uno true".split()

integer: Callable[[int], Type] = ir.IntegerType.get_signless
index_type: Callable[[], Type] = ir.IndexType.get


def floating(width: int) -> Type:
    return ir.F32Type.get() if width == 32 else ir.F64Type.get()


def is_floating(type: Type) -> bool:
    return isinstance(type, ir.FloatType)


def pointer_type() -> Type:
    return ir.Type.parse("!llvm.ptr")


def flat_type(element: Type) -> Type:
    return ir.MemRefType.get([ir.ShapedType.get_dynamic_size()], element)


def fastmath(flags: str) -> Any:
    return ir.Attribute.parse(f"#arith.fastmath<{flags}>")


def attribute(value: Any) -> Any:
    """A plain Python value or a dataclass as an attribute. An attribute stays as it is."""
    match value:
        case ir.Attribute():
            return value
        case bool():
            return ir.BoolAttr.get(value)
        case int():
            return ir.IntegerAttr.get(integer(64), value)
        case str():
            return ir.StringAttr.get(value)
        case tuple() | list():
            return ir.ArrayAttr.get([attribute(item) for item in value])
        case dict():
            return ir.DictAttr.get({key: attribute(item) for key, item in value.items()})
    return attribute(vars(value))


def _plain(value: Any) -> Any:
    if isinstance(value, ir.ArrayAttr):
        return tuple(map(_plain, islice(value, len(value))))
    if isinstance(value, ir.DictAttr):
        return {named.name: _plain(named.attr) for named in islice(value, len(value))}
    return value.value


def annotate(operation: Operation, **values: Any) -> None:
    """Set attributes named `galley.<name>`, which upstream ignores."""
    for name, value in values.items():
        operation.attributes[f"galley.{name}"] = attribute(value)


def annotation(operation: Operation, name: str, default: Any = None) -> Any:
    """Read back what `annotate` set, with tuples for lists and dicts for dataclasses."""
    attributes, key = operation.attributes, f"galley.{name}"
    return _plain(attributes[key]) if key in attributes else default


def create(
    name: str,
    operands: Sequence[Value] = (),
    results: Sequence[Type] = (),
    regions: int = 0,
    **attributes: Any,
) -> Operation:
    attributes = {key: attribute(value) for key, value in attributes.items()}
    return ir.Operation.create(name, list(results), list(operands), attributes, regions=regions)


def op(name: str, *operands: Value, result: Type | None = None, **attributes: Any) -> Value:
    """An operation with one result, by default of its first operand's type."""
    return create(name, operands, [result or operands[0].type], **attributes).result


def constant(value: Any, type: Type) -> Value:
    """An integer (wrapped to the type's width), index, float or complex constant, or a vector."""
    if isinstance(type, ir.VectorType):
        return splat(constant(value, type.element_type), type.shape[0])
    if isinstance(type, ir.ComplexType):
        parts = (constant(part, type.element_type) for part in (value.real, value.imag))
        return op("complex.create", *parts, result=type)
    if isinstance(type, ir.FloatType):
        number = ir.FloatAttr.get(type, float(value))
    else:
        half = 1 << (type.width - 1 if isinstance(type, ir.IntegerType) else 63)
        number = ir.IntegerAttr.get(type, (int(value) + half) % (2 * half) - half)
    return op("arith.constant", result=type, value=number)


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


def compare(predicate: str, left: Value, right: Value | int) -> Value:
    """`arith.cmpi` or `arith.cmpf`, giving an `i1`, or one for each lane of vectors."""
    element, flag = left.type, integer(1)
    if isinstance(element, ir.VectorType):
        element, flag = element.element_type, ir.VectorType.get(element.shape, flag)
    is_float = isinstance(element, ir.FloatType)
    name = "arith.cmpf" if is_float else "arith.cmpi"
    code = (_FLOAT_PREDICATES if is_float else _INTEGER_PREDICATES).index(predicate)
    return op(name, left, _like(right, left), result=flag, predicate=code)


def is_not_fill(value: Value, fill: Value) -> Value:
    """Whether a value of any type differs from the fill. A NaN equals a fill of NaN."""
    if isinstance(value.type, ir.ComplexType):
        return bit_or(*(is_not_fill(part(value, x), part(fill, x)) for x in ("re", "im")))
    if isinstance(value.type, ir.FloatType):
        either_is_a_number = bit_or(*(compare("ord", x, x) for x in (value, fill)))
        return bit_and(compare("une", value, fill), either_is_a_number)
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


def resize(value: Value, width: int = 64, *, signed: bool = False) -> Value:
    """Extend or truncate an integer."""
    if value.type.width == width:
        return value
    extend = "arith.extsi" if signed else "arith.extui"
    return op("arith.trunci" if width < value.type.width else extend, value, result=integer(width))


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


def store_vector(vector: Value, buffer: Value, position: Value) -> None:
    create("vector.store", [vector, buffer, position])


def splat(value: Value, lanes: int) -> Value:
    return op("vector.broadcast", value, result=ir.VectorType.get([lanes], value.type))


def lane_bits(predicate: str, left: Value, right: Value | int) -> Value:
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


def loop_while(goes_on: Callable[..., Value], body: Body, carried: Sequence[Value]) -> list[Value]:
    """`scf.while`. Both functions take the carried values, and the body returns them."""
    types = [value.type for value in carried]
    operation = create("scf.while", carried, types, regions=2)
    fill_region(operation.regions[0], types, lambda *x: [goes_on(*x), *x], "scf.condition")
    fill_region(operation.regions[1], types, body, "scf.yield")
    return list(operation.results)


def function(
    name: str, arguments: Sequence[Type], results: Sequence[Type], body: Body | None
) -> Operation:
    """`func.func`, which is only declared if there is no body."""
    type = ir.TypeAttr.get(ir.FunctionType.get(list(arguments), list(results)))
    operation = create("func.func", regions=1, sym_name=name, function_type=type)
    if body is not None:
        fill_region(operation.regions[0], arguments, body, "func.return")
    return operation


def private_function(
    module: Block, name: str, arguments: Sequence[Type], results: Sequence[Type], body: Body | None
) -> Operation:
    """Add a function that other modules do not see, wherever the insertion point is."""
    with ir.InsertionPoint(module):
        operation = function(name, arguments, results, body)
    operation.attributes["sym_visibility"] = attribute("private")
    return operation
