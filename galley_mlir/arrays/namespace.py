"""The Array API namespace that `__array_namespace__` returns.

NumPy 2 has the standard's names, so each function here dispatches as NumPy's of that name does.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy.functions import FUNCTIONS, NEWER, WAY_OUT
from galley_mlir.frontend.lazy.operands import broadcast_shapes
from galley_mlir.storage.values import ZEROS

Call = Callable[[Any, Sequence[Any], Mapping[str, Any]], Any]

VERSIONS = ("2021.12", "2022.12", "2023.12", "2024.12")
_DTYPES = {dtype.name: dtype for dtype in ZEROS}


class _Namespace(ModuleType):
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{name} is not supported on lazy or sparse arrays; {WAY_OUT}")


class _Info:
    """What the standard's `__array_namespace_info__` returns."""

    def capabilities(self) -> dict[str, Any]:
        return {"boolean indexing": True, "data-dependent shapes": True, "max dimensions": None}

    def default_device(self) -> str:
        return "cpu"

    def devices(self) -> list[str]:
        return ["cpu"]

    def default_dtypes(self, *, device: Any = None) -> dict[str, Any]:
        kinds = ("real floating", "complex floating", "integral", "indexing")
        return dict(zip(kinds, map(np.dtype, ("f8", "c16", "i8", "i8")), strict=True))

    def dtypes(self, *, device: Any = None, kind: Any = None) -> dict[str, Any]:
        return {name: d for name, d in _DTYPES.items() if kind is None or np.isdtype(d, kind)}


def make_namespace(call: Call) -> ModuleType:
    """A module of the standard's functions, each of which hands NumPy's function to `call`."""
    namespace = _functions_of(np, "galley_mlir.array_api", call)
    vars(namespace).update(
        _DTYPES,
        **{name: _forwarding(getattr(np, name, own), name, call) for name, own in NEWER.items()},
        **{name: getattr(np, name) for name in ("e", "pi", "inf", "nan", "newaxis", "isdtype")},
        linalg=_functions_of(np.linalg, "galley_mlir.array_api.linalg", call),
        finfo=lambda of: np.finfo(_dtype_of(of)),
        iinfo=lambda of: np.iinfo(_dtype_of(of)),
        broadcast_shapes=broadcast_shapes,
        __array_api_version__=VERSIONS[-1],
        __array_namespace_info__=_Info,
    )
    return namespace


def _dtype_of(value: Any) -> Any:
    return value if isinstance(value, type) else getattr(value, "dtype", value)


def _functions_of(module: ModuleType, name: str, call: Call) -> ModuleType:
    namespace = _Namespace(name)
    supported = set(map(id, FUNCTIONS))
    for attribute, function in list(vars(module).items()):
        if id(function) in supported and not attribute.startswith("_"):
            setattr(namespace, attribute, _forwarding(function, attribute, call))
    return namespace


def _forwarding(function: Any, name: str, call: Call) -> Callable[..., Any]:
    def forward(*args: Any, **kwargs: Any) -> Any:
        return call(function, args, kwargs)

    forward.__name__ = forward.__qualname__ = name
    forward.__doc__ = f"As `numpy.{name}`."
    return forward
