"""Prints expressions in the notation that programs are written in."""

from __future__ import annotations

from collections.abc import Iterable

from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Literal, Map, Sweep
from galley_mlir.ir.operators import CAST, SHORT_NAMES

_LEVELS = ("< <= > >= == !=", "|", "^", "&", "<< >>", "+ -", "* / // %", "unary", "**")
_PRECEDENCE = {symbol: level for level, row in enumerate(_LEVELS) for symbol in row.split()}
_ATOM = len(_LEVELS)


def format_subscript(name: str, indices: Iterable[Index]) -> str:
    inside = ",".join(index.name for index in indices)
    return f"{name}[{inside}]" if inside else name


def format_definition(name: str, indices: Iterable[Index], expr: Expr) -> str:
    return f"{format_subscript(name, indices)} = {format_expr(expr)}"


def format_expr(expr: Expr) -> str:
    return _format(expr)[0]


def _format(expr: Expr) -> tuple[str, int]:
    """The text, and how tightly it binds."""

    def operand(arg: Expr, level: int) -> str:
        text, own = _format(arg)
        return text if own >= level else f"({text})"

    match expr:
        case Literal(value):
            text = str(value)
            return text, _PRECEDENCE["unary"] if text.startswith("-") else _ATOM
        case Access(name, indices):
            return format_subscript(name, indices), _ATOM
        case IndexValue(index):
            return index.name, _ATOM
        case Aggregate(op, indices, body):
            head = format_subscript(op.aggregate_name or op.name, indices)
            return f"{head}({operand(body, 0)})", _ATOM
        case Sweep(verb, index, _, args):
            return f"{verb.name}[{index.name}]({', '.join(operand(x, 0) for x in args)})", _ATOM
        case Map(op, (arg,), _) if op.symbol:
            return op.symbol + operand(arg, _PRECEDENCE["unary"]), _PRECEDENCE["unary"]
        case Map(op, (first, *rest), _) if op.symbol:
            level = _PRECEDENCE[op.symbol]
            chains = level not in (0, _PRECEDENCE["**"])
            parts = [operand(first, level + (not chains)), *(operand(a, level + 1) for a in rest)]
            return f" {op.symbol} ".join(parts), level
    name = expr.dtype.name if expr.op == CAST else SHORT_NAMES.get(expr.op.name, expr.op.name)
    return f"{name}({', '.join(operand(arg, 0) for arg in expr.args)})", _ATOM
