"""One pass of a steady loop, in the form in which a back end may repeat it without the driver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from galley_mlir.ir.properties.traits import Traits
from galley_mlir.ir.rearrangements import Action
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True, slots=True)
class Run:
    """Runs a prepared plan on `inputs`, and adds its `outputs` to the loop's tensors."""

    prepared: Any
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()
    """The inputs that leave the loop's tensors before the plan runs, so that it alone has them."""
    expects: tuple[tuple[str, Traits, bool], ...] = ()
    """For each input that changes: the traits for which the plan holds, and whether those are
    measured. Otherwise they are its `blind_traits`."""


@dataclass(frozen=True, slots=True)
class Reindex:
    """A rearrangement whose keys, if any, are scalars. One out of range stops the back end."""

    name: str
    action: Action
    inputs: tuple[str, ...]
    frees: tuple[str, ...] = ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.name,)


@dataclass(frozen=True, slots=True)
class Test:
    """Holds if a boolean scalar, or the number of entries that a tensor stores, is in a range."""

    __test__ = False  # for pytest, which collects by name

    name: str
    low: int
    high: int
    frees: tuple[str, ...] = ()
    """The tensors that are dead once it has held."""

    def holds(self, tensor: Storage) -> bool:
        found = tensor.stored if tensor.shape else tensor.fetched().values.item(0)
        return self.low <= found <= self.high


@dataclass(frozen=True, slots=True, eq=False)
class Round:
    """The steps of a pass in order. The driver offers the same object for as long as it fits."""

    steps: tuple[Run | Reindex | Test, ...]
    carries: tuple[tuple[str, str], ...]
    """Pairs of a value's name at the end of a pass and at the start of the next. They are moved
    at once. One value may go to several names, and may be an invariant or a carried one."""
    spent: tuple[str, ...] = ()
    """The names that the pass defined and that leave the tensors with that move."""
