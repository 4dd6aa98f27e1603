"""Raw pointers as memrefs, and vectors of their elements."""

from __future__ import annotations

from mlir import ir

from galley_passes.support import builder as b


def pointer_type() -> b.Type:
    return ir.Type.parse("!llvm.ptr")


def flat_type(element: b.Type) -> b.Type:
    return ir.MemRefType.get([ir.ShapedType.get_dynamic_size()], element)


def as_memref(pointer: b.Value, type: b.Type) -> b.Value:
    """A flat view of memory. Nothing asks for its length, so it has none."""
    layout = ir.Type.parse("!llvm.struct<(ptr, ptr, i64, array<1 x i64>, array<1 x i64>)>")
    empty = b.create("llvm.mlir.zero", results=[layout]).result
    descriptor = b.op("llvm.insertvalue", empty, pointer, position=ir.DenseI64ArrayAttr.get([1]))
    return b.op("builtin.unrealized_conversion_cast", descriptor, result=type)


def as_pointer(buffer: b.Value) -> b.Value:
    address = b.op("memref.extract_aligned_pointer_as_index", buffer, result=b.index_type())
    return b.op("llvm.inttoptr", b.convert(address, b.integer(64)), result=pointer_type())


def load_vector(buffer: b.Value, position: b.Value, lanes: int) -> b.Value:
    type = ir.VectorType.get([lanes], buffer.type.element_type)
    return b.op("vector.load", buffer, position, result=type)


def splat(value: b.Value, lanes: int) -> b.Value:
    return b.op("vector.broadcast", value, result=ir.VectorType.get([lanes], value.type))


def lane_bits(predicate: str, left: b.Value, right: b.Value) -> b.Value:
    """An integer with a bit for each lane in which the comparison holds."""
    return b.op(
        "llvm.bitcast", b.compare(predicate, left, right), result=b.integer(left.type.shape[0])
    )
