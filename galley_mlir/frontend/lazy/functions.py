"""The table from each supported NumPy function to our own, which builds its graph."""

from __future__ import annotations

import inspect
import itertools
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy import (
    contractions,
    creation,
    indexing,
    masks,
    reductions,
    shapes,
    solves,
)
from galley_mlir.frontend.lazy import elementwise as each
from galley_mlir.frontend.lazy.einsum import einsum
from galley_mlir.frontend.lazy.graph import View
from galley_mlir.frontend.lazy.operands import as_dtype, as_view
from galley_mlir.frontend.lazy.padding import pad
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.frontend.lazy.verbs import groups, quantiles, scans, searching, sorts
from galley_mlir.ir import operators as ops
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import OPERATORS

Implementation = Callable[..., Any]

_NEUTRAL_KEYWORDS: dict[str, tuple[Any, ...]] = {
    "out": (None,),
    "where": (True,),
    "subok": (True, False),
    "device": (None, "cpu"),
    "order": ("K", "C"),
}
"""NumPy's keywords, with the values for which they can be ignored."""

WAY_OUT = "compute the arguments and convert them with .to_scipy() or .to_numpy()"


def _array_equal(a: Any, b: Any, equal_nan: bool = False) -> View:
    if as_view(a).shape != as_view(b).shape:
        return as_view(False)
    same = each.equal(a, b)
    if equal_nan:
        same = each.logical(ops.OR, same, each.logical(ops.AND, each.isnan(a), each.isnan(b)))
    return reductions.all(same)


def _setitem(x: Any, key: Any, value: Any) -> None:
    raise UnsupportedError("these arrays cannot be changed; build a new one with np.where")


def _named(module: Any, names: str, owner: Any = np) -> dict[Any, Implementation]:
    """Map the function of each name in `owner` to that of the same name in `module`."""
    return {getattr(owner, name): getattr(module, name) for name in names.split()}


NEWER: dict[str, Implementation] = {
    "unstack": indexing.unstack,
    "matvec": contractions.matvec,
    "vecmat": contractions.vecmat,
    "cumulative_sum": scans.cumulative_sum,
    "cumulative_prod": scans.cumulative_prod,
}
"""Functions that NumPy added after 2.0. Where it lacks one, ours is also its key below."""

_NUMPY_FIRST: dict[Any, Implementation] = {
    **_named(scans, "cumsum cumprod nancumsum nancumprod"),
    **{getattr(np, name, own): own for name, own in NEWER.items() if "cumulative" in name},
    **_named(sorts, "sort argsort partition argpartition"),
    **_named(quantiles, "median quantile percentile nanmedian nanquantile nanpercentile"),
    **_named(searching, "searchsorted digitize isin"),
    **_named(groups, "unique unique_values unique_counts unique_inverse unique_all"),
    **_named(groups, "bincount histogram"),
    **_named(reductions, "nanvar nanstd nanargmax nanargmin"),
    **_named(indexing, "take_along_axis ix_"),
    **_named(masks, "nonzero flatnonzero argwhere compress extract"),
    **_named(solves, "solve inv lstsq", np.linalg),
    np.pad: pad,
}
"""The functions for whose every call `prefers_numpy` holds."""

FUNCTIONS: dict[Any, Implementation] = {
    **_NUMPY_FIRST,
    **{getattr(np, name): own for name, own in each.UFUNCS.items() if hasattr(np, name)},
    **_named(each, "astype clip round isclose nan_to_num result_type"),
    **_named(reductions, "sum prod max min any all count_nonzero ptp mean average var std"),
    **_named(reductions, "argmin argmax nansum nanprod nanmean nanmax nanmin"),
    **_named(reductions, "norm vector_norm matrix_norm", np.linalg),
    **_named(contractions, "tensordot inner outer vdot vecdot trace"),
    **_named(solves, "matmul dot"),
    **_named(solves, "matmul", np.linalg),
    **_named(contractions, "outer multi_dot matrix_power vecdot tensordot", np.linalg),
    **_named(shapes, "transpose swapaxes matrix_transpose moveaxis expand_dims squeeze reshape"),
    **_named(shapes, "ravel broadcast_to broadcast_arrays concat stack vstack hstack"),
    **_named(shapes, "column_stack tile kron"),
    **_named(indexing, "take diagonal diag flip roll repeat diff"),
    **_named(creation, "asarray full full_like eye arange linspace meshgrid tril triu"),
    **{getattr(np, name, own): own for name, own in NEWER.items()},
    operator.getitem: indexing.getitem,
    operator.setitem: _setitem,
    np.einsum: einsum,
    np.where: masks.where,
    np.amax: reductions.max,
    np.amin: reductions.min,
    np.around: each.round,
    np.radians: each.UFUNCS["deg2rad"],
    np.degrees: each.UFUNCS["rad2deg"],
    np.real: partial(each.apply, ops.REAL),
    np.imag: partial(each.apply, ops.IMAG),
    np.isposinf: lambda x: each.equal(x, np.inf),
    np.isneginf: lambda x: each.equal(x, -np.inf),
    np.allclose: lambda *args, **options: reductions.all(each.isclose(*args, **options)),
    np.array_equal: _array_equal,
    np.copy: creation.asarray,
    np.atleast_1d: partial(shapes.with_rank, ndim=1),
    np.atleast_2d: partial(shapes.with_rank, ndim=2),
    np.zeros: partial(creation.filled, 0),
    np.empty: partial(creation.filled, 0),
    np.ones: partial(creation.filled, 1),
    np.zeros_like: partial(creation.filled_like, 0),
    np.empty_like: partial(creation.filled_like, 0),
    np.ones_like: partial(creation.filled_like, 1),
    np.linalg.matrix_transpose: shapes.matrix_transpose,
    np.linalg.diagonal: partial(indexing.diagonal, axis1=-2, axis2=-1),
    np.linalg.trace: partial(contractions.trace, axis1=-2, axis2=-1),
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x, axis=None: x.size if axis is None else x.shape[axis],
    np.can_cast: lambda x, to, casting="safe": np.can_cast(each.result_type(x), to, casting),
    np.iscomplexobj: lambda x: x.dtype.kind == "c",
    np.isrealobj: lambda x: x.dtype.kind != "c",
}

