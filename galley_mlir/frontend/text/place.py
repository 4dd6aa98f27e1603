"""Places in a program's text, and the errors that point at them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from galley_mlir.errors import ProgramError

_CONTEXT = 50
"""Characters shown on either side of the place, in a long line."""


class Place(NamedTuple):
    """The characters `start:end` of `text`, which is line number `line`, counted from 1."""

    line: int
    text: str
    start: int
    end: int

    @property
    def excerpt(self) -> str:
        return self.text[self.start : self.end]

    def describe(self, problem: str) -> str:
        """The problem, the line, and carets under the place."""
        end = min(self.end, self.start + 2 * _CONTEXT)
        before, after = self.text[: self.start].lstrip(), self.text[end:].rstrip()
        if len(before) > _CONTEXT:
            before = "..." + before[-_CONTEXT:]
        if len(after) > _CONTEXT:
            after = after[:_CONTEXT] + "..."
        before, marked, after = map(_printable, (before, self.text[self.start : end], after))
        carets = " " * _width(before) + "^" * max(_width(marked), 1)
        return (
            f"line {self.line}, column {self.start + 1}: {problem}\n"
            f"    {before}{marked}{after}\n    {carets}"
        )

    def error(self, problem: str) -> ProgramError:
        return ProgramError(self.describe(problem))


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The ending ". Did you mean 'x'?" for a message, or "" if no known name is close."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower()[:100], by_lower_case, n=1)
    return f". Did you mean '{by_lower_case[close[0]]}'?" if close else ""


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _width(text: str) -> int:
    """The columns that a terminal gives the text."""
    return sum(
        2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
        if not unicodedata.combining(c)
    )
