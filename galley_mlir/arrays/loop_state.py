"""Takes a loop's state apart into the values that it carries, and puts it together again."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from galley_mlir.arrays.arguments import replaced
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.frontend.lazy.graph import StateLayout
from galley_mlir.frontend.lazy.lowering import state_label
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS
from galley_mlir.ir.rearrangements import Reshape
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage


def taken_apart(state: Any) -> tuple[dict[str, Any], StateLayout]:
    """The arrays and numbers of a state by their paths, such as `state[0]`, and where they go."""
    shapes: list[tuple[int, ...]] = []

    def slot(value: Any) -> Any:
        if not _is_carried(value):
            return value
        shapes.append(tuple(getattr(value, "shape", ())))
        return len(shapes) - 1

    layout = StateLayout(replaced(state, slot), tuple(shapes))
    return dict(values_like(layout.structure, state)), layout


def put_together(structure: Any, values: Sequence[Any]) -> Any:
    return replaced(structure, lambda x: values[x] if type(x) is int else x)


def values_like(structure: Any, state: Any, path: str = "state") -> Iterator[tuple[str, Any]]:
    """The arrays and numbers of a state, which must have this structure, each with its path."""
    parts, found = _parts(structure), _parts(state)
    if parts is None:
        if type(structure) is int and _is_carried(state):
            yield path, state
            return
        if type(structure) is type(state) and (structure is state or structure == state):
            return
    elif found is not None and parts.keys() == found.keys():
        for step, part in parts.items():
            yield from values_like(part, found[step], path + step)
        return
    raise ProgramError(
        f"{path} is {_described(structure)} before a pass but {_described(state)} after it; "
        "return the state with the structure that it was given, and change only arrays and numbers"
    )


def present_state(
    error: ConvergenceError, wrap: Callable[[Storage, bool], Any], layouts: Sequence[StateLayout]
) -> None:
    """Turn the storages that the driver left in an error into `Tensor`s.

    They are put in the structure of the user's state, if the loop is one of those with `layouts`.
    """
    state = error.state
    if isinstance(state, Storage):
        error.state = wrap(state, False)
    if not isinstance(state, dict) or not all(isinstance(x, Storage) for x in state.values()):
        return
    error.state = {name: wrap(x, False) for name, x in state.items()}
    for number, (structure, shapes) in enumerate(layouts):
        labels = [state_label(number, k) for k in range(len(shapes))]
        if state.keys() == set(labels):
            values = (_reshaped(state[x], shape) for x, shape in zip(labels, shapes, strict=True))
            error.state = put_together(structure, [wrap(x, False) for x in values])


def _reshaped(storage: Storage, shape: tuple[int, ...]) -> Storage:
    return storage if storage.shape == shape else rearrange(Reshape(shape), [storage])


def _is_carried(value: Any) -> bool:
    is_array = isinstance(getattr(value, "dtype", None), np.dtype) and hasattr(value, "shape")
    return is_array or type(value) in PYTHON_SCALARS


def _parts(value: Any) -> Mapping[str, Any] | None:
    """The items of a tuple, list, dict or dataclass, by what is written to reach each."""
    if isinstance(value, list | tuple):
        return {f"[{k}]": item for k, item in enumerate(value)}
    if isinstance(value, dict):
        return {f"[{key!r}]": item for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f".{x.name}": getattr(value, x.name) for x in dataclasses.fields(value)}
    return None


def _described(value: Any) -> str:
    if isinstance(value, dict):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)}"
    if _is_carried(value):
        return "an array or a number"
    return f"a {type(value).__name__}" if _parts(value) else repr(value)
