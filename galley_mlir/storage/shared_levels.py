"""`SharedLevels`: what the tensors that have one sparse pattern know of it together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.storage.levels import Level
from galley_mlir.storage.values import Array

LEAST_ENTRIES = 2**12
"""A pattern of fewer entries is not worth kernels of its own."""

Twins: TypeAlias = tuple[tuple[str, str], ...]
"""Each of some tensors that have the same levels as another, with the one that stands for them."""


class SharedLevels:
    """Stands for equal levels in one format, so that a position means the same in all who hold it.

    If they are those of a `Tensor`, they `last`, and so the order of the entries in each other
    layout is worked out once. A result with that pattern is then converted by moving its values.
    """

    __slots__ = ("last", "orders")

    move: ClassVar[Callable[[Array, Array], Array]] = np.take
    """Gives values in such an order. The runtime puts a faster function in its place."""

    def __init__(self) -> None:
        self.last = False
        self.orders: dict[Format, tuple[tuple[Level, ...], Array]] = {}
        """The levels in another format, and the old position of each entry."""


def can_share(format: Format, stored: int) -> bool:
    return len(format.levels) > 1 and format.levels[-1] != DENSE and stored >= LEAST_ENTRIES


def twins_among(names: Iterable[str], tensors: Mapping[str, Any]) -> Twins:
    """The twins among these tensors. One that lasts stands for the others, since more is known."""
    groups: dict[SharedLevels, list[str]] = {}
    for name in names:
        if (shared := tensors[name].shared) is not None:
            groups.setdefault(shared, []).append(name)
    found: list[tuple[str, str]] = []
    for group in groups.values():
        if len(group) > 1:
            leader = max(group, key=lambda name: tensors[name].persistent)
            found += [(name, leader) for name in group]
    return tuple(found)
