"""The operators, methods and NumPy protocols that `Tensor` and `LazyArray` share.

Each one hands NumPy's function of the same meaning to `dispatch`.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from galley_mlir.arrays.dispatch import call, call_numpy_first, operate
from galley_mlir.arrays.namespace import VERSIONS
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.functions import prefers_numpy

_SCIPY_OPERATORS = frozenset(
    f"__{name}__" for name in ("mul", "matmul", "truediv", "eq", "ne", "lt", "le", "gt", "ge")
)
_ELSEWHERE = {
    **dict.fromkeys(("toarray", "todense", "A", "A1", "tolist"), "{computed}.to_numpy()"),
    **dict.fromkeys(("tocsr", "tocsc", "tocoo", "indices", "indptr"), "{computed}.to_scipy()"),
    **dict.fromkeys(("data", "coords"), "{computed}.to_coords()"),
    **{name: f"{{computed}}.{name}()" for name in ("to_numpy", "to_scipy", "to_coords")},
    **dict.fromkeys(("nnz", "getnnz", "count_nonzero"), "np.count_nonzero(x)"),
    "sort": "np.sort(x)",
    "multiply": "x * y",
    "power": "x ** n",
    "maximum": "np.maximum(x, y)",
    "minimum": "np.minimum(x, y)",
    "compute": "gm.compute(x)",
}
"""What to write for an attribute that SciPy's, pydata/sparse's or Dask's arrays have."""


def _operator(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self, *other: operate(ufunc, (self, *other), self._wrap)


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The two methods of a binary operator, such as `__add__` and `__radd__`."""
    return _operator(ufunc), lambda self, other: operate(ufunc, (other, self), self._wrap)


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: ArrayMethods, *args: Any, **kwargs: Any) -> Any:
        return call(function, (self, *args), kwargs, self._wrap)

    method.__name__ = method.__qualname__ = function.__name__
    method.__doc__ = f"As `numpy.{function.__name__}`."
    return method


class ArrayMethods:
    """A subclass supplies the attributes that are declared here."""

    __slots__ = ()
    __array_priority__ = 100.0
    device = "cpu"  # the Array API asks for it

    shape: Any
    item: Callable[[], Any]
    _wrap: ClassVar[Any]
    """`Tensor._wrap`, for results that are computed at once."""
    _namespace: ClassVar[ModuleType]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries, stored or not."""
        return math.prod(self.shape)

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __matmul__, __rmatmul__ = _operators(np.matmul)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__ = _operators(np.remainder)
    __divmod__, __rdivmod__ = _operators(np.divmod)
    __pow__, __rpow__ = _operators(np.power)
    __lshift__, __rlshift__ = _operators(np.left_shift)
    __rshift__, __rrshift__ = _operators(np.right_shift)
    __and__, __rand__ = _operators(np.bitwise_and)
    __or__, __ror__ = _operators(np.bitwise_or)
    __xor__, __rxor__ = _operators(np.bitwise_xor)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __invert__ = _operator(np.invert)
    __hash__ = object.__hash__

    sum = _method(np.sum)
    prod = _method(np.prod)
    min = _method(np.min)
    max = _method(np.max)
    any = _method(np.any)
    all = _method(np.all)
    mean = _method(np.mean)
    var = _method(np.var)
    std = _method(np.std)
    argmin = _method(np.argmin)
    argmax = _method(np.argmax)
    cumsum = _method(np.cumsum)
    cumprod = _method(np.cumprod)
    argsort = _method(np.argsort)
    argpartition = _method(np.argpartition)
    searchsorted = _method(np.searchsorted)
    astype = _method(np.astype)
    clip = _method(np.clip)
    round = _method(np.round)
    conj = conjugate = _method(np.conjugate)
    dot = _method(np.dot)
    trace = _method(np.trace)
    diagonal = _method(np.diagonal)
    take = _method(np.take)
    nonzero = _method(np.nonzero)
    repeat = _method(np.repeat)
    squeeze = _method(np.squeeze)
    swapaxes = _method(np.swapaxes)
    ravel = flatten = _method(np.ravel)
    T = property(_method(np.transpose))
    mT = property(_method(np.matrix_transpose))
    real = property(_method(np.real))
    imag = property(_method(np.imag))

    def copy(self) -> Self:
        """The array itself, since it cannot change."""
        return self

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __bool__(self) -> bool:
        return bool(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __float__(self) -> float:
        return float(self.item())

    def __complex__(self) -> complex:
        return complex(self.item())

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else str(self)

    def __round__(self, ndigits: int | None = None) -> Any:
        return round(self.item(), ndigits)

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        """As `numpy.ndarray.reshape`."""
        extents = shape[0] if len(shape) == 1 else shape
        return call(np.reshape, (self, extents), kwargs, self._wrap)

    def transpose(self, *axes: Any) -> Any:
        """As `numpy.ndarray.transpose`."""
        order = axes[0] if len(axes) == 1 else axes or None
        return call(np.transpose, (self, order), {}, self._wrap)

    def compress(self, condition: Any, axis: int | None = None) -> Any:
        """As `numpy.ndarray.compress`."""
        return call(np.compress, (condition, self, axis), {}, self._wrap)

    def to_device(self, device: Any, /, *, stream: None = None) -> Any:
        """The array itself, for the device "cpu"."""
        return call(np.asarray, (self,), {"device": device}, self._wrap)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            kind = type(self).__name__
            message = f"{kind!r} object has no attribute {name!r}"
            if name in _ELSEWHERE:
                computed = "x" if kind == "Tensor" else "gm.compute(x)"
                message += f"; use {_ELSEWHERE[name].format(computed=computed)}"
            raise AttributeError(message, name=name, obj=self)

    def __getitem__(self, key: Any) -> Any:
        return call(operator.getitem, (self, key), {}, self._wrap)

    def __setitem__(self, key: Any, value: Any) -> None:
        call(operator.setitem, (self, key, value), {}, self._wrap)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("An array of no dimensions has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool((self == value).any())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.__array_function__(function, (), inputs, kwargs)

    def __array_function__(
        self, function: Any, types: Collection[type], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        route = call_numpy_first if prefers_numpy(function, args, kwargs) else call
        return route(function, args, kwargs, self._wrap)

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        if api_version is None or api_version in VERSIONS:
            return self._namespace
        raise ProgramError(f"Array API version {api_version!r} is unknown; use one of {VERSIONS}")


def scipy_callers() -> list[str]:
    """The methods of a SciPy sparse array from which the calling `__array__` was reached."""
    names = []
    frame = sys._getframe(1).f_back
    while frame is not None and frame.f_globals.get("__name__", "").startswith("scipy.sparse._"):
        names.append(frame.f_code.co_name)
        frame = frame.f_back
    return names


def scipy_stand_in(callers: Sequence[str]) -> Any:
    """What `__array__` returns so that SciPy's `A @ x` gives way to `x`, or else None.

    SciPy's operators heed none of NumPy's protocols. They convert the right operand to a dense
    array, and give way only if that turns out to be one object.
    """
    return None if _SCIPY_OPERATORS.isdisjoint(callers) else np.empty((), object)
