"""Routes NumPy's calls: lazily if any operand is lazy, and otherwise to `Tensor` results."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.arrays.computing import TRACING, compute, evaluate
from galley_mlir.arrays.namespace import make_namespace, require_version
from galley_mlir.arrays.tensor import Tensor, tensor
from galley_mlir.arrays.tracing import Traced
from galley_mlir.driver import parse_options
from galley_mlir.frontend.lazy import LazyArray, functions
from galley_mlir.frontend.lazy.graph import Input, Rearranged, View, node_of
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir.formats import Format
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage

_COMPARING = (np.allclose, np.array_equal, np.array_equiv)
_REDUCING = (np.sum, np.max, np.min, np.mean, np.any, np.all, np.count_nonzero, np.linalg.norm)
_PLAIN = (Tensor, np.ndarray, bool, int, float)
_FLAGS = (int, bool, type(None))
_SMALL = 2**20


class Dispatcher:
    """The `Engine` behind `Tensor` and `LazyArray`."""

    def __init__(self) -> None:
        self._lazy_namespace = make_namespace(_call_lazily)
        self._eager_namespace = make_namespace(self.call)

    def call(self, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        operands = _leaves([*args, *kwargs.values()])
        if any(isinstance(operand, LazyArray) for operand in operands):
            return _call_lazily(function, args, kwargs)
        if _is_routine(function, args, kwargs):
            with contextlib.suppress(UnsupportedError):
                return _traced(function).call(tuple(args), dict(kwargs))
        return _call_eagerly(function, args, kwargs, operands)

    def operate(self, ufunc: np.ufunc, operands: Sequence[Any]) -> Any:
        if not all(map(_is_operand, operands)):
            return NotImplemented
        matrix = getattr(sys.modules.get("scipy.sparse"), "spmatrix", ())
        if (
            ufunc is np.multiply
            and isinstance(operands[0], (np.matrix, matrix))
            and operands[1].ndim
        ):
            raise UnsupportedError(
                f"* is a matrix product for a {type(operands[0]).__name__} but pointwise here; "
                "write A @ x or np.multiply(A, x)"
            )
        result = self.call(ufunc, operands, {})
        if isinstance(result, LazyArray) and all(map(_is_weak, operands)):
            return LazyArray(replace(result._view, weak=True))
        return result

    def compute(self, lazy: LazyArray) -> Tensor:
        return compute(lazy)

    def namespace(self, array: Any, version: str | None) -> Any:
        require_version(version)
        return self._lazy_namespace if isinstance(array, LazyArray) else self._eager_namespace


def _is_operand(value: Any) -> bool:
    if getattr(value, "__array_ufunc__", True) is None:
        return False
    return isinstance(value, (*PYTHON_SCALARS, list, tuple, range)) or hasattr(value, "shape")


def _is_weak(value: Any) -> bool:
    return value._view.weak if isinstance(value, LazyArray) else type(value) in PYTHON_SCALARS


def _leaves(values: Sequence[Any]) -> list[Any]:
    return [x for value in values for x in (value if type(value) in (list, tuple) else [value])]


def _mapped(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """`value` with each instance of `kind` converted, in lists, tuples and dicts too."""
    if isinstance(value, kind):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, kind, convert) for item in value)
    if type(value) is dict:
        return {key: _mapped(item, kind, convert) for key, item in value.items()}
    return value


def _call_lazily(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    views, options = _mapped((args, kwargs), LazyArray, as_view)
    return _mapped(functions.call(function, views, options), View, LazyArray)


def _is_routine(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether the call's program depends on no array's values, so that its trace can be kept."""
    if TRACING.get():
        return False
    if function in _REDUCING:
        settings = _leaves([*args[1:], *kwargs.values()])
        return bool(args) and type(args[0]) is Tensor and all(type(x) in _FLAGS for x in settings)
    return (
        type(function) is np.ufunc
        and not kwargs
        and not (function is np.power and type(args[-1]) is float)  # it may become a literal
        and all(type(x) in _PLAIN for x in args)
        and any(type(x) is Tensor and x.ndim for x in args)
    )


@functools.cache
def _traced(function: Any) -> Traced:
    return Traced(lambda *args, **kwargs: _call_lazily(function, args, kwargs), {})


def _call_eagerly(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], operands: list[Any]
) -> Any:
    tensors = [operand for operand in operands if isinstance(operand, Tensor)]
    dense_size = max((x.size for x in operands if isinstance(x, np.ndarray)), default=0)
    has_sparse = any(hasattr(x, "nnz") and not isinstance(x, Tensor) for x in operands)
    is_small = all(x.size <= max(dense_size, _SMALL) for x in tensors)
    if function in _COMPARING and is_small and not has_sparse:
        return _call_numpy(function, args, kwargs)
    try:
        result = functions.call(function, args, kwargs)
    except UnsupportedError as refusal:
        targets = [args[0] if function.__name__ in ("at", "setitem") else kwargs.get("out")]
        changes_tensor = any(isinstance(target, Tensor) for target in _leaves(targets))
        stays_small = all(x.size <= dense_size or _is_dense_anyway(x) for x in tensors)
        if changes_tensor or not stays_small or not tensors:
            raise
        try:
            return _call_numpy(function, args, kwargs)
        except TypeError:
            raise refusal from None
    is_plain_ufunc = isinstance(function, np.ufunc) and isinstance(result, View) and not kwargs
    if is_plain_ufunc and not any(np.ndim(arg) for arg in args):
        return _fold(function, args, result)
    result = _mapped(result, View, _evaluated)
    return bool(result) if function in _COMPARING else result


def _is_dense_anyway(value: Tensor) -> bool:
    """Whether handing NumPy the dense array costs no more than a vector or the tensor itself."""
    return value.format.is_dense or value.ndim <= 1 or value.size <= 2 * value.nnz


def _call_numpy(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """NumPy gets read-only copies, so that no function changes a tensor or seems to."""

    def dense(value: Tensor) -> Any:
        array = value.to_numpy()
        array.flags.writeable = False
        return array

    arrays, options = _mapped((args, kwargs), Tensor, dense)
    return function(*arrays, **options)


def _fold(ufunc: np.ufunc, scalars: Sequence[Any], typed: View) -> Tensor:
    """Arithmetic on single numbers, such as `error < tolerance`, needs no kernel."""
    with np.errstate(all="ignore"):
        value = _call_numpy(ufunc, scalars, {})
    return tensor(value) if value.dtype == typed.dtype else _evaluated(typed)


def _evaluated(view: View) -> Tensor:
    """Re-indexing tensors, as in `t[0]` or `t.T`, needs neither a plan nor a copy."""
    if isinstance(view.node, Input) and isinstance(view.node.value, Tensor):
        storage = as_storage(view.node.value)
        is_permuted = None not in view.axes and view.axes != tuple(range(view.ndim))
        if is_permuted and type(storage) is Storage:
            return Tensor._wrap(_transposed(storage, view))
    match node_of(view):
        case Input(value=Tensor() as whole):
            return whole
        case Rearranged(action=action, operands=(Input(value=Tensor() as source),)):
            return Tensor._wrap(rearrange(action, [as_storage(source)]))
    return evaluate([view], parse_options())[0]


def _transposed(storage: Storage, view: View) -> Storage:
    """The same buffers, whose levels now hold other dimensions."""
    format = Format(storage.format.levels, tuple(map(view.axes.index, storage.format.order)))
    return Storage(
        view.shape, format, storage.levels, storage.values, storage.fill, storage.given_sparse
    )
