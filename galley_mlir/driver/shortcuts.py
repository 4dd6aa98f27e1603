"""The short way through a repeated call, for inputs whose traits have been seen before.

Traits fix shapes, dtypes and all else that binding and planning look at. So a call that finds its
shortcut does little more than launch kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from galley_mlir.arrays.tensor import Tensor
from galley_mlir.driver.executable import Executable
from galley_mlir.runtime.memory import UNLIMITED
from galley_mlir.runtime.traits import traits_of
from galley_mlir.storage.storage import Storage

Shortcut: TypeAlias = Callable[[list[Storage]], Any]
"""Takes the inputs in the order of the program's names, and gives what `run` returns."""


def signature_of(storage: Storage) -> Any:
    """None for a tensor that is held elsewhere, whose buffers must not be read."""
    return traits_of(storage) if type(storage) is Storage else None


def single_kernel(
    executable: Executable, storages: Mapping[str, Storage], otherwise: Shortcut
) -> Shortcut | None:
    """For a program that is one kernel, whose plan rests on the inputs' traits alone."""
    found = executable.only_launch(storages)
    if found is None:
        return None
    run, sources = found
    names = list(storages)
    places = [names.index(source) for source in sources]
    is_in_order, wrap = places == list(range(len(names))), Tensor._wrap

    def launch(inputs: list[Storage]) -> Any:
        try:
            return wrap(run(inputs if is_in_order else [inputs[x] for x in places], UNLIMITED))
        except MemoryError:
            pass  # the full way slices the query, or says what does not fit
        return otherwise(inputs)

    return launch
