"""The dtypes that a tensor may have, and how its values relate to its fill."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.errors import TensorError, mid_sentence
from galley_mlir.storage.memory import require_memory

Array: TypeAlias = np.ndarray[Any, Any]
DType: TypeAlias = np.dtype[Any]

_NAMES = (
    "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128"
)
_SUPPORTED = {np.dtype(name): np.dtype(name) for name in _NAMES.split()}
_BLOCK = 1 << 18
_BOOL = np.dtype(bool)
ZEROS = {dtype: dtype.type(0) for dtype in _SUPPORTED}


def supported_dtype(dtype: DType, name: str) -> DType:
    """The native form of the dtype, or an error that names a conversion."""
    found = _SUPPORTED.get(dtype)
    if found is None and dtype.kind in "iufc":
        found = _SUPPORTED.get(dtype.newbyteorder("="))
    if found is not None:
        return found
    if dtype.kind == "f" and dtype.itemsize < 4:
        nearest = "float32"
    else:
        nearest = {"c": "complex128", "m": "int64", "M": "int64"}.get(dtype.kind, "float64")
    raise TensorError(
        f"{name} has dtype {dtype}, which is not supported. "
        f"Convert it to numbers with .astype(np.{nearest})."
    )


def native_values(values: Array, name: str) -> Array:
    """The array as kernels read it: contiguous, aligned, native-endian, and bools as 0 or 1."""
    flags, dtype = values.flags, values.dtype
    is_packed = flags.c_contiguous and flags.aligned
    if is_packed and _SUPPORTED.get(dtype) is dtype and dtype is not _BOOL:
        return values
    dtype = supported_dtype(dtype, name)
    if not (is_packed and values.dtype.isnative):
        purpose = f"A contiguous copy of {mid_sentence(name)}"
        require_memory(values.nbytes, purpose, "Pass it sparse.")
        values = values.astype(dtype, order="C")
    if values.dtype is not dtype:
        values = values.view(dtype)
    if dtype.kind == "b" and values.size and values.view(np.uint8).max() > 1:
        return np.asarray(values.view(np.uint8) != 0)
    return values


def cast_fill(fill: Any, dtype: DType) -> Any:
    """The fill as a scalar of the dtype. Only rounding may change it."""
    try:
        given = np.asarray(fill)
        is_number = given.ndim == 0 and given.dtype.kind in "biufc"
    except (TypeError, ValueError):
        is_number = False
    if not is_number:
        raise TensorError(f"fill_value must be one number of at most 64 bits, not {fill!r}.")
    with np.errstate(all="ignore"):
        cast = (given if dtype.kind == "c" else given.real).astype(dtype)[()]
    if dtype.kind in "biu":
        fits = cast.item() == given.item()
    else:
        fits = np.isfinite(cast) == np.isfinite(given) and (dtype.kind == "c" or given.imag == 0)
    if not fits:
        wider = np.result_type(dtype, given.dtype)
        raise TensorError(
            f"The dtype {dtype} cannot hold the fill value {fill}. "
            f"Convert the values with .astype(np.{wider})."
        )
    return cast


def differs(values: Array, fill: Any) -> Array:
    """Where the values differ from the fill. NaN does not differ from a NaN fill."""
    if fill == fill:
        return values != fill
    if values.dtype.kind == "c":
        return differs(values.real, fill.real) | differs(values.imag, fill.imag)
    return values == values


def count_differing(values: Array, fill: Any) -> int:
    """How many values differ from the fill, in blocks that stay in the cache."""
    # For many floats, comparing first is quicker than `count_nonzero` alone.
    if not fill and (values.size <= 256 or values.dtype.kind in "biu"):
        return int(np.count_nonzero(values))
    if len(values) <= _BLOCK:
        return int(np.count_nonzero(differs(values, fill)))
    starts = range(0, len(values), _BLOCK)
    return sum(count_differing(values[at : at + _BLOCK], fill) for at in starts)


def key_limit(keys: Array) -> float:
    """The least `n` for which all keys are integers in `range(n)`, or else infinity."""
    if keys.dtype.kind not in "iu":
        return math.inf
    # Read as unsigned, a negative key is huge, so one pass will do.
    unsigned = keys.view(f"u{keys.itemsize}")
    # It goes backwards, so that whatever reads the keys next finds the first ones in the cache.
    starts = reversed(range(0, len(keys), _BLOCK))
    largest = max([int(unsigned[at : at + _BLOCK].max()) for at in starts], default=0)
    is_negative = keys.dtype.kind == "i" and largest >> 8 * keys.itemsize - 1
    return math.inf if is_negative else largest + 1


def filled(count: int, fill: Any) -> Array:
    """`count` copies of the fill, if they fit in memory."""
    require_memory(count * fill.itemsize, "Storing the tensor with dense levels")
    if any(fill.tobytes()):
        return np.full(count, fill)
    return np.zeros(count, fill.dtype)
