"""Routes NumPy's calls: lazily if any operand is lazy, and otherwise to `Tensor` results."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.arrays.direct_indexing import index_directly
from galley_mlir.arrays.evaluation import TRACING, Wrap, evaluate, read_input
from galley_mlir.arrays.traces import Traced
from galley_mlir.errors import GalleyError, ProgramError
from galley_mlir.frontend.lazy import LazyBase, functions
from galley_mlir.frontend.lazy.graph import Input, Node, Rearranged, View
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS, as_view
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.ir.rearrangements import Concat, Reshape
from galley_mlir.runtime.memory import UNLIMITED
from galley_mlir.runtime.selection import rearrange_within
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.ingest import TensorBase, as_storage
from galley_mlir.storage.rearrange import rearrange, transposed
from galley_mlir.storage.storage import Storage

_COMPARING = (np.allclose, np.array_equal, np.array_equiv)
_REDUCING = (np.sum, np.max, np.min, np.mean, np.any, np.all, np.count_nonzero, np.linalg.norm)
_PLAIN = (np.ndarray, bool, int, float)
_FLAGS = (int, bool, type(None))
_SMALL = 2**20
"""Tensors of up to this many entries are compared by NumPy, as dense arrays."""
_LARGEST_FACTORISED = 2**11
"""Beyond so many rows and columns, an inverse and singular values are computed only if read."""
_MOST_MOVES = 4
"""Indexing is at most so many rearrangements in a row."""
_LONGEST_VECTOR = 2**32
"""A longer sparse vector is never made dense for NumPy."""


def call(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], wrap: Wrap) -> Any:
    """What NumPy's `function` gives for arguments that include tensors or lazy arrays."""
    if function is operator.getitem and isinstance(args[0], TensorBase):
        return _index(args[0], args[1], wrap)
    operands = _leaves([*args, *kwargs.values()])
    for operand in operands:
        if isinstance(operand, LazyBase):
            return call_lazily(function, args, kwargs, type(operand))
    if _is_traceable(function, args, kwargs):
        with contextlib.suppress(UnsupportedError):
            return _traced(function, wrap).call(tuple(args), dict(kwargs))
    return _call_eagerly(function, args, kwargs, operands, wrap)


def _index(x: TensorBase, key: Any, wrap: Wrap) -> Any:
    """`x[key]`. It is an `ndarray` if the key is compound and the tensors suit NumPy."""
    function, args = operator.getitem, (x, key)
    entries = key if isinstance(key, tuple) else (key,)
    if (found := index_directly(x._storage, entries)) is not None:
        result = wrap(found, False)
        if len(entries) == 1 or not found.shape:
            return result
    elif lazies := [operand for operand in _leaves(args) if isinstance(operand, LazyBase)]:
        return call_lazily(function, args, {}, type(lazies[0]))
    else:
        result = _evaluated(functions.call(function, args, {}), wrap)
    if _stays_small([x, *entries]) and _is_compound(entries):
        return to_numpy(result._storage, True)
    return result


def _is_compound(entries: Sequence[Any]) -> bool:
    """Whether a valid key has several arrays, or a mask of several dimensions."""
    listed = (np.asarray(x) if isinstance(x, list | tuple | range) else x for x in entries)
    arrays = [x for x in listed if getattr(x, "ndim", 0)]
    return len(arrays) > 1 or any(x.ndim > 1 and x.dtype.kind == "b" for x in arrays)


def call_numpy_first(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], wrap: Wrap
) -> Any:
    """Like `call`, but tensors that cost little as dense arrays get NumPy's own result."""
    operands = _leaves([*args, *kwargs.values()])
    if _suits_numpy(function, args, kwargs, operands):
        if function is np.bincount and _has_many_keys(operands[0] if args else None):
            with contextlib.suppress(GalleyError):  # NumPy may succeed, or say why not
                return to_numpy(call(function, args, kwargs, wrap)._storage, True)
        try:
            return _call_numpy(function, args, kwargs)
        except (TypeError, IndexError, MemoryError, np.linalg.LinAlgError):
            pass  # we succeed, or say more
        except ValueError as error:
            raise ProgramError(f"{function.__name__}: {error}") from error
    return call(function, args, kwargs, wrap)


def _has_many_keys(keys: Any) -> bool:
    """Whether to group by a kernel, since NumPy would first copy the tensors twice."""
    return isinstance(keys, TensorBase) and math.prod(keys._storage.shape) > _SMALL


def call_lazily(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], kind: type[LazyBase]
) -> Any:
    """Add the call to the graph. Its results are lazy arrays of this class."""
    views, options = _mapped((args, kwargs), LazyBase, as_view)
    return _mapped(functions.call(function, views, options), View, kind)


