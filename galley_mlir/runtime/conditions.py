"""What tensors must be like for a plan to hold: their traits, and the facts that it asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galley_mlir.ir.precision import MOST_NARROW_TERMS
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import Traits, coarsen
from galley_mlir.stats.keys import KeySpread, crowding, measure_spread
from galley_mlir.storage.storage import Storage

_LEAST_KEYS = 2**11


@dataclass(slots=True)
class Conditions:
    """What tensors must be like for a plan to be right for them.

    Traits are part of the key under which the plan is kept. The rest are *facts*, which may cost a
    scan, so they are noted only when the optimizer asks for them, and tested before each reuse.
    """

    traits: Mapping[str, Traits]
    bounds: dict[str, Bounds] = field(default_factory=dict)
    short_rows: dict[str, bool] = field(default_factory=dict)
    crowdings: dict[str, float] = field(default_factory=dict)
    has_facts: bool = False

    def ask_bounds(self, tensors: Mapping[str, Any], name: str) -> Bounds:
        """The coarse bounds of a tensor's values, on which the plan relies from now on."""
        self.has_facts = True
        return self.bounds.setdefault(name, coarse_bounds(tensors[name]))

    def ask_short_rows(self, tensors: Mapping[str, Any], name: str) -> bool:
        """Whether a matrix has only short rows, on which the plan relies from now on."""
        self.has_facts = True
        return self.short_rows.setdefault(name, _has_short_rows(tensors[name]))

    def ask_spread(self, tensors: Mapping[str, Storage], name: str) -> KeySpread:
        """How a tensor's keys are spread. Far more or fewer groups call for another plan."""
        if tensors[name].stored >= _LEAST_KEYS:
            self.has_facts = True
            self.crowdings[name] = crowding(tensors[name])
        return measure_spread(tensors[name])

    def facts_hold(self, tensors: Mapping[str, Storage]) -> bool:
        for name, bounds in self.bounds.items():
            if coarse_bounds(tensors[name]) != bounds:
                return False
        for name, answer in self.short_rows.items():
            if _has_short_rows(tensors[name]) != answer:
                return False
        for name, share in self.crowdings.items():
            if not share / 2 <= crowding(tensors[name]) <= share * 2:
                return False
        return True


def _has_short_rows(matrix: object) -> bool:
    """Whether a float32 sum can add up the entries under any node of the first level."""
    positions = matrix.levels[1].positions if isinstance(matrix, Storage) else None
    return positions is not None and bool(np.diff(positions).max(initial=0) <= MOST_NARROW_TERMS)


def coarse_bounds(tensor: Any) -> Bounds:
    """Bounds of the tensor's values, widened so that many tensors share them."""
    if tensor.coarse_bounds is None:
        tensor.coarse_bounds = coarsen(tensor.bounds, tensor.dtype)
    return tensor.coarse_bounds
