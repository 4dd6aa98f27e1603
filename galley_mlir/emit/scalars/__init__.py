"""MLIR for one scalar operation, with NumPy's values, built at the current insertion point.

The operations are pure and total: none traps, loops for ever or gives LLVM a poison value.
"""

from __future__ import annotations

from collections.abc import Sequence

from galley_mlir.emit.scalars.complexes import COMPLEX_FUNCTIONS
from galley_mlir.emit.scalars.integers import emit_integer
from galley_mlir.emit.scalars.reals import REAL_FUNCTIONS
from galley_mlir.emit.scalars.types import cast, is_nonzero, scalar_constant, to_boolean
from galley_mlir.ir.build import for_dtype
from galley_mlir.ir.double_double import PAIR
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Map
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import CAST, WHERE
from galley_passes.support import builder as b
from galley_passes.support.builder import Value
from galley_passes.support.notation import Complex, Flag, Real


def emit_operator(
    op: Operator, args: Sequence[Value], arg_dtypes: Sequence[DType], dtype: DType
) -> Value:
    """`op(*args)` in `dtype`. More arguments than the operator takes are folded from the left."""
    if len(args) > op.arity:
        result = emit_operator(op, args[:2], arg_dtypes[:2], dtype)
        for arg, arg_dtype in zip(args[2:], arg_dtypes[2:], strict=True):
            result = emit_operator(op, [result, arg], [dtype, arg_dtype], dtype)
        return result
    if op.expand is not None:
        return interpret(op.expand, args, arg_dtypes, scalar_constant, _emit_node)
    source = arg_dtypes[0]
    if op == CAST:
        return cast(args[0], source, dtype)
    if op == WHERE:
        return b.select(is_nonzero(args[0], source), args[1], args[2])
    if op == PAIR:
        return Complex(*map(Real, args)).value
    if source.kind == "f":
        result = REAL_FUNCTIONS[op.key](*map(Real, args))
    elif source.kind == "c":
        result = COMPLEX_FUNCTIONS[op.key](*map(Complex.of, args))
    else:
        return emit_integer(for_dtype(op, source).key, args, arg_dtypes, dtype)
    return to_boolean(result.value) if isinstance(result, Flag) else result.value


def _emit_node(node: Map, args: list[Value]) -> Value:
    return emit_operator(node.op, args, [arg.dtype for arg in node.args], node.dtype)


def differs(first: Value, second: Value, dtype: DType) -> Value:
    """Whether two values differ, as an `i1`. NaN equals NaN, as in `same_value`."""
    if dtype.kind not in "fc":
        return b.compare("ne", first, second)
    x, y = (Real(value) if dtype.kind == "f" else Complex.of(value) for value in (first, second))
    return (~(REAL_FUNCTIONS["equal"](x, y) | (x.is_nan() & y.is_nan()))).value
