"""Pointwise operators as SQL with NumPy's values.

DuckDB differs in that its integers raise on overflow and on division by zero, its quotients
round toward zero, and its NaN equals itself and is greater than every number.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from galley_mlir.backends.duckdb.scope import SqlScope
from galley_mlir.backends.duckdb.types import cast, constant, narrow, pair, sql_type, wrap
from galley_mlir.ir.build import for_dtype
from galley_mlir.ir.double_double import PAIR
from galley_mlir.ir.expansion import interpret
from galley_mlir.ir.expr import Map
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import BOOL, CAST, COMPARISONS, IMAG, REAL, WHERE

_DOUBLE = np.dtype(np.float64)
_LONGEST_INLINE = 400
"""Longer text gets a name, which keeps expressions within DuckDB's limit on their depth."""

_ON_REALS = {
    **dict.fromkeys(("conjugate", "real"), "{0}"),
    "imag": "0::{type}",
    "maximum": "greatest({0}, {1})",
    "fmin": "least({0}, {1})",
    "relu": "greatest({0}, 0::{type})",
}
_EXACT = {
    **_ON_REALS,
    **dict.fromkeys("floor ceil trunc rint".split(), "{0}"),
    "isnan": "false",
    "isinf": "false",
    "isfinite": "true",
    "fmax": "greatest({0}, {1})",
    "minimum": "least({0}, {1})",
}
_ON_BOOLEANS = {
    **_EXACT,
    "bitwise_and": "({0} AND {1})",
    "bitwise_or": "({0} OR {1})",
    "bitwise_xor": "({0} <> {1})",
    "invert": "(NOT {0})",
    "absolute": "{0}",
    "imag": "false",
}
_FLOORED_REST = "({0}::HUGEINT % nullif({1}, 0) + {1}) % nullif({1}, 0)"
_IF_SHIFT_FITS = "(CASE WHEN {1} BETWEEN 0 AND 63 THEN "
_ON_INTEGERS = {
    **_EXACT,
    "bitwise_and": "({0} & {1})",
    "bitwise_or": "({0} | {1})",
    "bitwise_xor": "xor({0}, {1})",
    "invert": "(~{0})",
    "sign": "sign({0})::{type}",
    "fmod": "coalesce({0}::HUGEINT % nullif({1}, 0), 0)::{type}",
    "remainder": "coalesce(" + _FLOORED_REST + ", 0)::{type}",
    "right_shift": "({0}::HUGEINT >> " + _IF_SHIFT_FITS + "{1} ELSE 64 END)::HUGEINT)::{type}",
}
_WRAPPING = {
    "add": "({0}::HUGEINT + {1})",
    "subtract": "({0}::HUGEINT - {1})",
    "multiply": "({0}::{product} * {1}::{product})",
    "square": "({0}::{product} * {0}::{product})",
    "negative": "(-{0}::HUGEINT)",
    "absolute": "abs({0}::HUGEINT)",
    "floor_divide": "coalesce(({0}::HUGEINT - " + _FLOORED_REST + ") // nullif({1}, 0), 0)",
    "left_shift": _IF_SHIFT_FITS + "{0}::HUGEINT * (1::HUGEINT << {1}) ELSE 0 END)",
}
_ON_FLOATS = {
    **_ON_REALS,
    **{name: f"{name}({{0}})" for name in "floor ceil trunc isnan isinf isfinite signbit".split()},
    "add": "({0} + {1})",
    "subtract": "({0} - {1})",
    "multiply": "({0} * {1})",
    "divide": "({0} / {1})",
    "negative": "(-{0})",
    "square": "({0} * {0})",
    "reciprocal": "(1::{type} / {0})",
    "absolute": "abs({0})",
    "less": "({0} < {1} AND NOT isnan({1}))",
    "less_equal": "({0} <= {1} AND NOT isnan({1}))",
    "greater": "({0} > {1} AND NOT isnan({0}))",
    "greater_equal": "({0} >= {1} AND NOT isnan({0}))",
    "equal": "({0} = {1} AND NOT isnan({1}))",
    "not_equal": "({0} <> {1} OR isnan({1}))",
    "minimum": "(-greatest(-{0}, -{1}))",
    "fmax": "(-least(-{0}, -{1}))",
    "sign": "(CASE WHEN isnan({0}) THEN {0} ELSE sign({0})::{type} END)",
    "copysign": "(CASE WHEN signbit({1}) THEN -abs({0}) ELSE abs({0}) END)",
    "rint": (
        "(CASE WHEN abs({0} - trunc({0})) = 0.5 THEN 2 * round({0} / 2)"
        " ELSE round({0}) END)::{type}"
    ),
    "nextafter": "nextafter({0}, {1})",
    "fmod": "({0} % {1})",
}
_TRIGONOMETRIC = "sin cos tan sinh cosh tanh".split()
_IN_DOUBLE = {
    **{name: f"{name}({{0}})" for name in "sqrt cbrt exp log2 log10".split() + _TRIGONOMETRIC},
    **{f"arc{name}": f"a{name}({{0}})" for name in _TRIGONOMETRIC},
    "log": "ln({0})",
    "exp2": "pow(2, {0})",
    "power": "pow({0}, {1})",
    "arctan2": "atan2({0}, {1})",
    "sigmoid": "(1 / (1 + exp(-{0})))",
    # Kahan's quotients, which cancel the rounding near zero.
    "log1p": (
        "(CASE WHEN 1 + {0} = 1 OR {0} = 'inf'::DOUBLE THEN {0}"
        " ELSE ln(1 + {0}) * ({0} / ((1 + {0}) - 1)) END)"
    ),
    "expm1": (
        "(CASE WHEN exp({0}) = 1 THEN {0} WHEN abs({0}) < 1"
        " THEN (exp({0}) - 1) * ({0} / ln(exp({0}))) ELSE exp({0}) - 1 END)"
    ),
}


