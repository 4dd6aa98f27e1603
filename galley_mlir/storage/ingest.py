"""`as_storage`: turns any array that a user may pass into a validated `Storage`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import TensorError
from galley_mlir.ir.formats import dense_format
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.selection.rows import RawBatch
from galley_mlir.storage.sparse_inputs import read_pydata, read_scipy
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import Checker, check_compressed_with_numpy, plain_array

Reader = Callable[[Any, str, Checker], Storage]
_READERS: dict[type, Reader] = {}
_SCALAR, _ZERO = dense_format(0), np.float64(0)


class TensorBase:
    """The base class of the public `Tensor`, by which the layers below it recognise one."""

    __slots__ = ("_storage",)

    _storage: Storage


def as_storage(
    obj: Any, name: str = "The input", check: Checker = check_compressed_with_numpy
) -> Storage:
    """The validated storage of any input. It shares the input's buffers where it can.

    Errors call the input `name`. `check` validates the index arrays of a CSR or CSC matrix:
    callers that run programs pass `runtime.validation.check_compressed`, which is faster.
    """
    kind = type(obj)
    if kind is np.ndarray:
        return dense_storage(obj, None, False, name)
    reader = _READERS.get(kind)
    if reader is None:
        reader = _READERS[kind] = _reader_for(kind)
    return reader(obj, name, check)


def _reader_for(kind: type) -> Reader:
    """The reader of a type. It imports no array library: whoever holds such an array has."""
    if issubclass(kind, TensorBase):
        return lambda tensor, name, check: tensor._storage
    if issubclass(kind, Storage):
        return lambda storage, name, check: storage
    if kind is RawBatch:
        return RawBatch.read
    if kind in (float, np.float64):
        return _read_float
    scipy = sys.modules.get("scipy.sparse")
    # Another thread may be halfway through importing one of them.
    if issubclass(kind, (getattr(scipy, "sparray", ()), getattr(scipy, "spmatrix", ()))):
        return read_scipy
    if issubclass(kind, getattr(sys.modules.get("sparse"), "SparseArray", ())):
        return read_pydata
    if issubclass(kind, getattr(sys.modules.get("dask.array"), "Array", ())):
        from galley_mlir.storage.held.dask_arrays import read_dask

        return lambda array, name, check: read_dask(array, name, partial(as_storage, check=check))
    return _read_array_like


def _read_float(number: float, name: str, check: Checker) -> Storage:
    """A short way for what a loop passes anew at every step."""
    return Storage((), _SCALAR, (), np.array([number]), _ZERO, False)


def _read_array_like(obj: Any, name: str, check: Checker) -> Storage:
    array = plain_array(obj, name)
    if array.ndim == 0 and array.dtype.kind in "OSU" and not isinstance(obj, np.ndarray):
        if isinstance(obj, int):
            raise TensorError(f"{name} does not fit in 64 bits. Convert it with float().")
        mend = "Read a file with load()." if isinstance(obj, str) else "Convert it to one."
        raise TensorError(
            f"{name} is of type {type(obj).__name__}, not a number, a NumPy array, a sparse "
            f"array or a Tensor. {mend}"
        )
    return dense_storage(array, None, False, name)
