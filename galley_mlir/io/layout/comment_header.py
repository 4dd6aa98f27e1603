"""Labels inside the comments above a table, as SNAP, KONECT and NumPy's `savetxt` write them."""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Sequence

from galley_mlir.io.layout.labels import are_pair, find_ends, is_end, role_of
from galley_mlir.io.layout.preview import Preview
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.cells import is_value, words_in
from galley_mlir.io.text.dialect import split_line

MOST_COMMENTS = 1000
"""How many lines are looked at in a search among comments."""

_KONECT = re.compile(
    r"%\s*(?:sym|asym|bip)[\s,]+(unweighted|positive|dynamic|\w*(?:signed|weighted))"
)
_INTRODUCTION = re.compile(r"^(columns?|fields|format|header)\s*:\s*", re.IGNORECASE)


def labels_in_comments(
    preview: Preview, width: int, options: TextOptions
) -> tuple[list[str], int] | None:
    """The labels in the nearest comment above the rows that has some, and its line's number."""
    dialect, names = preview.dialect, words_in(preview.rows)
    lines = preview.file.lines(preview.body_line)
    above = itertools.takewhile(lambda line: line.number < preview.first_line, lines)
    wanted = {x.casefold() for x in options.columns or () if isinstance(x, str)}
    for line in reversed(collections.deque(above, MOST_COMMENTS)):
        cells = dialect.split(line.raw)
        is_row = len(cells) == width and not names.isdisjoint(cells)
        if is_row and not find_ends([dialect.comments.text_of(cell) for cell in cells]):
            continue
        if (konect := _KONECT.match(line.text)) and 2 <= width <= 4:
            third = "" if konect[1] == "unweighted" else "weight"
            return ["source", "target", third, "timestamp"][:width], line.number
        text = _INTRODUCTION.sub("", dialect.comments.text_of(line.text))
        delimiter = next((mark for mark in "\t,;|" if mark in text), None)
        labels = split_line(text, delimiter)
        if len(labels) != width or width < 2 or any(map(is_value, labels)):
            continue
        if wanted and wanted <= {label.casefold() for label in labels}:
            return labels, line.number
        if _are_labels(labels, delimiter is None, dialect.looks_like_row(line.raw)):
            return labels, line.number
    return None


def _are_labels(labels: Sequence[str], is_spaced: bool, looks_like_row: bool) -> bool:
    """Whether a comment's words are labels, rather than prose or a row of the same width."""
    ends = find_ends(labels)
    if looks_like_row:
        return ends is not None and not ends.may_be_names
    known = [is_end(label) or role_of(label) is not None for label in labels]
    if not is_spaced:
        return ends is not None or (any(known) and not any(" " in label for label in labels))
    if ends is not None:
        is_plain = abs(ends.source - ends.target) == 1 or all(known)
        return is_plain and sum(map(is_end, labels)) <= 2 + ("row" in labels[:1])
    return any(
        are_pair(labels[at], labels[at + 1]) and all(known[:at]) for at in range(len(labels) - 1)
    )
