"""The public `Tensor`, and the two ways to make one."""

from __future__ import annotations

from typing import Any

import numpy as np

from galley_mlir.arrays.dispatch import call
from galley_mlir.arrays.methods import ArrayMethods, scipy_callers, scipy_stand_in
from galley_mlir.arrays.namespace import make_namespace
from galley_mlir.driver.layered import LayeredStorage
from galley_mlir.errors import TensorError
from galley_mlir.extras import require_extra
from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.runtime.counting import count_coordinates
from galley_mlir.runtime.launch.mapped_values import without_fills
from galley_mlir.runtime.moving import move_values
from galley_mlir.runtime.validation import check_compressed
from galley_mlir.storage import export, measure
from galley_mlir.storage.formats import format_name, parse_format, sparse_format
from galley_mlir.storage.ingest import TensorBase, as_storage
from galley_mlir.storage.pickling import state_of, storage_from
from galley_mlir.storage.shared_levels import SharedLevels
from galley_mlir.storage.sparse_inputs import read_coordinates
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import checked_shape, plain_array
from galley_mlir.storage.values import Array, DType, cast_fill
from galley_mlir.versioned import public

measure.count_with(count_coordinates)
SharedLevels.move = move_values


class Tensor(TensorBase, ArrayMethods):
    """An immutable array, dense or sparse, whose unstored entries equal `fill_value`.

    It keeps its statistics and the other layouts that plans ask of it. Make one with `tensor`,
    `from_coords` or `load`. Operators, methods and NumPy's functions on it give new tensors.
    """

    __slots__ = ("__weakref__", "_format_was_asked")
    __module__ = "galley_mlir"  # pickles name the public path

    _format_was_asked: bool
    _namespace = make_namespace(lambda f, args, kwargs: call(f, args, kwargs, Tensor._wrap))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TensorError("Make a Tensor with tensor(), from_coords() or load().")

    @staticmethod
    def _wrap(storage: Storage, format_was_asked: bool = False) -> Tensor:
        """The tensor of a storage. If the user asked for its format, `to_scipy` follows it."""
        wrapper = object.__new__(Tensor)
        wrapper._storage = without_fills(storage) if storage.may_store_fills else storage
        wrapper._format_was_asked = format_was_asked
        return wrapper

    @property
    def shape(self) -> tuple[int, ...]:
        return self._storage.shape

    @property
    def dtype(self) -> DType:
        return self._storage.dtype

    @property
    def fill_value(self) -> Any:
        """The value of every unstored entry."""
        return self._storage.fill

    @property
    def format(self) -> Format:
        """The `levels`, and the `order` of the dimensions that they store."""
        return self._storage.format

    @property
    def nnz(self) -> int:
        """The number of entries that differ from `fill_value`."""
        return self._storage.nnz

    def to_numpy(self, copy: bool = True) -> Array:
        """The dense array. With `copy=False`, a dense tensor gives a read-only view."""
        return export.to_numpy(self._storage, copy)

    def to_scipy(self, copy: bool = True, *, format: str | None = None) -> Any:
        """A SciPy sparse array that is sorted and has no duplicates or stored zeros.

        `format` is `"csr"`, `"csc"` or `"coo"`. By default a matrix comes in the one of these
        that you gave or asked for, and otherwise as CSR. Other ranks come as COO, as do matrices
        with far more rows than entries. With `copy=False`, buffers are shared read-only where
        the layout allows.
        """
        if format is None and self._format_was_asked:
            name = format_name(self.format)
            format = name if name in ("csc", "coo") else None
        return export.to_scipy(self._storage, format, copy)

    def to_coords(self, copy: bool = True) -> tuple[tuple[Array, ...], Array]:
        """`(coords, values)` of the entries that differ from the fill, in row-major order.

        `coords` has one array a dimension. With `copy=False`, buffers are shared read-only where
        the layout allows.
        """
        return export.to_coords(self._storage, copy)

    def to_sparse(self) -> Any:
        """A pydata/sparse `COO` array with the same fill value."""
        return export.to_sparse(self._storage)

    def to_dask(self) -> Any:
        """A Dask array, which leaves a tensor that the workers hold where it is.

        The chunks are NumPy arrays for a dense tensor, and else pydata/sparse arrays, or SciPy's
        for a matrix if that package is missing.
        """
        require_extra("dask", "to_dask()")
        from galley_mlir.storage.held.dask_arrays import to_dask

        return to_dask(self._storage)

    def item(self) -> Any:
        """The only entry, as a Python number."""
        storage = self._storage
        if storage.shape and self.size != 1:
            raise TensorError(
                f"A tensor of shape {self.shape} is not one number. "
                "Aggregate it first, or use to_numpy()."
            )
        return storage.values.item() if storage.stored else storage.fill.item()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if (stand_in := scipy_stand_in(scipy_callers())) is not None:
            return stand_in
        if copy is False and not (self.format.is_dense and (dtype is None or dtype == self.dtype)):
            raise TensorError("This tensor cannot become a NumPy array without a copy.")
        array = self.to_numpy(copy is not False)
        return array if dtype is None else array.astype(dtype, copy=False)

    def __index__(self) -> int:
        if self.shape or self.dtype.kind not in "iu":
            raise TypeError("Only an integer scalar Tensor can be an index.")
        return self.item()

    def __str__(self) -> str:
        return repr(self) if self.shape else str(self._storage.values[0])

    def __repr__(self) -> str:
        if not self.shape:
            return f"Tensor({self}, dtype={self.dtype})"
        if isinstance(storage := self._storage, LayeredStorage):  # a count might take long
            return (
                f"Tensor(shape={self.shape}, dtype={self.dtype}, "
                f"{storage.operands[0].nnz} stored entries over a background)"
            )
        levels, order = self.format
        in_order = order == tuple(range(self.ndim))
        format = format_name(self.format) or (levels if in_order else (levels, order))
        return (
            f"Tensor(shape={self.shape}, dtype={self.dtype}, nnz={self.nnz}, "
            f"fill_value={self.fill_value!s}, format={format!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**state_of(self._storage), "format_was_asked": self._format_was_asked}

    def __setstate__(self, state: Any) -> None:
        self._storage = storage_from(state, check_compressed)
        self._format_was_asked = bool(state.get("format_was_asked"))


@public
def tensor(obj: Any, fill_value: Any = None, format: Any = None, copy: bool = True) -> Tensor:
    """An immutable `Tensor` of an array, a sparse array, a number or another `Tensor`.

    For a sparse `obj`, unstored entries become `fill_value` and stored zeros stay values; a dense
    one keeps all its values. With `copy=False` the tensor shares the buffers of `obj` where it
    can, and you must not change them afterwards.
    """
    if isinstance(obj, Tensor) and fill_value is None and format is None:
        obj._storage.persistent = True
        return obj
    source = as_storage(obj, "The tensor", check_compressed)
    target = source.format if format is None else parse_format(format, len(source.shape))
    refilled = source if fill_value is None else _with_fill(source, fill_value)
    storage = refilled.converted(target)
    if copy and not isinstance(obj, Tensor):
        storage = storage.copy(only_shared_with=source.buffers())
    storage.counts_as_sparse = storage.counts_as_sparse if format is None else None
    storage.given_sparse = storage.given_sparse or not target.is_dense
    was_asked = format is not None or not isinstance(obj, Tensor) or obj._format_was_asked
    return persistent_tensor(storage, was_asked)


@public
def from_coords(coords: Any, values: Any, shape: Any, fill_value: Any = 0) -> Tensor:
    """A sparse `Tensor` from one coordinate array a dimension, with the entries in any order.

    Duplicates are summed. `values` may be one number, which every entry then takes.
    """
    name = "The tensor"
    shape = checked_shape(shape, name)
    if not np.iterable(coords):
        raise TensorError("coords must be a sequence with one array of coordinates a dimension.")
    columns = [plain_array(column, name) for column in coords]
    data = plain_array(values, name)
    if data.ndim == 0:
        data = np.full(columns[0].size if columns else 1, data)
    storage = read_coordinates(shape, columns, data, name, fill_value)
    return persistent_tensor(storage.copy(only_shared_with=[data, *columns]))


def persistent_tensor(storage: Storage, format_was_asked: bool = False) -> Tensor:
    """The tensor of a storage whose buffers nobody else will change."""
    storage.persistent = True
    return Tensor._wrap(storage, format_was_asked)


def _with_fill(source: Storage, fill_value: Any) -> Storage:
    fill = cast_fill(fill_value, source.dtype)
    if not source.format.is_dense and source.format.levels[-1] == DENSE:
        # The old fills that pad the dense levels count as unstored.
        source = source.converted(sparse_format(source.shape, source.nnz, source.format.order))
    return source.with_fill(fill)
