"""Names for SQL values that are used more than once, since SQL has no `let`."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping

_SIMPLE = re.compile(r"[\w.]+|'[^']*'::\w+")
_BOUND_NAME = re.compile(r"\bx\d+\b")


def with_steps(steps: Mapping[str, str], last: str) -> str:
    """A select, after a WITH clause that names the selects that it reads."""
    named = (f"{name} AS (\n{textwrap.indent(text, '  ')}\n)" for name, text in steps.items())
    return f"WITH {', '.join(named)}\n{last}"


class SqlScope:
    """Values named `x0`, `x1` and so on, in layers. Each layer reads only those before it."""

    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self._numbers = numbers or itertools.count()
        self._names: dict[str, str] = {}
        self._layer_of: dict[str, int] = {}
        self.layers: list[dict[str, str]] = []

    def fresh(self) -> str:
        return f"x{next(self._numbers)}"

    def inner(self) -> SqlScope:
        """An empty scope whose names differ from this one's."""
        return SqlScope(self._numbers)

    def bind(self, value: str) -> str:
        """A name for the value, or the value itself if it is as cheap to repeat."""
        if _SIMPLE.fullmatch(value):
            return value
        if value not in self._names:
            name = self._names[value] = self.fresh()
            read = (self._layer_of.get(used, -1) for used in _BOUND_NAME.findall(value))
            layer = self._layer_of[name] = max(read, default=-1) + 1
            if layer == len(self.layers):
                self.layers.append({})
            self.layers[layer][name] = value
        return self._names[value]

    def projections(self) -> list[str]:
        """Select lists that, applied in turn, add the named values to a relation as columns."""
        return [
            ", ".join(["*", *(f"{value} AS {name}" for name, value in layer.items())])
            for layer in self.layers
        ]

    def enclose(self, value: str) -> str:
        """One expression that holds the named values too, for the inside of a lambda."""
        for layer in reversed(self.layers):
            for name, definition in layer.items():
                value = f"list_transform([{definition}], lambda {name}: {value})[1]"
        return value
