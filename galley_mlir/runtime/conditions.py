"""What a kept plan relies on beside its key, and the test of that before each reuse."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from galley_mlir.ir.precision import MOST_NARROW_TERMS
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_values, contains, hull
from galley_mlir.ir.properties.facts import Fact, Facts
from galley_mlir.ir.properties.traits import FULL, Traits, coarsen
from galley_mlir.stats.keys import crowding
from galley_mlir.storage.storage import Storage

_LEAST_KEYS = 2**11
_GLANCE = 64
"""About how many values are looked at first, where a few may settle a fact."""


@dataclass(slots=True)
class Conditions:
    """What tensors must be like for a plan to be the one that they would get.

    Traits are part of the key under which the plan is kept. The rest are *facts*, which may cost a
    scan, so they are noted only when the optimizer asks for them, and tested before each reuse.
    """

    traits: Mapping[str, Traits]
    values: dict[str, Fact] = field(default_factory=dict)
    short_rows: dict[str, bool] = field(default_factory=dict)
    crowdings: dict[str, float] = field(default_factory=dict)

    @property
    def has_facts(self) -> bool:
        return bool(self.values or self.short_rows or self.crowdings)

    @property
    def subjects(self) -> set[str]:
        """The names of the tensors that the facts are about."""
        return {*self.values, *self.short_rows, *self.crowdings}

    def phrases(self) -> Iterator[str]:
        """A phrase for each fact."""
        for name, fact in self.values.items():
            yield f"{name} {fact}"
        for name, is_short in self.short_rows.items():
            yield f"{name} with {'only short rows' if is_short else 'a long row'}"
        for name in self.crowdings:
            yield f"{name} with about as many distinct keys"

    def about_values(self, tensors: Mapping[str, Any]) -> Facts:
        """What answers a planner's questions about these tensors' values, and notes them here."""
        facts = Facts(lambda name: coarse_bounds(tensors[name]), tensors)
        self.values = facts.noted
        return facts

    def drop_implied(self) -> None:
        """Forget what the traits tell already, so that no call tests it."""
        left = {name: _beyond(fact, self.traits[name]) for name, fact in self.values.items()}
        self.values = {name: fact for name, fact in left.items() if any(fact)}

    def ask_short_rows(self, tensors: Mapping[str, Any], name: str) -> bool:
        """Whether a matrix has only short rows, on which the plan relies from now on."""
        return self.short_rows.setdefault(name, _has_short_rows(tensors[name]))

    def note_crowding(self, tensors: Mapping[str, Storage], name: str) -> None:
        """The plan follows how a tensor's keys are spread: far more or fewer call for another."""
        if tensors[name].stored >= _LEAST_KEYS:
            self.crowdings[name] = crowding(tensors[name])

    def facts_hold(self, tensors: Mapping[str, Storage]) -> bool:
        for name, fact in self.values.items():
            if not _holds(fact, tensors[name]):
                return False
        for name, answer in self.short_rows.items():
            if _has_short_rows(tensors[name]) != answer:
                return False
        for name, share in self.crowdings.items():
            if not share / 2 <= crowding(tensors[name]) <= share * 2:
                return False
        return True


def coarse_bounds(tensor: Any) -> Bounds:
    """Bounds of the tensor's values, widened so that many tensors share them."""
    if tensor.coarse_bounds is None:
        tensor.coarse_bounds = coarsen(tensor.bounds, tensor.dtype)
    return tensor.coarse_bounds


def _beyond(fact: Fact, traits: Traits) -> Fact:
    """The part of a fact that does not hold for every tensor with these traits."""
    if not traits.shape:
        return fact
    within, spans, rough = fact
    fill = bounds_of_values(np.frombuffer(traits.fill, traits.dtype))
    if within and traits.ones and contains(within, hull(fill, Bounds(1, 1, False))):
        within = None
    if within and traits.finite:
        largest = float(np.finfo(traits.dtype).max)
        within = None if contains(within, Bounds(-largest, largest, False)) else within
    holds_fill = traits.size_class != FULL and 2**traits.size_class <= math.prod(traits.shape)
    return Fact(within, None if spans and holds_fill and contains(fill, spans) else spans, rough)


def _holds(fact: Fact, tensor: Storage) -> bool:
    """Test a fact. Bounds are measured only for a tensor that lasts, or if no less will do."""
    if tensor.coarse_bounds is None and type(tensor) is Storage and fact.rough is None:
        within, spans, _ = fact
        if not tensor.shape and tensor.dtype.kind != "c" and spans is None and within:
            value = tensor.values.item(0)
            if within.low <= value <= within.high:
                return True
        if (
            tensor.stored > _GLANCE
            and (spans is None or contains(_glance(tensor), spans))
            and (within is None or (not tensor.persistent and _is_surely_within(tensor, within)))
        ):
            return True
    return fact.holds(coarse_bounds(tensor), tensor.dtype)


def _glance(tensor: Storage) -> Bounds:
    """The coarse bounds of a few of the values, which those of all of them contain."""
    found = bounds_of_values(tensor.values[:: tensor.stored // _GLANCE])
    if tensor.stored < math.prod(tensor.shape):
        found = hull(found, bounds_of_values(np.asarray(tensor.fill)))
    return Bounds(math.inf, -math.inf, True) if found.nan else coarsen(found, tensor.dtype)


def _is_surely_within(tensor: Storage, within: Bounds) -> bool:
    """Whether one pass shows that a tensor of real numbers lies within the bounds."""
    values, (low, high, _) = tensor.values, within
    if tensor.dtype.kind != "f" or not low <= tensor.fill.item() <= high:
        return False
    if low == 0:  # read as unsigned integers, NaN and negative numbers are beyond infinity
        bits = np.dtype(f"u{values.itemsize}")
        return bool(values.view(bits).max() <= tensor.dtype.type(high).view(bits))
    if low > 0 or high <= 0:
        return False
    with np.errstate(all="ignore"):  # no term of a sum of squares is larger than the sum
        return math.sqrt(np.einsum("i,i", values, values)) < min(-low, high) / 2 > 1 / 2


def _has_short_rows(matrix: object) -> bool:
    """Whether a float32 sum can add up the entries under any node of the first level."""
    positions = matrix.levels[1].positions if isinstance(matrix, Storage) else None
    return positions is not None and bool(np.diff(positions).max(initial=0) <= MOST_NARROW_TERMS)
