"""A dictionary for caches, which forgets its oldest entries."""

from __future__ import annotations

import contextlib
from typing import TypeVar

Key = TypeVar("Key")
Item = TypeVar("Item")


class BoundedCache(dict[Key, Item]):
    """Reads are a plain dictionary's, and need no lock. Racing writers at worst repeat work."""

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity

    def keep(self, key: Key, item: Item) -> Item:
        if len(self) >= self.capacity:
            with contextlib.suppress(RuntimeError):
                for oldest in list(self)[: self.capacity // 4 + 1]:
                    self.pop(oldest, None)
        self[key] = item
        return item
