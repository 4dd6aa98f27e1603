"""Fresh names that stay readable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable


class Names:
    """Makes names unique: `x`, `x'`, `x''`, `x'3` and so on. No program can spell a prime."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._uses = Counter(set(taken))

    def fresh(self, name: str) -> str:
        uses = self._uses[name]
        self._uses[name] += 1
        return name + "'" * uses if uses < 3 else f"{name}'{uses}"
