"""Finding the rows among lines that were skipped for starting with a comment mark and a space.

`% fat,milk,2` is a row and `# Ohio, roads, 2024` is prose, though both have three cells. Which one
a line is shows in how it is written, and in the names of the whole file.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection

from galley_mlir.io.layout.preview import Preview
from galley_mlir.io.text.blocks import normalised
from galley_mlir.io.text.cells import Row, is_number, is_value
from galley_mlir.io.text.dialect import QUOTED
from galley_mlir.io.text.names import Names, names_among


def refuse_skipped_rows(preview: Preview, comments: Collection[str], names: Names) -> None:
    """Refuse the file if one of the `comments`, which were skipped in its body, may be a row."""
    file, dialect = preview.file, preview.dialect
    if dialect.comments.were_given or len(dialect.numeric) < 2:
        return
    rows = {line: cells for line in comments if (cells := _as_row(preview, line))}
    if not rows:
        return
    unmarked = [dialect.comments.text_of(cells[0]) for cells in rows.values()]
    known = names_among(names, [*itertools.chain(*rows.values()), *unmarked])
    top = list(itertools.takewhile(lambda line: line.number < preview.first_line, file.lines()))
    preamble = {normalised(line.raw) for line in top} if preview.header_line is None else set()
    doubtful = {x for x, row in rows.items() if _may_be_row(preview, x, row, known, x in preamble)}
    if doubtful:
        line = next(x for x in file.lines(preview.body_line) if normalised(x.raw) in doubtful)
        titles = [x.text for x in top if x.number < preview.body_line]
        marks = dialect.comments.marks_of([*titles, *comments])
        others = [mark for mark in marks if mark not in dialect.comments.marks_of(doubtful)]
        advice = f"Pass {_option(others)} if it is a row, or {_option(marks)} if it is a comment."
        raise file.line_fault(line, f"may be a comment or a row. {advice}")


def _as_row(preview: Preview, line: str) -> Row | None:
    """The line's cells, if the table has room for them and numbers stand where it has numbers."""
    dialect = preview.dialect
    cells = dialect.split(line)
    if not 2 <= len(cells) <= preview.width or dialect.usual_gap not in line.strip():
        return None
    if dialect.has_attributes:
        return cells if line.rstrip().endswith("}") else None
    return cells if dialect.has_numbers_in_place(cells) else None


def _may_be_row(
    preview: Preview, line: str, cells: Row, known: set[str], is_preamble: bool
) -> bool:
    """Whether a comment that fits the table may be a row. `known` are names in the file."""
    dialect = preview.dialect
    unmarked = dialect.comments.text_of(cells[0])
    is_full = len(cells) == preview.width
    if cells[0] in known and (is_full or dialect.delimiter is not None):
        return True
    if is_number(unmarked) and dialect.numeric[0]:
        return False  # a row of numbers that was commented out
    if cells[0].startswith("# ") and unmarked in known:
        return False  # likewise, of names
    if dialect.has_attributes:
        return True
    is_spaced = dialect.delimiter is None
    if is_spaced or _is_padded(preview, line):
        # Prose is written so too. It takes a name of this file to tell a row.
        is_like_rows = is_spaced or any(_is_padded(preview, x.raw) for x in preview.lines)
        return is_like_rows and is_full and any(x in known and not is_value(x) for x in cells[1:])
    if any(cell in known for cell in cells[1:]):
        return True
    if preview.lines and all(_is_padded(preview, x.raw) for x in preview.lines):
        return False
    # Above the table stand its labels, and notes such as `# nodes,100` above numeric ids.
    return is_full and (not is_preamble or (any(dialect.numeric) and not dialect.numeric[0]))


def _is_padded(preview: Preview, line: str) -> bool:
    """Whether a space stands beside a delimiter, as it does after a comma in a sentence."""
    gap, bare = preview.dialect.usual_gap, QUOTED.sub("", line)
    return f"{gap} " in bare or f" {gap}" in bare


def _option(marks: list[str]) -> str:
    return f"comments={marks[0] if len(marks) == 1 else marks or None!r}"
