"""Facts: the weakest conditions on the inputs' values under which a planner gets the same answers.

A planner asks questions, such as whether an expression is finite. Each is answered from the
inputs' coarse bounds, and then asked again of looser ones, to see how little the answer needs.

- A proof holds for any values *within* the bounds that gave it.
- A failed proof fails for any values that *span* the bounds that failed it. The plan would be right
  without that condition, but then a call's plan, and so its bits, would depend on earlier calls.

>>> from types import SimpleNamespace
>>> x = SimpleNamespace(shape=(9,), dtype=np.dtype(float))
>>> facts = Facts(lambda name: Bounds(0.0625, 256.0, False), {"x": x})
>>> facts.proves(lambda bounds_of: bounds_of("x").low >= 0), facts.noted["x"].within
(True, Bounds(low=0, high=inf, nan=True))
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.operator import DType
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_dtype, contains, hull, overlap
from galley_mlir.ir.properties.summary import Summary

Lens: TypeAlias = Callable[[Bounds, DType], Bounds]
"""Gives the bounds that a question is to see in place of a tensor's coarse ones."""

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_MODERATE = {"f4": 2.0**24, "f8": 2.0**64, "i4": 2**12, "i8": 2**28, "u4": 2**12, "u8": 2**28}
"""By dtype: a power of 16 of which a product of a few does not overflow."""


class Fact(NamedTuple):
    """What a plan relies on of one tensor's coarse bounds. None asks nothing."""

    within: Bounds | None = None
    spans: Bounds | None = None
    rough: Bounds | None = None
    """What `roughly` makes of them."""

    def holds(self, bounds: Bounds, dtype: DType) -> bool:
        return (
            (self.within is None or contains(self.within, bounds))
            and (self.spans is None or contains(bounds, self.spans))
            and (self.rough is None or roughly(bounds, dtype) == self.rough)
        )

    def __str__(self) -> str:
        within, spans, rough = self
        parts = [_range_text(x) for x in (within, rough) if x]
        if spans and spans != within:
            parts += ["with NaN"] * spans.nan + ["with infinities"] * math.isinf(spans.magnitude)
            if spans.low < 0 < spans.high:
                parts.append("of both signs")
            elif spans.low == 0 or spans.high == 0:
                parts.append("reaching zero")
            else:
                parts.append(f"reaching {spans.low:g} and {spans.high:g}")
        return ", ".join(parts)


def _range_text(bounds: Bounds) -> str:
    low, high, nan = bounds
    is_open = min(abs(low) or math.inf, abs(high) or math.inf) >= _LARGEST_FLOAT32
    if not is_open or low > 0 or high < 0 or low == high:
        return f"from {low:g} to {high:g}" + " or NaN" * nan
    words = ["finite"] if bounds.finite else [] if nan else ["not NaN"]
    words += ["not negative"] * (low == 0) + ["not positive"] * (high == 0)
    return " and ".join(words) or "not infinite"


class ScanRefusedError(Exception):
    """A question would have read a tensor's values under `Facts.of_scalars_alone`."""


class Sight:
    """The inputs' bounds through one lens. `read` has those that it has given."""

    def __init__(self, facts: Facts, lens: Lens) -> None:
        self.lens, self._facts = lens, facts
        self.read: dict[str, Bounds] = {}

    def __call__(self, name: str) -> Bounds:
        if name not in self.read:
            self.read[name] = self._facts.through(self.lens, name)
        return self.read[name]


class Facts:
    """Answers questions about the values of `tensors`, and notes in `noted` what that relies on.

    `measure` gives a tensor's coarse bounds. Without `tensors`, it is simply asked.
    """

    def __init__(
        self, measure: Callable[[str], Bounds], tensors: Mapping[str, Summary] | None = None
    ) -> None:
        self.measure, self._tensors = measure, tensors
        self.noted: dict[str, Fact] = {}
        self._may_scan = True
        self.changing: frozenset[str] | None = None
        """In a loop: the inputs that change. A glance reads none of those, and all the others."""

    def __call__(self, name: str) -> Bounds:
        """A tensor's coarse bounds, on all of which the plan relies from now on."""
        found = self.through(_as_they_are, name)
        self._note(name, Fact(found, found))
        return found

    def rough(self, name: str) -> Bounds:
        """Bounds that tell little more than signs, and so seldom change. A scalar's are coarse."""
        found = self.through(roughly, name)
        self._note(name, self._same(name, found))
        return found

    def proves(self, question: Callable[[Sight], bool], *, is_rough: bool = False) -> bool:
        """The answer to a question that narrower bounds can only turn from false to true.

        With `is_rough` it is answered from the bounds of `rough`.
        """
        if self._tensors is None:
            return question(Sight(self, _as_they_are))
        if (answer := question(blind := Sight(self, _of_dtype))) or not blind.read:
            return answer
        answer = question(measured := Sight(self, roughly if is_rough else _as_they_are))
        weakest = measured
        for lens in _WIDENED if answer else _NARROWED:
            if question(view := Sight(self, lens)) == answer:
                weakest = view
                break
        for name, seen in weakest.read.items():
            if answer:
                self._note(name, Fact(within=seen))
            elif is_rough and (weakest is measured or not seen.low <= 0 <= seen.high):
                self.rough(name)
            else:
                self._note(name, Fact(spans=seen))
        return answer

    @contextmanager
    def of_scalars_alone(self) -> Iterator[None]:
        """Meanwhile, a question that needs a tensor's values raises `ScanRefusedError`."""
        earlier, self._may_scan = self._may_scan, False
        try:
            yield
        finally:
            self._may_scan = earlier

    def through(self, lens: Lens, name: str) -> Bounds:
        """A tensor's bounds as the lens shows them. Nothing is noted."""
        if self._tensors is None:
            return self.measure(name)
        tensor = self._tensors[name]
        if lens is _of_dtype:
            return bounds_of_dtype(tensor.dtype)
        is_costly = bool(tensor.shape) if self.changing is None else name in self.changing
        if is_costly and not self._may_scan:
            raise ScanRefusedError
        found = self.measure(name)
        return found if lens is roughly and not tensor.shape else lens(found, tensor.dtype)

    def _same(self, name: str, rough: Bounds) -> Fact:
        is_scalar = self._tensors is None or not self._tensors[name].shape
        return Fact(rough, rough) if is_scalar else Fact(rough=rough)

    def _note(self, name: str, new: Fact) -> None:
        if self._tensors is not None and new.within == bounds_of_dtype(self._tensors[name].dtype):
            new = new._replace(within=None)
        old = self.noted.get(name, Fact())
        within = overlap(old.within, new.within) if old.within and new.within else None
        spans = hull(old.spans, new.spans) if old.spans and new.spans else None
        both = Fact(
            within or old.within or new.within,
            spans or old.spans or new.spans,
            old.rough or new.rough,
        )
        if any(both):
            self.noted[name] = both