def operate(ufunc: np.ufunc, operands: Sequence[Any], wrap: Wrap) -> Any:
    """Apply one of Python's operators, or return `NotImplemented` for a foreign operand."""
    if not all(map(_is_operand, operands)):
        return NotImplemented
    matrix = getattr(sys.modules.get("scipy.sparse"), "spmatrix", ())
    if ufunc is np.multiply and isinstance(operands[0], (np.matrix, matrix)) and operands[1].ndim:
        raise UnsupportedError(
            f"* is a matrix product for a {type(operands[0]).__name__} but pointwise here; "
            "write A @ x or np.multiply(A, x)"
        )
    result = call(ufunc, operands, {}, wrap)
    if isinstance(result, LazyBase) and all(map(_is_weak, operands)):
        return type(result)(replace(result._view, weak=True))
    return result


def _is_operand(value: Any) -> bool:
    if getattr(value, "__array_ufunc__", True) is None:
        return False
    return isinstance(value, (*PYTHON_SCALARS, list, tuple, range)) or hasattr(value, "shape")


def _is_weak(value: Any) -> bool:
    """Whether the value is or stands for a Python scalar, which takes the dtype that it meets."""
    return value._view.weak if isinstance(value, LazyBase) else type(value) in PYTHON_SCALARS


def _leaves(values: Sequence[Any]) -> list[Any]:
    """The values, with each list or tuple among them replaced by its items."""
    return [x for value in values for x in (value if type(value) in (list, tuple) else [value])]


def _mapped(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """`value` with each instance of `kind` converted, in lists, tuples and dicts too."""
    if isinstance(value, kind):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, kind, convert) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_mapped(item, kind, convert) for item in value)
    if type(value) is dict:
        return {key: _mapped(item, kind, convert) for key, item in value.items()}
    return value


def _is_traceable(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether the call's program depends on no array's values, so that its trace can be kept."""
    if TRACING.get():
        return False
    if function in _REDUCING:
        settings = _leaves([*args[1:], *kwargs.values()])
        is_tensor = bool(args) and isinstance(args[0], TensorBase)
        return is_tensor and all(type(x) in _FLAGS for x in settings)
    return (
        type(function) is np.ufunc
        and not kwargs
        and not (function is np.power and type(args[-1]) is float)  # it may become a literal
        and all(isinstance(x, TensorBase) or type(x) in _PLAIN for x in args)
        and any(isinstance(x, TensorBase) and x._storage.shape for x in args)
    )


@functools.cache
def _traced(function: Any, wrap: Wrap) -> Traced:
    def lazily(*args: Any, **kwargs: Any) -> Any:
        return call_lazily(function, args, kwargs, LazyBase)

    return Traced(lazily, {}, wrap, LazyBase)


def _call_eagerly(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], operands: list[Any], wrap: Wrap
) -> Any:
    """Build the call's graph and run it. NumPy does what has no graph, if that stays small."""
    tensors = [operand._storage for operand in operands if isinstance(operand, TensorBase)]
    dense_size = max((x.size for x in operands if isinstance(x, np.ndarray)), default=0)
    has_sparse = any(not isinstance(x, TensorBase) and hasattr(x, "nnz") for x in operands)
    is_small = all(math.prod(x.shape) <= max(dense_size, _SMALL) for x in tensors)
    if function in _COMPARING and is_small and not has_sparse:
        return _call_numpy(function, args, kwargs)
    try:
        result = functions.call(function, args, kwargs)
    except UnsupportedError as refusal:
        if not _suits_numpy(function, args, kwargs, operands):
            raise
        try:
            return _call_numpy(function, args, kwargs)
        except TypeError:
            raise refusal from None
    if function in (np.linalg.inv, np.linalg.lstsq):
        return _factorised(function, result, wrap)
    is_plain_ufunc = isinstance(function, np.ufunc) and isinstance(result, View) and not kwargs
    if is_plain_ufunc and not any(np.ndim(arg) for arg in args):
        return _apply_to_scalars(function, args, result, wrap)
    result = _mapped(result, View, lambda view: _evaluated(view, wrap))
    return bool(result) if function in _COMPARING else result


def _factorised(function: Any, result: Any, wrap: Wrap) -> Any:
    """The results of `inv` or `lstsq`. Those that make a large matrix dense stay lazy."""
    # The class of lazy arrays is built on this module.
    (lazy,) = (kind for kind in LazyBase.__subclasses__() if kind.__module__ == "galley_mlir")
    if function is np.linalg.inv:
        return lazy(result) if result.shape[-1] > _LARGEST_FACTORISED else _evaluated(result, wrap)
    if result[3].size > _LARGEST_FACTORISED:
        return (*evaluate(result[:2], {}, wrap), *map(lazy, result[2:]))
    x, residuals, rank, values = evaluate(result, {}, wrap)
    if rank.item() < x.shape[0]:
        residuals = wrap(as_storage(np.empty(0, residuals.dtype)), False)
    return x, residuals, rank, values


def _suits_numpy(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], operands: list[Any]
) -> bool:
    """Whether NumPy may have the call: it changes no tensor, and none grows much as an array."""
    targets = [args[0] if function.__name__ in ("at", "setitem") else kwargs.get("out")]
    if any(isinstance(target, TensorBase) for target in _leaves(targets)):
        return False
    kinds = (TensorBase, LazyBase)
    has_tensor, has_lazy = (any(isinstance(x, kind) for x in operands) for kind in kinds)
    return has_tensor and not has_lazy and _stays_small(operands)


