"""Finds how deep in loops each line is. Outside a loop's body, indentation means nothing."""

from __future__ import annotations

import re
from typing import NamedTuple

from galley_mlir.frontend.text import limits
from galley_mlir.frontend.text.place import Place

HEADER = re.compile(r"(?:while|for|if)\b")
"""The start of a line that has a body."""
_LOOP = re.compile(r"(?:while|for)\b")


class _Block(NamedTuple):
    """The indentation of a line that has a body, and that of the body."""

    header: str
    body: str


class Indentation:
    """Takes the lines that start statements, in order."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._header: Place | None = None
        self._awaits_body = False

    def level(self, start: Place, is_complete: bool) -> int:
        """The number of bodies around the statement whose first line is at `start`.

        A header `is_complete` if its body follows the colon.
        """
        indent = _indent(start)
        if self._header is not None:
            is_deeper = _compare(indent, _indent(self._header), start) > 0
            if is_deeper and not self._awaits_body:
                raise start.error(
                    "the line above has its body after the colon, so this cannot be part of it; "
                    "indent this no further than that line, or move that body to a line of its own"
                )
            if is_deeper:
                self._blocks.append(_Block(_indent(self._header), indent))
            else:
                self.finish()
        while self._blocks and _compare(indent, self._blocks[-1].header, start) <= 0:
            self._blocks.pop()
        if self._blocks and _compare(indent, self._blocks[-1].body, start):
            raise start.error(
                "this is indented neither as the body above it nor as its loop; "
                "line it up with one of them"
            )
        self._header = start if HEADER.match(start.excerpt) else None
        self._awaits_body = not is_complete
        if len(self._blocks) >= limits.MAX_LOOP_NESTING and _LOOP.match(start.excerpt):
            raise start.error(
                f"loops are nested more than {limits.MAX_LOOP_NESTING} deep; merge some of them"
            )
        return len(self._blocks)

    def finish(self) -> None:
        """Refuse a last header that has no body."""
        if self._header is not None and self._awaits_body:
            raise self._header.error("this has no body; indent the lines that belong to it")


def _indent(start: Place) -> str:
    return start.text[: start.start].replace("\ufeff", "")


def _compare(indent: str, other: str, start: Place) -> int:
    """1, 0 or -1 as `indent` is deeper, level or shallower, however wide a tab is."""
    gaps = [len(indent.expandtabs(tab)) - len(other.expandtabs(tab)) for tab in (1, 8)]
    narrow, wide = ((gap > 0) - (gap < 0) for gap in gaps)
    if narrow != wide:
        raise start.error("tabs and spaces are mixed in this indentation; use one of them")
    return wide