def as_facts(bounds_of: Callable[[str], Bounds]) -> Facts:
    """The argument if it is a `Facts`, and else one that asks it."""
    return bounds_of if isinstance(bounds_of, Facts) else Facts(bounds_of)


def roughly(bounds: Bounds, dtype: DType) -> Bounds:
    """Round the ends of real numbers outward to zero, to one, or to a moderate size or its inverse.

    >>> roughly(Bounds(0.0625, 256.0, False), np.dtype("float32"))
    Bounds(low=5.960464477539063e-08, high=16777216.0, nan=False)
    """
    if dtype.kind != "f":
        return bounds
    most = _moderate_size(dtype)
    marks = (-most, -1.0, -1 / most, 0.0, 1 / most, 1.0, most)
    low = max((x for x in marks if x <= bounds.low), default=bounds.low)
    high = min((x for x in marks if x >= bounds.high), default=bounds.high)
    return Bounds(low, high, bounds.nan)


def _moderate_size(dtype: DType) -> float:
    return _MODERATE.get(dtype.str[1:], 2.0**24 if dtype.kind == "c" else 1)


def _as_they_are(bounds: Bounds, dtype: DType) -> Bounds:
    return bounds


def _of_dtype(bounds: Bounds, dtype: DType) -> Bounds:
    return bounds_of_dtype(dtype)


def _signs(bounds: Bounds, dtype: DType) -> Bounds:
    low, high, nan = bounds_of_dtype(dtype)
    if dtype.kind == "c":
        return Bounds(low, high, nan)
    if bounds.low >= 0:
        return Bounds(0, high, nan)
    return Bounds(low, 0 if bounds.high <= 0 else high, nan)


def _finite(bounds: Bounds, dtype: DType) -> Bounds:
    if dtype.kind not in "fc":
        return bounds_of_dtype(dtype)
    largest = float(np.finfo(dtype).max)
    return hull(bounds, Bounds(-largest, largest, False))


def _moderate(bounds: Bounds, dtype: DType) -> Bounds:
    most = _moderate_size(dtype)
    return overlap(hull(bounds, Bounds(-most, most, False)), bounds_of_dtype(dtype))


def _moderate_with_signs(bounds: Bounds, dtype: DType) -> Bounds:
    return overlap(_moderate(bounds, dtype), _signs(bounds, dtype))


def _away_from_zero(bounds: Bounds, dtype: DType) -> Bounds:
    low, high, nan = _moderate_with_signs(bounds, dtype)
    least = 1 / _moderate_size(dtype) if dtype.kind in "fc" else 1
    low = min(least, bounds.low) if bounds.low > 0 else low
    return Bounds(low, max(-least, bounds.high) if bounds.high < 0 else high, nan)


def _clipped(bounds: Bounds, size: float) -> Bounds:
    """The part of the bounds around zero, if they hold it. Infinities and NaN stay."""
    low, high, nan = bounds
    if not low <= 0 <= high:
        return bounds
    return Bounds(
        low if low == -math.inf else max(low, -size),
        high if high == math.inf else min(high, size),
        nan,
    )


def _zero(bounds: Bounds, dtype: DType) -> Bounds:
    return _clipped(bounds, 0)


def _near_zero(bounds: Bounds, dtype: DType) -> Bounds:
    return _clipped(bounds, 1 / _moderate_size(dtype) if dtype.kind in "fc" else 1)


_WIDENED = (_signs, _finite, _moderate, _moderate_with_signs, _away_from_zero)
"""The lenses under which a proof is tried again, the one that asks least first."""

_NARROWED = (_zero, _near_zero)
"""The same for a proof that failed."""
