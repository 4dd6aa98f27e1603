"""Puts formulas of scalars on a tape, so that a kernel's result can be the next one's constant.

A scalar is a word with the value's bits in its low bytes. Only operators whose results are exact or
correctly rounded are here, so a tape gives the same bits as NumPy does when Python runs the plan.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial, reduce

import numpy as np

from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Access, Expr, Literal, Map
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_passes.tape_codes import Code

_LARGEST = 2**63 - 1
_ON_FLOATS = {
    "add": Code.FLOAT_ADD,
    "subtract": Code.FLOAT_SUBTRACT,
    "multiply": Code.FLOAT_MULTIPLY,
    "divide": Code.FLOAT_DIVIDE,
    "sqrt": Code.FLOAT_ROOT,
}
_ON_BITS = {"bitwise_and": Code.AND, "bitwise_or": Code.OR, "bitwise_xor": Code.XOR}
_ON_INTEGERS = _ON_BITS | {"add": Code.ADD, "subtract": Code.SUBTRACT, "multiply": Code.MULTIPLY}
_CODES = {"f": _ON_FLOATS, "i": _ON_INTEGERS, "u": _ON_INTEGERS, "b": _ON_BITS}


def bits_of(value: Scalar) -> int:
    return int.from_bytes(value.tobytes(), "little")


def record_formula(tape: Assembler, expr: Expr, words: Mapping[str, int]) -> int:
    """The word that gets a formula's value, given those of the scalars that it reads."""
    _require_plain(expr.dtype)
    if isinstance(expr, Access):
        return words[expr.name]
    if isinstance(expr, Literal):
        return _constant(tape, expr.value)
    assert isinstance(expr, Map)
    return _record_map(tape, expr, [record_formula(tape, arg, words) for arg in expr.args])


def _constant(tape: Assembler, value: Scalar) -> int:
    return tape.constant(bits_of(value))


def _require_plain(dtype: DType) -> None:
    if dtype.kind == "c" or dtype in (np.float16, np.uint64):
        raise NotRecordableError


def _record_map(tape: Assembler, node: Map, args: list[int]) -> int:
    dtypes = [arg.dtype for arg in node.args]
    for dtype in (node.dtype, *dtypes):
        _require_plain(dtype)
    if node.op.expand is not None:
        constant, operation = partial(_constant, tape), partial(_record_map, tape)
        return interpret(node.op.expand, args, dtypes, constant, operation)
    if node.op.name == "where" and dtypes[0].kind == "b":
        return tape.select(*args)
    arithmetic = Arithmetic(tape, dtypes[0])
    if node.op.name == "cast":
        return arithmetic.cast(args[0], node.dtype)
    if len(set(dtypes)) > 1:
        raise NotRecordableError
    apply = partial(arithmetic.apply, node.op.name)
    return apply(args[0], args[0]) if len(args) == 1 else reduce(apply, args)


class Arithmetic:
    """The operators on scalars of one dtype, by way of float64 or int64."""

    def __init__(self, tape: Assembler, dtype: DType) -> None:
        self.tape, self.dtype, self.is_float = tape, dtype, dtype.kind == "f"
        self.sign = 1 << 8 * dtype.itemsize - 1
        self.mask = 1 if dtype.kind == "b" else 2 * self.sign - 1

    def apply(self, name: str, x: int, y: int) -> int:
        tape, is_float = self.tape, self.is_float
        if (code := _CODES[self.dtype.kind].get(name)) is not None:
            return self._narrow(tape.compute(code, self._wide(x), self._wide(y)))
        match name:
            case "less" | "greater":
                return self.less(x, y) if name == "less" else self.less(y, x)
            case "less_equal" | "greater_equal":
                return tape.compute(Code.OR, self.apply(name[:-6], x, y), self.equal(x, y))
            case "equal":
                return self.equal(x, y)
            case "not_equal" | "isnan":
                return self._with(Code.XOR, self.equal(x, y), 1)
            case "isfinite" | "isinf" if is_float:
                compare = self.less if name == "isfinite" else self.equal
                return compare(self.apply("absolute", x, x), self.literal(np.inf))
            case "maximum" | "minimum":
                below, above = self.less(x, y), self.less(y, x)
                # Which zero or NaN wins a tie is for NumPy to say.
                differ = tape.compute(Code.OR, below, above)
                tape.guard(tape.compute(Code.OR, differ, tape.compute(Code.EQUAL, x, y)), 1, 1)
                return tape.select(below if name == "maximum" else above, y, x)
            case "square":
                return self.apply("multiply", x, x)
            case "conjugate" | "real":
                return x
            case "invert":
                return self._with(Code.XOR, x, self.mask)
            case "negative" if is_float:
                return self._with(Code.XOR, x, self.sign)
            case "negative":
                return self.apply("subtract", self.literal(0), x)
            case "absolute" if is_float:
                return self._with(Code.AND, x, self.sign - 1)
            case "absolute" if self.dtype.kind == "i":
                return tape.select(self.less(x, self.literal(0)), self.apply("negative", x, x), x)
            case "floor_divide" | "remainder" if self.dtype.kind in "iu":
                tape.guard(self._wide(x), 0, _LARGEST)
                tape.guard(self._wide(y), 1, _LARGEST)
                quotient = tape.compute(Code.QUOTIENT, x, y)
                whole = tape.compute(Code.MULTIPLY, quotient, y)
                return tape.compute(Code.SUBTRACT, x, whole) if name == "remainder" else quotient
        raise NotRecordableError

    def cast(self, x: int, to: DType) -> int:
        if to.kind == "b":
            return self.apply("not_equal", x, self.literal(0))
        wide = self._wide(x)
        if self.is_float and to.kind != "f":
            raise NotRecordableError
        if to.kind == "f" and not self.is_float:
            if to.itemsize < 8:
                self.tape.guard(wide, -(2**53), 2**53)  # or it would be rounded twice
            wide = self.tape.compute(Code.TO_FLOAT, wide)
        return Arithmetic(self.tape, to)._narrow(wide)

    def literal(self, value: float) -> int:
        return self.tape.constant(bits_of(self.dtype.type(value)))

    def less(self, x: int, y: int) -> int:
        code = Code.FLOAT_LESS if self.is_float else Code.LESS
        return self.tape.compute(code, self._wide(x), self._wide(y))

    def equal(self, x: int, y: int) -> int:
        code = Code.FLOAT_EQUAL if self.is_float else Code.EQUAL
        return self.tape.compute(code, self._wide(x), self._wide(y))

    def _with(self, code: Code, x: int, bits: int) -> int:
        return self.tape.compute(code, x, self.tape.constant(bits))

    def _wide(self, x: int) -> int:
        if self.dtype.itemsize == 8 or self.dtype.kind in "bu":
            return x
        if self.is_float:
            return self.tape.compute(Code.WIDEN, x)
        return self._with(Code.SUBTRACT, self._with(Code.XOR, x, self.sign), self.sign)

    def _narrow(self, x: int) -> int:
        if self.dtype.itemsize == 8 or self.dtype.kind == "b":
            return x
        return (
            self.tape.compute(Code.NARROW, x)
            if self.is_float
            else self._with(Code.AND, x, self.mask)
        )