def _stays_small(operands: Sequence[Any]) -> bool:
    """Whether each tensor is dense anyway, or no larger as an array than another operand."""
    dense_size = max([0] + [x.size for x in operands if isinstance(x, np.ndarray)])
    tensors = [x._storage for x in operands if isinstance(x, TensorBase)]
    return all(math.prod(x.shape) <= dense_size or _is_dense_anyway(x) for x in tensors)


def _is_dense_anyway(value: Storage) -> bool:
    """Whether handing NumPy the dense array costs no more than a vector or the tensor itself."""
    size = math.prod(value.shape)
    if len(value.shape) <= 1 and size <= _LONGEST_VECTOR:
        return True
    if type(value) is Storage and size > 2 * value.stored:
        return False  # without a pass to count the entries
    return value.format.is_dense or size <= 2 * value.nnz


def _call_numpy(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call NumPy on dense, read-only copies, so that no function changes a tensor or seems to."""

    def dense(value: TensorBase) -> Any:
        array = to_numpy(value._storage, True)
        array.flags.writeable = False
        return array

    arrays, options = _mapped((args, kwargs), TensorBase, dense)
    return function(*arrays, **options)


def _apply_to_scalars(ufunc: np.ufunc, scalars: Sequence[Any], typed: View, wrap: Wrap) -> Any:
    """Do arithmetic on single numbers, such as `error < tolerance`, without a kernel."""
    with np.errstate(all="ignore"):
        value = _call_numpy(ufunc, scalars, {})
    if value.dtype != typed.dtype:
        return _evaluated(typed, wrap)
    storage = as_storage(value)
    storage.persistent = True
    return wrap(storage, True)


def _evaluated(view: View, wrap: Wrap) -> Any:
    """The `Tensor` of a view. Re-indexing tensors, as in `t[rows]` or `t.T`, needs no plan."""
    whole = getattr(view.node, "value", None)
    if isinstance(whole, TensorBase) and view.axes == tuple(range(view.ndim)):
        return whole
    storage = _reindexed(view)
    return evaluate([view], {}, wrap)[0] if storage is None else wrap(storage, False)


def _reindexed(view: View) -> Storage | None:
    """The storage of a view that only moves the entries of a tensor, or else None."""
    node = view.node
    is_plain = view.axes == tuple(range(len(view.axes)))
    if not is_plain and view.size != math.prod(node.shape):
        return None
    if None in view.axes and isinstance(node, Input) and view.size > _SMALL:
        return None  # a kernel is quicker to add an axis to all of a tensor
    if not _only_moves(node, _MOST_MOVES):
        return None
    storage = _moved(node)
    if is_plain:
        return storage
    if type(storage) is not Storage:
        return None
    storage = transposed(storage, [axis for axis in view.axes if axis is not None])
    return rearrange(Reshape(view.shape), [storage]) if None in view.axes else storage


def _only_moves(node: Node, steps: int) -> bool:
    """Whether the node is a tensor after at most so many rearrangements, whose keys are so too."""
    if isinstance(node, Input):
        return isinstance(node.value, TensorBase | Storage)
    if not steps or not isinstance(node, Rearranged) or isinstance(node.action, Concat):
        return False
    source, *keys = node.operands
    return _only_moves(source, steps - 1) and all(
        isinstance(key, Input) or _only_moves(key, steps - 1) for key in keys
    )


def _moved(node: Node) -> Storage:
    if isinstance(node, Rearranged):
        return rearrange_within(UNLIMITED, node.action, list(map(_moved, node.operands)))
    assert isinstance(node, Input)
    return read_input(node)
