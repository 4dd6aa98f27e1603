"""NumPy's dtypes as DuckDB's types: constants, wrap-around and conversions."""

from __future__ import annotations

import numpy as np

from galley_mlir.backends.duckdb.scope import SqlScope
from galley_mlir.ir.operator import DType, Scalar

_INTEGERS = {"i1": "TINYINT", "i2": "SMALLINT", "i4": "INTEGER", "i8": "BIGINT"}
_TYPES = _INTEGERS | {f"u{code[1]}": f"U{sql}" for code, sql in _INTEGERS.items()}
_TYPES |= {"b1": "BOOLEAN", "f4": "FLOAT", "f8": "DOUBLE"}


def sql_type(dtype: DType) -> str:
    """DuckDB's type. A complex dtype here only ever holds a pair of `ir.double_double`."""
    return "STRUCT(high DOUBLE, low DOUBLE)" if dtype.kind == "c" else _TYPES[dtype.str[1:]]


def constant(value: Scalar) -> str:
    """An SQL literal, cast from text to keep every digit, NaN, infinity and the lowest integer."""
    if value.dtype.kind == "b":
        return "true" if value else "false"
    if value.dtype.kind == "c":
        return pair(constant(value.real), constant(value.imag))
    return f"'{value.item()!r}'::{sql_type(value.dtype)}"


def pair(high: str, low: str) -> str:
    return f"struct_pack(high := {high}, low := {low})"


def wrap(wide: str, dtype: DType) -> str:
    """A 128-bit integer wrapped around into the dtype. DuckDB's own types raise instead."""
    limits = np.iinfo(dtype)
    mask = limits.max - limits.min
    if dtype.kind == "u":
        return f"({wide} & {mask})::{sql_type(dtype)}"
    return f"((({wide} + {-limits.min}) & {mask}) - {-limits.min})::{sql_type(dtype)}"


def narrow(double: str, dtype: DType, scope: SqlScope) -> str:
    """A DOUBLE in a float dtype. One too large for float32 becomes infinite, and does not raise."""
    if dtype.itemsize == 8:
        return double
    x = scope.bind(double)
    return f"coalesce(TRY_CAST({x} AS FLOAT), sign({x}) * 'inf'::FLOAT)"


def cast(value: str, source: DType, target: DType, scope: SqlScope) -> str:
    """The SQL of NumPy's `astype`."""
    if source == target:
        return value
    if target.kind == "c":
        return pair(f"{value}::DOUBLE", "0::DOUBLE")
    if target.kind == "b":
        return f"({value} <> 0)"
    if source.kind == target.kind == "f" and target.itemsize == 4:
        return narrow(value, target, scope)
    if target.kind == "f" or np.can_cast(source, target):
        return f"{value}::{sql_type(target)}"
    if source.kind != "f":
        return wrap(f"{value}::HUGEINT", target)
    # Out of range, these are the values that NumPy gives on x86-64.
    half = 1 << (max(8 * target.itemsize, 32) - 1)
    end = 2 * half if target.kind == "u" and target.itemsize >= 4 else half
    x = scope.bind(value)
    fits = f"{x} > '{-half}'::DOUBLE AND {x} < '{end}'::DOUBLE"
    beyond = f"WHEN {x} > 0 THEN 0 " if end > half else ""
    whole = f"(CASE WHEN {fits} THEN trunc({x}::DOUBLE)::HUGEINT {beyond}ELSE {-half} END)"
    return wrap(whole, target)
