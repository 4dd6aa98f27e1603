"""Takes the arguments of a traced function apart into arrays and a signature, and rebuilds them."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy import LazyBase
from galley_mlir.frontend.lazy.refusals import UnsupportedError
from galley_mlir.storage.ingest import TensorBase

_ARRAY_TYPES: set[type] = {np.ndarray}
"""The types that have proved to be arrays, so that the next call need not ask again."""


class LazyArgumentError(Exception):
    """An argument is lazy already, so the call is part of a larger graph."""


def signature(values: Sequence[Any], arrays: list[Any], with_floats: bool) -> tuple[Hashable, ...]:
    """The key of a call's trace: all that it may depend on. The arrays are appended to `arrays`.

    `with_floats` counts Python's floats and complex numbers among the arrays.
    """
    key: list[Any] = []
    for value in values:
        kind = type(value)
        if isinstance(value, TensorBase):
            key.append((value._storage.shape, value._storage.dtype))
            arrays.append(value)
        elif kind in _ARRAY_TYPES or _is_array(value):
            key.append((value.shape, value.dtype))
            arrays.append(value)
        elif kind is float or kind is complex:
            key.append(kind if with_floats else (kind, repr(value)))
            if with_floats:
                arrays.append(value)
        elif (items := items_of(value)) is not None:
            names = tuple(value) if isinstance(value, dict) else None
            key.append((kind, names, signature(items, arrays, with_floats)))
        else:
            key.append((kind, _constant(value)))
    return tuple(key)


def replaced(value: Any, replace: Callable[[Any], Any]) -> Any:
    """The same nest of tuples, lists, dicts and dataclasses, with each leaf replaced."""
    items = items_of(value)
    if items is None:
        return replace(value)
    new = [replaced(item, replace) for item in items]
    if isinstance(value, dict):
        return dict(zip(value, new, strict=True))
    if isinstance(value, list | tuple):
        return value._make(new) if hasattr(value, "_make") else type(value)(new)
    rebuilt = object.__new__(type(value))
    for field, item in zip(dataclasses.fields(value), new, strict=True):
        object.__setattr__(rebuilt, field.name, item)
    return rebuilt


def is_traced(value: Any, with_floats: bool) -> bool:
    """Whether `signature` counts this leaf among the arrays."""
    if type(value) in (float, complex):
        return with_floats
    return not isinstance(value, LazyBase) and _is_array(value)


def _is_array(value: Any) -> bool:
    if isinstance(value, LazyBase):
        raise LazyArgumentError
    if not isinstance(getattr(value, "dtype", None), np.dtype) or not hasattr(value, "shape"):
        return False
    _ARRAY_TYPES.add(type(value))
    return True


def items_of(value: Any) -> Sequence[Any] | None:
    """The items of a tuple, list, dict or dataclass, or None for any other value."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return None if hasattr(value, "dtype") else list(value.values())  # SciPy's DOK is a dict
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None


def _constant(value: Any) -> Hashable:
    """The key of an argument that is no array. One that could change unseen is refused."""
    if isinstance(value, slice):
        return (value.start, value.stop, value.step)
    is_fixed = value is None or value is Ellipsis or isinstance(value, enum.Enum | ModuleType)
    if is_fixed or callable(value) or type(value).__hash__ not in (None, object.__hash__):
        return value
    raise UnsupportedError(
        f"jit cannot tell when an argument of type {type(value).__name__} changes; pass arrays, "
        "numbers and strings, or tuples, lists, dicts and dataclasses of them"
    )