def operator_sql(
    op: Operator, args: Sequence[str], dtypes: Sequence[DType], dtype: DType, scope: SqlScope
) -> str:
    """The SQL of `op(*args)`. Neither it nor an argument needs brackets beside an SQL operator."""
    args = [scope.bind(arg) if len(arg) > _LONGEST_INLINE else arg for arg in args]
    if len(args) > op.arity:
        half = len(args) // 2
        sides = [
            part[0] if len(part) == 1 else operator_sql(op, part, [dtype] * len(part), dtype, scope)
            for part in (args[:-half], args[-half:])
        ]
        return operator_sql(op, sides, [dtype, dtype], dtype, scope)
    if op.expand is not None:
        return _expanded(op, args, dtypes, scope)
    source = dtypes[0]
    name = for_dtype(op, source).key
    if op == CAST:
        return cast(args[0], source, dtype, scope)
    if op == WHERE:
        return "(CASE WHEN {} THEN {} ELSE {} END)".format(*args)
    if op == PAIR:
        return pair(*args)
    if op in (REAL, IMAG) and source.kind == "c":
        return f"struct_extract({args[0]}, '{'high' if op == REAL else 'low'}')"
    if source.kind == "f":
        return _on_floats(name, args, source, scope)
    if op in COMPARISONS:
        return f"({args[0]} {comparison_symbol(op)} {args[1]})"
    if source == BOOL:
        return _fill_in(_ON_BOOLEANS[name], args, source, scope)
    return _on_integers(name, args, source, scope)


def comparison_symbol(op: Operator) -> str:
    return {"==": "=", "!=": "<>"}.get(str(op.symbol), str(op.symbol))


def _expanded(op: Operator, args: Sequence[str], dtypes: Sequence[DType], scope: SqlScope) -> str:
    """An operator's definition as SQL. What it uses twice is named, or the text would double."""
    assert op.expand is not None
    uses = Counter[int]()  # by the number of a value: the arguments come first, and then each node
    counted, written = itertools.count(len(args)), itertools.count()

    def count(node: Map, operands: list[int]) -> int:
        uses.update(operands)
        return next(counted)

    def shared(value: str) -> str:
        return scope.bind(value) if uses[next(written)] > 1 else value

    def write(node: Map, operands: list[str]) -> str:
        types = [arg.dtype for arg in node.args]
        return shared(operator_sql(node.op, operands, types, node.dtype, scope))

    interpret(op.expand, range(len(args)), dtypes, lambda _: -1, count)
    return interpret(op.expand, [shared(arg) for arg in args], dtypes, constant, write)


