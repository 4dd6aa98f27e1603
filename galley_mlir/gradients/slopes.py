"""The derivative of an operator by each argument: from its row of the table, or from its formula.

>>> node = example("y[i] = x[i] ** 3").expr
>>> show(*slopes_of(node, node))
3.0 * x[i] ** 2.0
x[i] ** 3.0 * log(where(x[i] == 0.0, 1.0, x[i]))
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import cache, partial, reduce
from typing import NamedTuple

from galley_mlir.errors import ProgramError
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.build import apply, cast, literal
from galley_mlir.ir.expansion import Definition, derived_operator, interpret
from galley_mlir.ir.expr import Expr, Literal, Map
from galley_mlir.ir.gradient_operators import TIMES
from galley_mlir.ir.operator import BoundsOf, DType, Operator, Scalar
from galley_mlir.ir.operators import ADD, AND, CAST, MULTIPLY, OPERATORS, POWER, WHERE

_SYNTAX = {
    getattr(ast, node): OPERATORS[name]
    for node, name in map(
        str.split,
        "Add add,Sub subtract,Mult multiply,Div divide,FloorDiv floor_divide,Pow power,"
        "BitAnd bitwise_and,USub negative,Invert invert,Eq equal,Lt less,Gt greater".split(","),
    )
}


def slopes_of(node: Map, result: Expr) -> list[Expr]:
    """The slope by each argument of a node of floats, whose value is also that of `result`."""
    op, dtype = node.op, node.dtype
    if not (formulas := _formulas(op)):
        return [
            Map(_slope_operator(op, k), node.args, dtype) if x.dtype.kind == "f" else _zero(dtype)
            for k, x in enumerate(node.args)
        ]
    values = dict(zip("xy", node.args, strict=False), z=result)
    return [cast(_evaluate(formula, values, dtype), dtype) for formula in formulas]


def is_flat(op: Operator, position: int) -> bool:
    """Whether the slope by that argument is zero everywhere."""
    formulas = _formulas(op)
    return position < len(formulas) and getattr(formulas[position], "value", None) == 0


def complex_refusal() -> ProgramError:
    return ProgramError(
        "a derivative cannot pass through complex numbers; compute with the real and imaginary "
        "parts apart, or cut the path with stop_gradient"
    )


def simplified(node: Expr) -> Expr:
    """A node without the work that its constant arguments settle."""
    if not isinstance(node, Map):
        return node
    first, *rest = node.args
    known = [x.value if isinstance(x, Literal) else None for x in node.args]
    if all(x is not None for x in known):
        is_safe = node.op != POWER or node.dtype.kind == "f"
        return Literal(fold(node.op, known, node.dtype)) if is_safe else node
    if node.op == WHERE and known[0] is not None:
        return rest[0] if known[0] else rest[1]
    if node.op == AND and known[0] is not None and not known[0]:
        return first
    if node.op in (MULTIPLY, TIMES) and len(rest) == 1 and known[0] == 1:
        return rest[0]
    return first if node.op in (MULTIPLY, TIMES, POWER) and known[1:] == [1] else node


@cache
def _formulas(op: Operator) -> tuple[ast.expr, ...]:
    text = OPERATORS.get(op.key, op).slopes  # an operator from an old pickle has none
    return tuple(ast.parse(f"{text},", mode="eval").body.elts) if text else ()  # type: ignore[attr-defined]


def _evaluate(formula: ast.expr, values: Mapping[str, Expr], dtype: DType) -> Expr:
    match formula:
        case ast.Name(name):
            return values[name]
        case ast.Constant(int() | float() as number):
            return literal(number, dtype)
        case ast.Call(ast.Name(name), args):
            op = OPERATORS[name]
        case ast.UnaryOp(sign, operand):
            op, args = _SYNTAX[type(sign)], [operand]
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            op, args = _SYNTAX[type(sign)], [left, right]
    return simplified(apply(op, *(_evaluate(x, values, dtype) for x in args)))


def _zero(dtype: DType) -> Literal:
    return literal(0, dtype)


def _slope_operator(op: Operator, position: int) -> Operator:
    """The slope of a derived operator as another one, which is as sparse in the other arguments."""
    assert op.expand is not None
    return derived_operator(
        f"{op.name}_by_{position}",
        op.arity,
        partial(_slope_formula, op.expand, position),
        key=f"slope({op.key},{position})",
        annihilates=op.annihilates and partial(_others_annihilate, op, position),
    )


def _others_annihilate(op: Operator, own: int, position: int, value: Scalar, of: BoundsOf) -> bool:
    return position != own and op.annihilates is not None and op.annihilates(position, value, of)


class _Dual(NamedTuple):
    value: Expr
    tangent: Expr | None = None


def _slope_formula(expand: Definition, position: int, *args: Expr) -> Expr:
    """Forward mode through a formula, which may use a part many times."""
    given = [_Dual(x, literal(1, x.dtype) if k == position else None) for k, x in enumerate(args)]
    dtypes = [x.dtype for x in args]
    value, tangent = interpret(expand, given, dtypes, lambda x: _Dual(Literal(x)), _step)
    return tangent or _zero(value.dtype)


def _step(node: Map, args: list[_Dual]) -> _Dual:
    value, dtype = Map(node.op, tuple(x.value for x in args), node.dtype), node.dtype
    tangents = [x.tangent for x in args]
    if dtype.kind not in "fc" or not any(tangents):
        return _Dual(value)
    if dtype.kind == "c":
        raise complex_refusal()
    if node.op == WHERE:
        branches = (x or _zero(dtype) for x in tangents[1:])
        return _Dual(value, Map(WHERE, (value.args[0], *branches), dtype))
    if node.op == CAST:
        return _Dual(value, tangents[0] and cast(tangents[0], dtype))
    terms = [
        simplified(Map(MULTIPLY, (tangent, slope), dtype))
        for k, (tangent, slope) in enumerate(zip(tangents, slopes_of(value, value), strict=True))
        if tangent and not is_flat(node.op, k)
    ]
    return _Dual(value, reduce(partial(apply, ADD), terms) if terms else None)
