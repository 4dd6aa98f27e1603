"""How a table is written, such as its delimiter and decimal mark, and finding that out."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from galley_mlir.io.text.attributes import split_attributes
from galley_mlir.io.text.blocks import Line
from galley_mlir.io.text.cells import GROUPED, Row, decimal_mark, is_number, is_value_or_missing
from galley_mlir.io.text.comments import Comments

_SAMPLE_LINES = 200
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f]\d{3}")
QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Dialect:
    """All that is needed to tell a table's rows from its other lines, and cut them into cells."""

    delimiter: str | None  # None for runs of white space
    usual_gap: str  # the delimiter, or else the space or tab that the rows mostly have
    decimal: str | None  # None while no number has shown it
    decimal_was_given: bool
    comments: Comments = field(default_factory=Comments)
    has_attributes: bool = False
    """Whether each row ends in a dict, which is not one of its cells."""

    numeric: tuple[bool, ...] = ()
    """For each column, whether it holds numbers. Empty where no cell can be a name."""

    repeated_header: str | None = None
    """The header's line, if its copies among the rows are to be skipped."""

    has_spare_weights: bool = False
    """Whether a row may end in one more number, which is not read."""

    def cells(self, line: Line) -> list[str]:
        """A line's cells. A row of numbers loses the comment that follows it."""
        text = self._trimmed(line.raw)
        if (before := self.comments.before_remark(text)) != text:
            cells = split_line(before, self.delimiter)
            if cells and all(map(is_number, cells)) and not _is_id_and_tag(text, self.comments):
                return cells
        return split_line(text, self.delimiter)

    def split(self, raw: str) -> list[str]:
        """A line's cells, if no mark in it starts a comment."""
        return split_line(self._trimmed(raw), self.delimiter)

    def field_count(self, raw: str) -> int:
        """The number of a line's cells, with the empty ones at its end."""
        if self.delimiter is None:
            return len(split_line(raw, None)) + (raw != raw.rstrip())
        return QUOTED.sub("", self._trimmed(raw)).count(self.delimiter) + 1

    def looks_like_row(self, text: str) -> bool:
        """Whether a line that starts like a comment could be a row whose first cell is a name."""
        width = len(self.numeric)
        if width < 2 or not self.comments.may_start_name(text):
            return False
        cells = self.split(text)
        is_short_row = self.delimiter is not None and len(cells) > 1 and " " not in text
        if len(cells) > width or (self.field_count(text) < width and not is_short_row):
            return False
        fits = self.has_numbers_in_place(cells)
        if not self.numeric[0]:
            return fits or self.usual_gap != " "
        # Among numbers, `#3 4` is a row that was commented out, and `#part 2` is a heading.
        is_disabled_row = is_number(self.comments.text_of(cells[0]))
        is_heading = self.usual_gap == " " and all(self.numeric)
        return fits and not is_disabled_row and not is_heading

    def has_numbers_in_place(self, cells: Row) -> bool:
        """Whether no cell after the first is a word in a column of numbers."""
        return all(map(is_value_or_missing, itertools.compress(cells[1:], self.numeric[1:])))

    def _trimmed(self, raw: str) -> str:
        text = raw.strip(" ") if self.delimiter == "\t" else raw.strip()
        if self.has_attributes:
            return split_attributes(text)[0].rstrip().rstrip(self.usual_gap)
        return text


def sample_of(lines: Iterable[Line], comments: Comments) -> list[Line]:
    """The first lines that hold more than a comment or empty cells."""
    kept = (x for x in lines if x.text.strip(',;|" \t') and not comments.is_comment(x.text))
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


def sniff(
    sample: Sequence[Line], delimiter: str | None, decimal: str | None, comments: Comments
) -> Dialect:
    """Find the dialect, mostly from the sample's later lines, since the first may be a title."""
    texts = [line.text for line in sample[len(sample) // 2 :]]
    has_attributes = bool(sample) and all(
        split_attributes(text)[1] and not text.startswith("{") for text in [sample[0].text, *texts]
    )
    if has_attributes:
        texts = [split_attributes(text)[0] for text in texts]
    if delimiter is not None:
        delimiter = None if delimiter == " " else delimiter
    elif has_attributes:
        last = texts[-1].rstrip(" ")[-1]
        delimiter = last if last in "\t,;|:" else None
    elif _tabs_matter(sample):
        delimiter = "\t"
    else:
        delimiter = _sniff_delimiter(texts, comments)
    gap = delimiter or ("\t" if texts and "\t" in texts[-1] else " ")
    dialect = Dialect(delimiter, gap, decimal, decimal is not None, comments, has_attributes)
    if decimal is None:
        rows = [dialect.cells(line) for line in sample]
        decimal = decimal_mark(itertools.chain(*rows), delimiter)
        if delimiter == ";" and _may_group_by_points(rows):
            decimal = ","  # under which `1.200` is refused, and `decimal` asked for
    return replace(dialect, decimal=decimal)


def _may_group_by_points(rows: Sequence[Row]) -> bool:
    """Whether every point could separate thousands, in a column that has whole numbers too."""
    columns = [list(filter(is_number, x)) for x in itertools.zip_longest(*rows, fillvalue="")]
    pointed = [column for column in columns if any("." in cell for cell in column)]
    return any(cell.isdecimal() for column in pointed for cell in column) and all(
        re.fullmatch(GROUPED % r"\.", cell) for column in pointed for cell in column if "." in cell
    )


def _is_id_and_tag(text: str, comments: Comments) -> bool:
    """Whether the line is like `5 #storm`: an edge, rather than a number with a comment."""
    return not comments.were_given and bool(re.match(rf"\d+[,;]?\s+{comments.mark}\w", text))


def _tabs_matter(sample: Sequence[Line]) -> bool:
    """Whether tabs part the cells, and reading them as white space would lose or split some."""
    later = sample[len(sample) // 2 :]
    if not all("\t" in line.raw for line in later):
        return False
    if any(_SPACED_THOUSANDS.search(line.text) for line in sample):
        return True
    counts = collections.Counter(line.raw.count("\t") for line in later)
    even = [line.raw for line in sample if line.raw.count("\t") in counts]
    is_table = len(counts) == 1 and not any(
        re.search(r"[,;]\t", line.raw) or re.search(r"\d [-+\d]", line.raw) for line in later
    )
    has_cells = any("\t" in line.text for line in sample)
    return is_table and has_cells and any(re.search(r"^\t|\t\t|\t$", raw) for raw in even)


def _sniff_delimiter(texts: Sequence[str], comments: Comments) -> str | None:
    """The delimiter that at least half of the lines have, or None for white space."""

    def is_spaced_numbers(text: str) -> bool:
        cells = comments.before_remark(text).split()
        return len(cells) > 1 and all(is_number(c) and c == c.strip(",") for c in cells)

    if 2 * sum(map(is_spaced_numbers, texts)) >= len(texts):
        return None
    if all(re.match(r"\d+::\d+::", text) for text in texts):  # MovieLens
        return ":"
    bare = [QUOTED.sub("q", text) for text in texts]
    for delimiter in "\t;,|":
        holding = [text for text in bare if delimiter in text]
        is_padding = delimiter == "\t" and all(re.search(r"[,;]\t", text) for text in holding)
        if 2 * len(holding) >= len(bare) and not is_padding:
            return delimiter
    return None
