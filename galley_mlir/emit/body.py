"""The region of a `linalg.generic`: the pointwise expression, with every absent case spelt out.

Upstream knows the sparsity of a few arithmetic operations only, and only for a zero fill. So each
operator becomes `sparse_tensor.unary` or `binary`, whose cases follow the operator's support and
read an absent argument as its fill.

Upstream follows every path through a region's values, which takes exponential time if values are
shared. So no value here has two uses: what needs an argument twice goes in a function.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

from mlir import ir

from galley_mlir.emit.scalars import differs, emit_operator
from galley_mlir.emit.scalars.types import element_type
from galley_mlir.ir import kernel
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.kernel import ZERO, Apply, Constant, Coordinate, KernelForm, Node, Read
from galley_mlir.ir.operator import DType, Operator
from galley_passes.support import builder as b
from galley_passes.support import sparse
from galley_passes.support.sparse import Case


def counted_merges(form: KernelForm) -> list[int]:
    """The loops that count through every coordinate beside a sparse level, as in `A[i,j] + x[i]`.

    Upstream crashes on one unless every case reads a dense level that the loop binds.
    """

    def is_sparse(operand: int, loop: int) -> bool:
        own = form.operands[operand]
        return loop in own.loops and own.levels[own.loops.index(loop)] != DENSE

    def counts(node: Node, loop: int) -> bool:
        if isinstance(node, Read):
            return not is_sparse(node.operand, loop)
        if not isinstance(node, Apply):
            return True
        sides = node.drivers or [k for k, arg in enumerate(node.args) if kernel.varying_leaves(arg)]
        return (all if node.annihilating else any)(counts(node.args[k], loop) for k in sides)

    return [
        loop
        for loop in range(form.depth)
        if any(is_sparse(n, loop) for n in range(len(form.operands))) and counts(form.body, loop)
    ]


@dataclass
class BodyEmitter:
    """Emits a kernel's expression, given the region's arguments and the kernel's constants."""

    form: KernelForm
    module: b.Block
    elements: Sequence[b.Value]
    constants: Sequence[b.Value]
    _functions: dict[Hashable, str] = field(default_factory=dict, init=False)

    def constant(self, number: int | None, dtype: DType) -> b.Value:
        if number is None or number == ZERO:
            return b.constant(0, element_type(dtype))
        return self.constants[number]

    def identity(self) -> b.Value:
        """The aggregate's identity for `sparse_tensor.reduce`, made outside the generic.

        It must be an operation's result: upstream takes a function's argument for a tensor.
        """
        result = self.form.result
        with ir.InsertionPoint(ir.InsertionPoint.current.block.owner):
            value = self.constant(result.fill, result.dtype)
            if result.fill == ZERO:
                return value
            return self._call("identity", None, [value], result.dtype, lambda x: x)

    def emit(self, node: Node) -> b.Value:
        match node:
            case Read(operand):
                return self.elements[operand]
            case Constant(number, dtype):
                return self.constant(number, dtype)
            case Coordinate(loop):
                index = b.op("linalg.index", result=b.index_type(), dim=loop)
                return b.op("arith.index_cast", index, result=b.integer(64))
        leaves = kernel.varying_leaves(node)
        if len(leaves) == 1:
            return sparse.unary(self.emit(*leaves), lambda x: self._of_one_leaf(node, x))
        return self._chain(node)

    def _of_one_leaf(self, node: Node, leaf: b.Value) -> b.Value:
        """Emit a function of one operand, which needs no merge however often it names it."""
        if isinstance(node, Apply):
            return self._scalar(node, [self._of_one_leaf(arg, leaf) for arg in node.args])
        return self.emit(node) if isinstance(node, Constant) else leaf

    def _may_be_absent(self, node: Node) -> bool:
        """Whether the node needs an absent case. A required operand's is the whole body's."""
        read = (self.form.operands[x.operand] for x in kernel.nodes(node) if isinstance(x, Read))
        return node.fill is not None and any(not (x.is_dense or x.required) for x in read)

    def _chain(self, node: Apply) -> b.Value:
        """Join the arguments two at a time, drivers first, and apply the operator in the last join.

        Joins before the last carry their arguments along in nested pairs.
        """
        varying = [k for k, arg in enumerate(node.args) if not isinstance(arg, Constant)]
        order = [*node.drivers, *(k for k in varying if k not in node.drivers)]
        fixed = [k for k in range(len(node.args)) if k not in varying]
        args = [node.args[k] for k in order]

        def apply(first: b.Value, *rest: b.Value) -> b.Value:
            carried = _unpack(first, args[:-1]) if len(order) > 2 else [first]
            known = dict(zip([*order, *fixed], [*carried, *rest], strict=True))
            return self._scalar(node, [known[k] for k in range(len(node.args))])

        def finish(*joined: b.Value) -> b.Value:
            values = [*joined, *(self.emit(node.args[k]) for k in fixed)]
            if len(order) <= 2:
                return apply(*values)
            return self._call(node.op.name, node, values, node.dtype, apply)

        joined = self.emit(args[0])
        if len(order) == 1:
            return sparse.unary(joined, finish)
        absent = self._may_be_absent(args[0])
        for count in range(1, len(order)):
            drives = order[count] in node.drivers or not node.drivers
            both_needed = drives and node.annihilating
            right_absent = self._may_be_absent(args[count])
            combine = finish if count == len(order) - 1 else _pair
            left_alone = partial(self._left_alone, combine, args[count])
            right_alone = partial(self._right_alone, combine, args[:count])
            joined = sparse.binary(
                joined,
                self.emit(args[count]),
                combine,
                left_alone if right_absent and not both_needed else None,
                right_alone if absent and drives and not both_needed else None,
            )
            if drives:
                absent = (absent or right_absent) if both_needed else (absent and right_absent)
        return joined

    def _left_alone(self, combine: Case, absent: Node, left: b.Value) -> b.Value:
        return combine(left, self.constant(absent.fill, absent.dtype))

    def _right_alone(self, combine: Case, absent: Sequence[Node], right: b.Value) -> b.Value:
        return combine(reduce(_pair, [self.constant(x.fill, x.dtype) for x in absent]), right)

    def _scalar(self, node: Apply, args: list[b.Value]) -> b.Value:
        """Apply a node's operator to scalars. A zero in a guarded argument gives zero."""
        dtypes = tuple(arg.dtype for arg in node.args)
        if not node.guarded:
            return self.operator(node.op, args, dtypes, node.dtype)

        def guarded(*values: b.Value) -> b.Value:
            value = emit_operator(node.op, values, dtypes, node.dtype)
            for k in node.guarded:
                is_set = differs(values[k], self.constant(ZERO, dtypes[k]), dtypes[k])
                value = b.select(is_set, value, self.constant(ZERO, node.dtype))
            return value

        key = (node.op, dtypes, node.guarded)
        return self._call(f"guarded_{node.op.name}", key, args, node.dtype, guarded)

    def operator(
        self, op: Operator, args: Sequence[b.Value], dtypes: Sequence[DType], dtype: DType
    ) -> b.Value:
        """Apply an operator: in line if its code uses no value twice, and else by a call."""
        key = (op, tuple(dtypes), dtype)

        def definition(*values: b.Value) -> b.Value:
            return emit_operator(op, values, dtypes, dtype)

        if op.expand is None and key not in _IS_INLINE:
            _IS_INLINE[key] = self._shares_no_value(args, dtype, definition)
        if _IS_INLINE.get(key):
            return definition(*args)
        return self._call(op.name, key, args, dtype, definition)

    def _shares_no_value(self, args: Sequence[b.Value], dtype: DType, definition: Case) -> bool:
        trial = self.define("trial", args, dtype, definition)
        block = trial.regions[0].blocks[0]
        values = [*block.arguments, *(x for op in block if len(op.operands) for x in op.results)]
        is_tree = all(len(list(value.uses)) <= 1 for value in values)
        trial.erase()
        return is_tree

    def _call(
        self, name: str, key: Hashable, args: Sequence[b.Value], dtype: DType, definition: Case
    ) -> b.Value:
        """Call a function that is defined once for each key. LLVM inlines it."""
        if key not in self._functions:
            plain = "".join(c for c in name[:40] if c.isascii() and (c.isalnum() or c == "_"))
            self._functions[key] = f"op{len(self._functions)}_{plain}"
            self.define(self._functions[key], args, dtype, definition)
        return b.call(self._functions[key], args, [element_type(dtype)])[0]

    def define(self, name: str, args: Sequence[b.Value], dtype: DType, body: Case) -> b.Operation:
        """Add a function to the module that takes values like `args`, and returns a `dtype`."""
        types, results = [arg.type for arg in args], [element_type(dtype)]
        return b.private_function(self.module, name, types, results, lambda *x: [body(*x)])


