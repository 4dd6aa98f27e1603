"""Labels inside the comments above a table, as SNAP, KONECT and NumPy's `savetxt` write them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from galley_mlir.io.layout.labels import are_pair, find_ends, is_end, role_of
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import Line
from galley_mlir.io.text.dialect import Dialect, is_value, split_line

_KONECT = re.compile(
    r"%\s*(?:sym|asym|bip)[\s,]+(unweighted|positive|dynamic|\w*(?:signed|weighted))"
)
_INTRODUCTION = re.compile(r"^(columns?|fields|format|header)\s*:\s*", re.IGNORECASE)


def labels_in_comments(
    comments: Sequence[Line], dialect: Dialect, width: int, options: TextOptions
) -> tuple[list[str], int] | None:
    """The labels and their line. The comment nearest to the rows counts."""
    wanted = {x.casefold() for x in options.columns or () if isinstance(x, str)}
    for line in reversed(comments):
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
    """Prose can have as many words as there are columns, and a row as many cells."""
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
