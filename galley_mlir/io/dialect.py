"""How a table is written: its comments, its delimiter and its decimal mark."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from galley_mlir.io.text import Line

COMMENT_MARKS = ("#", "%", "//", "```")
SPREADSHEET_ERROR = r"#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)"
"""A damaged cell, which must not pass for a comment."""

GROUPED = r"[+-]?[1-9]\d{0,2}%s\d{3}"
"""A number whose one mark, put in for `%s`, may be decimal or may separate thousands."""

_SAMPLE_LINES = 200
_NUMBER = re.compile(
    r"[+\-\u2212]?((\d+([.,'\u00a0\u202f]\d+)*[.,]?|[.,]\d+)([edq][+\-\u2212]?\d+|[+-]\d{3})?"
    r"|inf|infinity|nan)",
    re.IGNORECASE,
)
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f]\d{3}")
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r"\s(#|%|//).*")


@dataclass(frozen=True)
class Dialect:
    """`delimiter` is `None` for runs of white space, and `decimal` while nothing has shown it."""

    delimiter: str | None
    usual_gap: str
    decimal: str | None
    decimal_was_given: bool


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def sample_of(lines: Iterable[Line]) -> list[Line]:
    """The first lines that hold more than a comment or empty cells."""
    kept = (
        line
        for line in lines
        if line.text.strip(',;|" \t') and not _is_comment(line.text.lstrip('"'))
    )
    return list(itertools.islice(kept, _SAMPLE_LINES))


def split_line(text: str, delimiter: str | None) -> list[str]:
    """A line's cells, unquoted and trimmed, without empty ones at the end."""
    if '"' in text:
        text = text if delimiter else text.replace("\t", " ")
        try:
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error:
            cells = [text]
    else:
        cells = text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def sample_cells(text: str, delimiter: str | None) -> list[str]:
    """Like `split_line`, but a row of numbers loses the comment that follows it."""
    cells = split_line(_REMARK.sub("", text), delimiter)
    return cells if all(map(is_number, cells)) else split_line(text, delimiter)


def sniff(sample: Sequence[Line], delimiter: str | None, decimal: str | None) -> Dialect:
    """The dialect of the sample's later lines, since the first may be a title."""
    texts = [line.text for line in sample[len(sample) // 2 :]]
    has_tabs = all("\t" in text for text in texts)
    if delimiter is None and has_tabs and any(_SPACED_THOUSANDS.search(x.text) for x in sample):
        delimiter = "\t"
    elif delimiter is None:
        delimiter = _sniff_delimiter(texts)
    elif delimiter == " ":
        delimiter = None
    gap = delimiter or ("\t" if texts and "\t" in texts[-1] else " ")
    cells = [cell for line in sample for cell in sample_cells(line.text, delimiter)]
    return Dialect(delimiter, gap, decimal or decimal_mark(cells, delimiter), decimal is not None)


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The decimal mark that the first telling number shows."""
    weak = None
    for cell in filter(is_number, cells):
        mark = max(".,", key=cell.rfind)
        if cell.count(mark) != 1:
            continue
        if not re.fullmatch(GROUPED % re.escape(mark), cell) or (mark, delimiter) == (",", ";"):
            return mark
        weak = weak or ("." if mark == "." else None)
    return weak


def _is_comment(text: str) -> bool:
    return text.startswith(COMMENT_MARKS) and not re.match(SPREADSHEET_ERROR, text)


def _sniff_delimiter(texts: Sequence[str]) -> str | None:
    def is_spaced_numbers(text: str) -> bool:
        cells = _REMARK.sub("", text).split()
        return len(cells) > 1 and all(is_number(c) and c == c.strip(",") for c in cells)

    if 2 * sum(map(is_spaced_numbers, texts)) >= len(texts):
        return None
    bare = [_QUOTED.sub("q", text) for text in texts]
    for delimiter in "\t;,|":
        holding = [text for text in bare if delimiter in text]
        is_padding = delimiter == "\t" and all(re.search(r"[,;]\t", text) for text in holding)
        if 2 * len(holding) >= len(bare) and not is_padding:
            return delimiter
    return None