_IS_INLINE: dict[Hashable, bool] = {}
"""Whether a built-in operator's code uses no value twice, by operator and dtypes."""


def _struct_of(*members: b.Type) -> b.Type:
    return ir.Type.parse(f"!llvm.struct<({', '.join(str(_field_type(x)) for x in members)})>")


def _field_type(type: b.Type) -> b.Type:
    return _struct_of(*[type.element_type] * 2) if isinstance(type, ir.ComplexType) else type


def _retype(value: b.Value, type: b.Type) -> b.Value:
    """Convert between a complex number and the struct that it is lowered to."""
    if value.type == type:
        return value
    return b.op("builtin.unrealized_conversion_cast", value, result=type)


def _pair(first: b.Value, second: b.Value) -> b.Value:
    packed = b.op("llvm.mlir.poison", result=_struct_of(first.type, second.type))
    for position, value in enumerate((first, second)):
        member, at = _retype(value, _field_type(value.type)), ir.DenseI64ArrayAttr.get([position])
        packed = b.op("llvm.insertvalue", packed, member, position=at)
    return packed


def _unpack(packed: b.Value, args: Sequence[Node]) -> list[b.Value]:
    """The arguments' values, from pairs that nest as `((a, b), c)`."""
    values = []
    for number, arg in enumerate(args):
        path = [0] * (len(args) - 1 - number) + [1] * (number > 0)
        type, at = element_type(arg.dtype), ir.DenseI64ArrayAttr.get(path)
        member = b.op("llvm.extractvalue", packed, result=_field_type(type), position=at)
        values.append(_retype(member, type))
    return values
