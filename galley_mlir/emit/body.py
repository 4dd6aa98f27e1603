"""The region of a `linalg.generic`: the pointwise expression, with every absent case spelt out.

Upstream knows the sparsity of a few arithmetic operations only, and only for a zero fill. So each
operator becomes `sparse_tensor.unary` or `binary`, whose cases follow the operator's support and
read an absent argument as its fill.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mlir import ir

from galley_mlir.emit.scalars import differs, element_type, emit_operator
from galley_mlir.ir.kernel import (
    ZERO,
    Apply,
    Constant,
    Coordinate,
    KernelForm,
    Node,
    Read,
    nodes,
    varying_leaves,
)
from galley_mlir.ir.operator import DType, Operator
from galley_passes import builder as b
from galley_passes import sparse


@dataclass
class BodyEmitter:
    form: KernelForm
    module: b.Block
    elements: Sequence[b.Value]
    constants: Sequence[b.Value]

    def constant(self, number: int | None, dtype: DType) -> b.Value:
        if number is None or number == ZERO:
            return b.constant(0, element_type(dtype))
        return self.constants[number]

    def emit(self, node: Node) -> b.Value:
        match node:
            case Read(operand):
                return self.elements[operand]
            case Constant(number, dtype):
                return self.constant(number, dtype)
            case Coordinate(loop):
                index = b.create(
                    "linalg.index", results=[b.index_type()], dim=b.integer_attribute(loop)
                )
                return b.op("arith.index_cast", index.result, result=b.integer(64))
        leaves = varying_leaves(node)
        type = element_type(node.dtype)
        if len(leaves) == 1:
            return sparse.unary(self.emit(*leaves), type, lambda x: self._of_one_leaf(node, x))
        return self._chain(node)

    def _of_one_leaf(self, node: Node, leaf: b.Value) -> b.Value:
        """A function of one operand needs no merge, however often it names that operand."""
        if isinstance(node, Apply):
            return self._scalar(node, [self._of_one_leaf(arg, leaf) for arg in node.args])
        return self.emit(node) if isinstance(node, Constant) else leaf

    def _may_be_absent(self, node: Node) -> bool:
        return node.fill is not None and any(
            isinstance(leaf, Read) and not self.form.operands[leaf.operand].is_dense
            for leaf in nodes(node)
        )

    def _chain(self, node: Apply) -> b.Value:
        """Join the arguments two at a time, drivers first, and apply the operator in the last join.

        Joins before the last carry their arguments along in a struct.
        """
        varying = [k for k, arg in enumerate(node.args) if not isinstance(arg, Constant)]
        order = [*node.drivers, *(k for k in varying if k not in node.drivers)]

        def finish(values: list[b.Value]) -> b.Value:
            known = dict(zip(order, values, strict=True))
            args = [known[k] if k in known else self.emit(arg) for k, arg in enumerate(node.args)]
            return self._scalar(node, args)

        joined = self.emit(node.args[order[0]])
        if len(order) == 1:
            return sparse.unary(joined, element_type(node.dtype), lambda x: finish([x]))
        absent = self._may_be_absent(node.args[order[0]])
        for count in range(1, len(order)):
            last = count == len(order) - 1
            args = [node.args[k] for k in order[: count + 1]]
            drives = order[count] in node.drivers or not node.drivers
            both_needed = drives and node.annihilating
            right_absent = self._may_be_absent(args[-1])
            joined = self._join(
                joined,
                args,
                element_type(node.dtype) if last else _struct_type(args),
                finish if last else _pack,
                left_alone=right_absent and not both_needed,
                right_alone=absent and drives and not both_needed,
            )
            if drives:
                absent = (absent or right_absent) if both_needed else (absent and right_absent)
        return joined

    def _join(
        self,
        left: b.Value,
        args: Sequence[Node],
        type: b.Type,
        combine: Callable[[list[b.Value]], b.Value],
        *,
        left_alone: bool,
        right_alone: bool,
    ) -> b.Value:
        def fills(absent: Sequence[Node]) -> list[b.Value]:
            return [self.constant(arg.fill, arg.dtype) for arg in absent]

        return sparse.binary(
            left,
            self.emit(args[-1]),
            type,
            lambda x, y: combine([*_unpack(x, args[:-1]), y]),
            (lambda x: combine([*_unpack(x, args[:-1]), *fills(args[-1:])]))
            if left_alone
            else None,
            (lambda y: combine([*fills(args[:-1]), y])) if right_alone else None,
        )

    def _scalar(self, node: Apply, args: list[b.Value]) -> b.Value:
        dtypes = [arg.dtype for arg in node.args]
        value = self.operator(node.op, args, dtypes, node.dtype)
        for position in node.guarded:
            zero = self.constant(ZERO, node.dtype)
            is_set = differs(
                args[position], self.constant(ZERO, dtypes[position]), dtypes[position]
            )
            value = b.select(is_set, value, zero)
        return value

    def operator(
        self, op: Operator, args: Sequence[b.Value], dtypes: Sequence[DType], dtype: DType
    ) -> b.Value:
        """A long definition goes in a function: upstream copies a region for each of its cases."""
        if op.expand is None and not any(each.kind == "c" for each in dtypes):
            return emit_operator(op, args, dtypes, dtype)
        name = f"operator{len(self.module.operations)}"
        types, result = [arg.type for arg in args], element_type(dtype)
        with ir.InsertionPoint(self.module):
            b.private(
                b.function(name, types, [result], lambda *x: [emit_operator(op, x, dtypes, dtype)])
            )
        return b.call(name, args, [result])[0]


def _struct_of(fields: Sequence[b.Type]) -> b.Type:
    return ir.Type.parse(f"!llvm.struct<({', '.join(map(str, fields))})>")


def _struct_type(args: Sequence[Node]) -> b.Type:
    return _struct_of([_field_type(element_type(arg.dtype)) for arg in args])


def _field_type(type: b.Type) -> b.Type:
    return _struct_of([type.element_type] * 2) if isinstance(type, ir.ComplexType) else type


def _retype(value: b.Value, type: b.Type) -> b.Value:
    """Between a complex number and the struct that it is lowered to."""
    return (
        value
        if value.type == type
        else b.op("builtin.unrealized_conversion_cast", value, result=type)
    )


def _pack(values: list[b.Value]) -> b.Value:
    fields = [_retype(value, _field_type(value.type)) for value in values]
    packed = b.create("llvm.mlir.poison", results=[_struct_of([x.type for x in fields])]).result
    for position, value in enumerate(fields):
        packed = b.op(
            "llvm.insertvalue", packed, value, position=ir.DenseI64ArrayAttr.get([position])
        )
    return packed


def _unpack(packed: b.Value, args: Sequence[Node]) -> list[b.Value]:
    if len(args) == 1:
        return [packed]
    values = []
    for position, arg in enumerate(args):
        type, at = element_type(arg.dtype), ir.DenseI64ArrayAttr.get([position])
        values.append(
            _retype(b.op("llvm.extractvalue", packed, result=_field_type(type), position=at), type)
        )
    return values