def _fill_in(template: str, args: Sequence[str], dtype: DType, scope: SqlScope) -> str:
    args = [scope.bind(x) if template.count(f"{{{k}}}") > 1 else x for k, x in enumerate(args)]
    product = "UHUGEINT" if dtype.kind == "u" else "HUGEINT"
    return template.format(*args, type=sql_type(dtype), product=product)


def _on_integers(name: str, args: Sequence[str], dtype: DType, scope: SqlScope) -> str:
    if name in _WRAPPING:
        return wrap(_fill_in(_WRAPPING[name], args, dtype, scope), dtype)
    if name == "power":
        return _integer_power(args[0], args[1], dtype, scope)
    if name == "reciprocal":
        return cast(f"(1 / {args[0]}::DOUBLE)", _DOUBLE, dtype, scope)
    return _fill_in(_ON_INTEGERS[name], args, dtype, scope)


def _integer_power(base: str, exponent: str, dtype: DType, scope: SqlScope) -> str:
    """A power that wraps around, by squaring and multiplying along the exponent's binary digits."""
    base, digit, so_far, factor = scope.bind(base), scope.fresh(), scope.fresh(), scope.fresh()
    times = partial(_on_integers, "multiply", dtype=dtype, scope=scope)
    choice = f"CASE {digit} WHEN '1' THEN {base} ELSE 1::{sql_type(dtype)} END"
    factors = f"list_transform(string_split(bin({exponent}), ''), lambda {digit}: {choice})"
    step = times([times([so_far, so_far]), factor])
    return f"list_reduce({factors}, lambda {so_far}, {factor}: {step})"


def _on_floats(name: str, args: Sequence[str], dtype: DType, scope: SqlScope) -> str:
    if name in _ON_FLOATS:
        return _fill_in(_ON_FLOATS[name], args, dtype, scope)
    if name in ("remainder", "floor_divide"):
        return _floored_division(name, scope.bind(args[0]), scope.bind(args[1]), scope)
    args = [cast(arg, dtype, _DOUBLE, scope) for arg in args]
    if name in _IN_DOUBLE:
        return narrow(_fill_in(_IN_DOUBLE[name], args, _DOUBLE, scope), dtype, scope)
    return narrow(_FORMULAS_IN_DOUBLE[name](*map(scope.bind, args), scope), dtype, scope)


def _floored_division(name: str, x: str, y: str, scope: SqlScope) -> str:
    """`x % y` or `x // y`, from the exact remainder: `floor(1 / 0.1)` is 10, `1 // 0.1` is 9."""
    rest = scope.bind(f"({x} % {y})")
    rounded_up = f"{rest} <> 0 AND ({y} < 0) <> ({rest} < 0)"
    if name == "remainder":
        otherwise = f"WHEN {y} < 0 THEN -abs({rest}) ELSE abs({rest})"
        return f"(CASE WHEN {rounded_up} THEN {rest} + {y} {otherwise} END)"
    whole = scope.bind(f"(({x} - {rest}) / {y} - ({rounded_up})::TINYINT)")
    nearest = f"WHEN {whole} - floor({whole}) > 0.5 THEN ceil({whole}) ELSE floor({whole})"
    return f"(CASE WHEN {y} = 0 THEN {x} / {y} {nearest} END)"


def _hypot(x: str, y: str, scope: SqlScope) -> str:
    """`hypot`, scaled by a power of two so that the squares neither overflow nor vanish."""
    larger = f"greatest(abs({x}), abs({y}))"
    exponent = f"CASE WHEN {larger} > 1e150 THEN -600 WHEN {larger} < 1e-120 THEN 700 ELSE 0 END"
    scale = scope.bind(f"pow(2, {exponent})")
    length = f"sqrt(pow({x} * {scale}, 2) + pow({y} * {scale}, 2)) / {scale}"
    return f"(CASE WHEN isinf({x}) OR isinf({y}) THEN 'inf'::DOUBLE ELSE {length} END)"


def _logaddexp(x: str, y: str, scope: SqlScope) -> str:
    rest = _on_floats("log1p", [f"exp(-abs({x} - {y}))"], _DOUBLE, scope)
    return f"(CASE WHEN {x} = {y} THEN {x} + ln(2) ELSE greatest({x}, {y}) + {rest} END)"


_FORMULAS_IN_DOUBLE: dict[str, Callable[..., str]] = {"hypot": _hypot, "logaddexp": _logaddexp}
"""Operators too long for a template, as functions of their operands and the scope."""
