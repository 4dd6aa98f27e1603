"""Finding the rows among lines that were skipped for starting with a comment mark and a space.

`% fat,milk,2` is a row and `# Ohio, roads, 2024` is prose, though both have three cells. Which one
a line is shows in how it is written, and in the names of the whole file.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence

from galley_mlir.io.layout.head import Head, Row
from galley_mlir.io.text.blocks import Text
from galley_mlir.io.text.cells import shown
from galley_mlir.io.text.dialect import is_missing, is_number, is_value
from galley_mlir.io.text.names import Names, names_among
from galley_mlir.io.text.table import normalised


def refuse_marked_rows(text: Text, head: Head, comments: Collection[str], names: Names) -> None:
    """`comments` are the lines of the body that were skipped."""
    dialect = head.dialect
    if dialect.comments.were_given or len(dialect.numeric) < 2:
        return
    rows = {line: cells for line in comments if (cells := _as_row(head, line))}
    if not rows:
        return
    unmarked = [dialect.comments.text_of(cells[0]) for cells in rows.values()]
    known = names_among(names, [*itertools.chain(*rows.values()), *unmarked])
    top = list(itertools.takewhile(lambda line: line.number < head.first_line, text.lines()))
    preamble = {normalised(line.raw) for line in top} if head.header_line is None else set()
    doubtful = {x for x, cells in rows.items() if _may_be_row(head, x, cells, known, x in preamble)}
    if doubtful:
        line = next(
            x for x in text.lines() if x.number >= head.body_line and normalised(x.raw) in doubtful
        )
        others = [x.text for x in top if x.number < head.body_line] + list(comments)
        as_comment = _option(head, others)
        as_row = _option(head, others, but=tuple(doubtful))
        raise text.source.fault(
            f"{shown(line.text)} may be a comment or a row. Pass {as_row} if it is a row, or "
            f"{as_comment} if it is a comment.",
            line.number,
        )


def _as_row(head: Head, line: str) -> Row | None:
    """The line's cells, if the table has room for them and numbers stand where it has numbers."""
    dialect = head.dialect
    cells = dialect.split(line)
    if not 2 <= len(cells) <= head.width or dialect.usual_gap not in line.strip():
        return None
    if dialect.has_attributes:
        return cells if line.rstrip().endswith("}") else None
    pairs = zip(cells[1:], dialect.numeric[1:], strict=False)
    return cells if all(is_value(x) or is_missing(x) for x, numeric in pairs if numeric) else None


def _may_be_row(head: Head, line: str, cells: Row, known: set[str], is_preamble: bool) -> bool:
    dialect = head.dialect
    unmarked = dialect.comments.text_of(cells[0])
    is_full = len(cells) == head.width
    if cells[0] in known and (is_full or dialect.delimiter is not None):
        return True
    if is_number(unmarked) and dialect.numeric[0]:
        return False  # a row of numbers that was commented out
    if cells[0].startswith("# ") and unmarked in known:
        return False  # likewise, of names
    if dialect.has_attributes:
        return True
    is_spaced = dialect.delimiter in (None, " ")
    if is_spaced or _is_padded(head, line):
        # Prose is written so too. It takes a name of this file to tell a row.
        is_like_rows = is_spaced or any(_is_padded(head, x.raw) for x in head.lines)
        return is_like_rows and is_full and any(x in known and not is_value(x) for x in cells[1:])
    if any(cell in known for cell in cells[1:]):
        return True
    if head.lines and all(_is_padded(head, x.raw) for x in head.lines):
        return False
    # Above the table stand its labels, and notes such as `# nodes,100` above numeric ids.
    return is_full and (not is_preamble or (any(dialect.numeric) and not dialect.numeric[0]))


def _is_padded(head: Head, line: str) -> bool:
    """Whether a space stands beside a delimiter, as it does after a comma in a sentence."""
    gap, bare = head.dialect.usual_gap, re.sub(r'"[^"]*"', "", line)
    return f"{gap} " in bare or f" {gap}" in bare


def _option(head: Head, lines: Sequence[str], but: tuple[str, ...] = ()) -> str:
    """`comments=` with the marks that start some of the lines, and none of `but`."""

    def starts(mark: str, texts: Sequence[str]) -> bool:
        return any(text.lstrip(' \t"').startswith(mark) for text in texts)

    marks = [x for x in head.dialect.comments.marks if starts(x, lines) and not starts(x, but)]
    return f"comments={marks[0] if len(marks) == 1 else marks or None!r}"
