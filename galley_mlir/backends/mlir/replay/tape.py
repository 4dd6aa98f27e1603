"""A recorded tape with what it takes and gives, and the play of it."""

from __future__ import annotations

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.mlir.replay.values import Buffer, Value
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.launch import workspaces
from galley_mlir.runtime.launch.frames import address, operand_words
from galley_mlir.runtime.launch.updates import is_unshared
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.tapes.player import Arena, Play, give_back, take_arena
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

Derive = Callable[[Storage, Budget], tuple[bytes, object]]
"""Gives the words of an input's other layout or lookup table, and what keeps those alive."""

_WORD = struct.Struct("q").pack


class TapeExit(NamedTuple):
    """A place at which a play may stop."""

    place: Any
    """Where Python goes on."""
    made: tuple[tuple[str, Value], ...]
    """The tape's own tensors that are alive there."""
    dropped: tuple[str, ...]
    """The inputs that are not."""


@dataclass(slots=True, eq=False)
class Tape:
    """The arguments of a play are the identities of the `dense` inputs' arrays and of its new
    `arrays`, the addresses of the workspaces, and then the words of the `others`."""

    function: Play
    code: bytes
    size: int
    """The bytes of its arena."""
    dense: tuple[str, ...]
    arrays: tuple[Buffer, ...]
    layouts: tuple[workspaces.Layout, ...]
    others: tuple[tuple[str, Derive | None], ...]
    facts: tuple[Conditions, ...]
    """What must hold of the inputs before a play."""
    exits: tuple[TapeExit, ...]
    constants: tuple[Storage, ...]
    """The tensors whose addresses are written into the code."""
    swaps: bool = False
    """Whether its arrays change places as a loop goes round."""
    loaded: tuple[str, ...] = ()
    """The sparse inputs that a loop copies into its arena, and so must have room for."""
    counter: int = 0
    """In a loop, the word that counts the passes."""
    misses: int = 0
    """How many plays in a row a guard has cut short."""
    pack: Callable[..., bytes] = field(init=False)

    def __post_init__(self) -> None:
        addresses = sum(len(layout.needs) for layout in self.layouts)
        self.pack = struct.Struct(f"{1 + len(self.dense) + len(self.arrays) + addresses}Q").pack

    @property
    def nbytes(self) -> int:
        return self.size + sum(x.nbytes for x in self.arrays) + sum(x.nbytes for x in self.layouts)

    def holds(self, tensors: Mapping[str, Storage]) -> bool:
        return all(conditions.facts_hold(tensors) for conditions in self.facts)

    def play(self, tensors: dict[str, Storage], budget: Budget, most: int = 1) -> tuple[Any, int]:
        """Bring `tensors` to an exit. It gives that one's place, and a loop's number of passes."""
        arrays = [
            np.empty(x.count, x.dtype) if x.seed is None else _taken([tensors[x.seed]])
            for x in self.arrays
        ]
        words = [id(tensors[name].values) for name in self.dense]
        words += map(id, arrays)
        taken = []
        for layout in self.layouts:
            taken.append((layout, workspace := workspaces.take(layout)))
            words += workspace.addresses
        arguments, alive = self.pack(most, *words), []
        for name, derive in self.others:
            tensor = tensors[name]
            if derive is None:
                arguments += (tensor.words or operand_words(tensor)) + _WORD(len(tensor.values))
            else:
                alive.append(found := derive(tensor, budget))
                arguments += found[0]
        arena = take_arena(self.size)
        place, made, dropped = self.exits[self.function(self.code, arguments, arena.address)]
        for name in dropped:
            tensors.pop(name, None)
        if self.swaps:
            arrays = self._as_swapped(arrays, arena)
        earlier = None
        for name, value in made:  # the names of one value are next to each other
            if value is not earlier:
                tensor, earlier = value.stored(arena, arrays), value
                if budget.tallies:
                    budget.hold(tensor)
            tensors[name] = tensor
        passes = arena.words[self.counter]
        give_back(arena)
        for layout, workspace in taken:
            workspaces.give_back(layout, workspace)
        COUNTERS.tapes_played += 1
        return place, passes

    def _as_swapped(self, arrays: list[Array], arena: Arena) -> list[Array]:
        by_address = {address(array): array for array in arrays}
        return [by_address[arena.words[buffer.word]] for buffer in self.arrays]


def _taken(tensor: list[Storage]) -> Array:
    return tensor[0].values if is_unshared(tensor, 0) else tensor[0].values.copy()
