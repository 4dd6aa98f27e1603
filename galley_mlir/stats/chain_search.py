"""Shortest chains through degree constraints. Sets of indices are bitmasks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeAlias

Constraints: TypeAlias = Mapping[tuple[int, int], float]
"""Maps `(given, counted)` to the paper's `D(counted | given)`."""

_EXHAUSTIVE_INDICES = 4
_STATES_IN_ALL = 24
"""With more indices than `_EXHAUSTIVE_INDICES`, about this many sets are extended."""


def bits(mask: int) -> Iterator[int]:
    """Each index of a set, as a set of its own."""
    while mask:
        bit = mask & -mask
        yield bit
        mask ^= bit


def chains(constraints: Constraints, start: int, everything: int) -> dict[int, float]:
    """For sets of indices that chains from `start` reach, the least product of degrees found.

    Sets are extended smallest first. Of each size only the cheapest few are, which bounds the
    work. Any chain is an upper bound, so a missed one only loosens the result.
    """
    steps = [
        (given, counted, degree)
        for (given, counted), degree in constraints.items()
        if counted & ~start
    ]
    count = (everything & ~start).bit_count()
    width = 6 if count <= _EXHAUSTIVE_INDICES else max(1, _STATES_IN_ALL // count)
    best = {start: 1.0}
    offset = start.bit_count()
    by_size: list[list[int]] = [[] for _ in range(count + 1)]
    by_size[0].append(start)
    for states in by_size[:-1]:
        if len(states) > width:
            states.sort(key=best.__getitem__)
            del states[width:]
        for state in states:
            cost, missing = best[state], ~state
            for given, counted, degree in steps:
                if counted & missing and not given & missing:
                    reached = state | counted
                    known = best.get(reached)
                    if known is None:
                        best[reached] = cost * degree
                        by_size[reached.bit_count() - offset].append(reached)
                    elif cost * degree < known:
                        best[reached] = cost * degree
    return best


def cheapest_cover(reached: Mapping[int, float], wanted: int) -> float:
    """The least bound on the indices `wanted`. A chain that covers more bounds these as well."""
    return min([cost for state, cost in reached.items() if state & wanted == wanted])
