"""Takes a loop's state apart into the values that it carries, and puts it together again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from galley_mlir.arrays.leaves import StructureError, leaves_of, matched, put_together
from galley_mlir.errors import ConvergenceError, ProgramError
from galley_mlir.frontend.lazy.graph import StateLayout
from galley_mlir.frontend.lazy.lowering import state_label
from galley_mlir.ir.rearrangements import Reshape
from galley_mlir.storage.rearrange import rearrange
from galley_mlir.storage.storage import Storage


def taken_apart(state: Any) -> tuple[dict[str, Any], StateLayout]:
    """The arrays and numbers of a state by their paths, such as `state[0]`, and where they go."""
    values, structure = leaves_of(state, "state")
    shapes = tuple(tuple(getattr(x, "shape", ())) for x in values.values())
    return values, StateLayout(structure, shapes)


def values_like(structure: Any, state: Any) -> list[Any]:
    """The arrays and numbers of a state, which must have this structure."""
    try:
        return [value for _, value in matched(structure, state, "state")]
    except StructureError as error:
        path, before, after = error.args
        raise ProgramError(
            f"{path} is {before} before a pass but {after} after it; return the state with the "
            "structure that it was given, and change only arrays and numbers"
        ) from None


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