_LOGICAL: dict[Any, Operator] = {
    np.logical_and: ops.AND,
    np.logical_or: ops.OR,
    np.logical_xor: ops.XOR,
}
_AGGREGATES = {op.function: op for op in OPERATORS.values() if op.associative} | _LOGICAL
_AGGREGATING: dict[str, Implementation] = {
    "reduce": reductions.reduce,
    "accumulate": scans.accumulate,
}
"""The methods of a ufunc that need an operator with which to aggregate."""


def prefers_numpy(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether NumPy's call gives NumPy's own result on tensors that are vectors or dense.

    Programs rely on that: they may assign into such a result, or call any method of an `ndarray`.
    """
    if function is np.where:
        return len(args) == 1
    if function is np.take or function is np.diff:
        return len(args) > 3 or not {"mode", "prepend", "append"}.isdisjoint(kwargs)
    return function in _NUMPY_FIRST or function.__name__ == "accumulate"


def call(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Build the graph of NumPy's `function(*args, **kwargs)`. Lazy arrays come and go as views."""
    own = _implementation(function)
    if own is None:
        raise UnsupportedError(
            f"{_name(function)} is not supported on lazy or sparse arrays; {WAY_OUT}"
        )
    options = {key: value for key, value in kwargs.items() if not _is_neutral(key, value)}
    if options and not isinstance(function, np.ufunc):
        # Required arguments go by position, since our names for them are not NumPy's.
        named = itertools.takewhile(options.__contains__, _required_names(function)[len(args) :])
        args = [*args, *map(options.pop, list(named))]
    if "out" in options:
        raise UnsupportedError(
            f"{_name(function)} cannot write to out=; write y = y + x in place of y += x"
        )
    if isinstance(function, np.ufunc) and "dtype" in options:
        dtype = options.pop("dtype")
        if dtype is not None and as_dtype(dtype) != ops.BOOL:
            args = [each.astype(arg, dtype) for arg in args]
    try:
        return own(*args, **options)
    except TypeError:
        try:
            inspect.signature(own).bind(*args, **options)
        except TypeError as error:
            raise UnsupportedError(
                f"{_name(function)} on lazy or sparse arrays: {error}; mend the call, or {WAY_OUT}"
            ) from None
        raise


@cache
def _required_names(function: Any) -> tuple[str, ...]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(x.name for x in parameters if x.default is x.empty and x.kind < x.VAR_POSITIONAL)


def _implementation(function: Any) -> Implementation | None:
    if function in FUNCTIONS:
        return FUNCTIONS[function]
    if function is getattr(sys.modules.get("scipy.special"), "expit", None):
        return each.UFUNCS["expit"]
    ufunc = getattr(function, "__self__", None)
    if not isinstance(ufunc, np.ufunc):
        return None
    if function.__name__ in _AGGREGATING and ufunc in _AGGREGATES:
        return partial(_aggregate, _AGGREGATING[function.__name__], ufunc)
    if function.__name__ == "outer" and ufunc in FUNCTIONS:
        return lambda a, b: _outer(FUNCTIONS[ufunc], as_view(a), as_view(b))
    return None


def _aggregate(method: Implementation, ufunc: Any, x: Any, axis: Any = 0, **options: Any) -> View:
    given = {key: value for key, value in options.items() if value is not None}
    truth = {"dtype": ops.BOOL} if ufunc in _LOGICAL else {}
    return method(_AGGREGATES[ufunc], x, axis, **given | truth)


def _outer(function: Implementation, left: View, right: View) -> View:
    return function(left.arranged([*range(left.ndim), *[None] * right.ndim]), right)


def _is_neutral(keyword: str, value: Any) -> bool:
    plain = value is None or isinstance(value, bool | str)
    return plain and value in _NEUTRAL_KEYWORDS.get(keyword, ())


def _name(function: Any) -> str:
    if isinstance(ufunc := getattr(function, "__self__", None), np.ufunc):
        return f"{_name(ufunc)}.{function.__name__}"
    module = getattr(function, "__module__", None)
    return f"{module}.{function.__name__}" if module else function.__name__
