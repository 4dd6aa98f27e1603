"""Takes nests of tuples, lists, dicts and dataclasses apart into their arrays and numbers.

A *structure* is the same nest with the number of each such *leaf* in its place.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from galley_mlir.arrays.arguments import items_of, replaced
from galley_mlir.errors import ProgramError
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS


class StructureError(ProgramError):
    """Its arguments are a path, and what was expected and what was found there, in words."""


def leaves_of(nest: Any, name: str) -> tuple[dict[str, Any], Any]:
    """The leaves by their paths, such as `name[0]`, and the structure."""
    numbers = itertools.count()
    structure = replaced(nest, lambda x: next(numbers) if _is_leaf(x) else x)
    return dict(matched(structure, nest, name)), structure


def put_together(structure: Any, leaves: Sequence[Any]) -> Any:
    return replaced(structure, lambda x: leaves[x] if type(x) is int else x)


def leaves_like(structure: Any, nest: Any, name: str) -> list[tuple[str, Any]]:
    """The leaves of a nest that must have this structure, with their paths. A leaf may be None."""
    try:
        return list(matched(structure, nest, name, may_lack=True))
    except StructureError as error:
        raise ProgramError("{} must be {}, not {}".format(*error.args)) from None


def matched(
    structure: Any, nest: Any, path: str, may_lack: bool = False
) -> Iterator[tuple[str, Any]]:
    parts, found = _parts(structure), _parts(nest)
    if parts is None:
        if type(structure) is int and (_is_leaf(nest) or (may_lack and nest is None)):
            yield path, nest
            return
        if type(structure) is type(nest) and (structure is nest or structure == nest):
            return
    elif found is not None and parts.keys() == found.keys():
        for step, part in parts.items():
            yield from matched(part, found[step], path + step, may_lack)
        return
    raise StructureError(path, _described(structure), _described(nest))


def _is_leaf(value: Any) -> bool:
    is_array = isinstance(getattr(value, "dtype", None), np.dtype) and hasattr(value, "shape")
    return is_array or type(value) in PYTHON_SCALARS


def _parts(value: Any) -> Mapping[str, Any] | None:
    """The items of a tuple, list, dict or dataclass, by what is written to reach each."""
    if (items := items_of(value)) is None:
        return None
    if isinstance(value, list | tuple | dict):
        steps = [f"[{key!r}]" for key in (value if isinstance(value, dict) else range(len(items)))]
    else:
        steps = [f".{field.name}" for field in dataclasses.fields(value)]
    return dict(zip(steps, items, strict=True))


def _described(value: Any) -> str:
    if _is_leaf(value):
        return "an array or a number"
    if isinstance(value, dict):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)}"
    return f"a {type(value).__name__}" if _parts(value) else repr(value)
