"""The dictionary behind each stage's cache. A stage's module states its key and its bound."""

from __future__ import annotations

import contextlib
from typing import TypeVar

Key = TypeVar("Key")
Item = TypeVar("Item")


class BoundedCache(dict[Key, Item]):
    """A dictionary that forgets its oldest quarter when it is full.

    Reads are a plain dictionary's, and need no lock. Racing writers at worst repeat work.
    """

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity

    def keep(self, key: Key, item: Item) -> Item:
        """Store the item as the newest entry, and return it."""
        if self.pop(key, None) is None and len(self) >= self.capacity:
            with contextlib.suppress(RuntimeError):
                for oldest in list(self)[: self.capacity // 4 + 1]:
                    self.pop(oldest, None)
        self[key] = item
        return item
