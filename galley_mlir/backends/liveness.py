"""Finds when each tensor of a plan can be freed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def last_uses(uses: Sequence[Iterable[str]]) -> list[tuple[str, ...]]:
    """Given the names that each step uses, those that it is the last to use.

    >>> last_uses([("A", "x"), ("A", "t")])
    [('x',), ('A', 't')]
    """
    last = {name: number for number, names in enumerate(uses) for name in names}
    found: list[list[str]] = [[] for _ in uses]
    for name, number in last.items():
        found[number].append(name)
    return list(map(tuple, found))
