"""What the dependencies among results imply: an order to compute them, and when to free each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def operands_first(roots: Iterable[Item], operands: Callable[[Item], Sequence[Item]]) -> list[Item]:
    """Everything that the roots reach, once each, after all its operands. Does not recurse."""
    order: list[Item] = []
    seen: set[Item] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        item, finished = stack.pop()
        if finished:
            order.append(item)
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            stack.extend((operand, False) for operand in reversed(operands(item)))
    return order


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
