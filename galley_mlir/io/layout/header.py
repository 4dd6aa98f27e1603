"""Finding where the titles and the header of a table end.

A leading line is skipped only if it cannot be a row, so that a damaged row is never lost. Every
line after the header is a row.
"""

from __future__ import annotations

import collections
import itertools
import re
import unicodedata
from dataclasses import replace

from galley_mlir.io.layout.comment_header import MOST_COMMENTS, labels_in_comments
from galley_mlir.io.layout.labelled_matrix import is_square, may_be_cross_table
from galley_mlir.io.layout.labels import (
    AMOUNTS,
    are_pair,
    ends_in_series,
    find_ends,
    is_index,
    role_of,
)
from galley_mlir.io.layout.preview import Preview
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text.blocks import Line, TextFile
from galley_mlir.io.text.cells import (
    Row,
    count_from,
    is_missing,
    is_value,
    is_value_or_marker,
    mostly_values,
)
from galley_mlir.io.text.comments import Comments
from galley_mlir.io.text.dialect import Dialect, sample_of, sniff, split_line

HEADER_OR_ENTRY = "may be a header or an entry. Pass header=True or header=False."

_RULE = re.compile(r"(?=.*[-=]{3})[-=+|:,;\s]+")


def read_preview(file: TextFile, options: TextOptions, may_have_names: bool) -> Preview:
    """Find a table's dialect, titles and header in its first lines."""
    first = (options.skip_rows or 0) + 1
    comments = Comments.from_option(options.comments, may_have_names)
    sample = sample_of(file.lines(first), comments)
    dialect = sniff(sample, options.delimiter, options.decimal, comments)
    preview = Preview(file, dialect, first)
    if sample:
        preview = _HeaderSearch(file, options, dialect, sample).preview(first)
    if not preview.rows and may_have_names:  # every row may start like a comment
        for line in itertools.islice(file.lines(preview.body_line), MOST_COMMENTS):
            cells = re.split(r"[\s,;|]+", line.text)
            if comments.may_start_name(line.text) and len(cells) > 1 and not find_ends(cells):
                raise file.fault(comments.comment_or_row(line.text), line.number)
    return preview


class _HeaderSearch:
    """Judges the first lines that are not comments, by what the later ones show of a row.

    `at` is a position among those lines, and `numeric` lists the columns that hold numbers.
    """

    def __init__(
        self, file: TextFile, options: TextOptions, dialect: Dialect, lines: list[Line]
    ) -> None:
        self.file, self.options, self.dialect, self.lines = file, options, dialect, lines
        self.may_have_names = may_have_names = dialect.comments.may_have_names
        self.rows = rows = [dialect.cells(line) for line in lines]
        body = [at for at, row in enumerate(rows) if _starts_with_value(row)]
        if not body or (may_have_names and body[-1] != len(rows) - 1 and 2 * len(body) < len(rows)):
            body = list(range(len(rows) // 2, len(rows)))
        # `fields` counts the empty cells at the end of a row, and `width` does not.
        self.width = self.fields = _commonest([len(rows[at]) for at in body])
        if dialect.delimiter is not None:
            counts = [dialect.field_count(line.raw) for line in lines]
            self.fields = _commonest([counts[at] for at in body])
            self.width = max(len(rows[at]) for at in body if counts[at] == self.fields)
        full = [rows[at] for at in body if len(rows[at]) == self.width]
        self.starts_with_name = not _starts_with_value(full[0])
        columns = enumerate(zip(*full, strict=True))
        self.numeric = [p for p, cells in columns if any(cells) and mostly_values(cells)]
        # So many leading lines read like titles or labels.
        self.text_lines = len(list(itertools.takewhile(self._is_text, range(len(rows)))))

    def preview(self, first: int) -> Preview:
        """Take the header from a line above the rows, or else from a comment, if there is one."""
        wants_header = self.options.header
        if self.dialect.has_attributes and not wants_header:
            return self._under(None, 0, first)
        if wants_header is not False and (at := self._header()) is not None:
            labels = self._labels(at)
            preview = self._under(labels, at + 1, self.lines[at].number + 1)
            if not find_ends(labels) and (found := self._under_comment(preview, at + 1)):
                return found
            return self._with_header_line(preview, at)
        titles = range(0 if wants_header else self.text_lines)
        start = next(filter(self._may_be_row, titles), self.text_lines)
        body_line = self.lines[start - 1].number + 1 if start else first
        preview = self._under(None, start, body_line)
        if wants_header is False or not preview.rows:
            return preview
        if (self.numeric or not wants_header) and (found := self._under_comment(preview, start)):
            return found
        if wants_header:
            preview = self._under(self.rows[start], start + 1, self.lines[start].number + 1)
            return self._with_header_line(preview, start)
        *keys, last = preview.rows[0] or [""]
        is_wordy = not self.numeric and len(keys) < self.width
        is_series = last == "0" and not any(map(is_value, keys))
        is_unsure = is_wordy or is_series or may_be_cross_table(preview.rows)
        return replace(preview, may_start_with_header=is_unsure)

    def _with_header_line(self, preview: Preview, at: int) -> Preview:
        """Note the header's line. If it has words above numbers, its copies below are no rows."""
        preview = replace(preview, header_line=self.lines[at])
        has_words = not all(map(is_value, self._over_numbers(preview.header or ())))
        return preview.without_repeated_header() if has_words else preview

    def _under_comment(self, preview: Preview, start: int) -> Preview | None:
        """The preview under the labels in a comment just above its rows, if there are any."""
        found = labels_in_comments(preview, self.width, self.options)
        return self._under(found[0], start, found[1] + 1) if found else None

    def _under(self, labels: Row | None, start: int, body_line: int) -> Preview:
        """The preview with these labels, if the rows begin at that position in the sample."""
        width, has_extra_cell = self.width, False
        if labels is not None and start < len(self.rows):
            is_short = start and self.dialect.field_count(self.lines[start - 1].raw) < width
            if is_short and len(labels) == width - 1:
                has_row_names = self._has_row_names(start - 1)
                labels = ["", *labels] if has_row_names else labels
                has_extra_cell = has_row_names is None
            elif len(labels) <= self.fields:
                width = max(width, len(labels))
            elif self.options.columns is None:
                width = max(width, _promised_width(labels))
            labels = [*labels, *[""] * width][:width]
            if _RULE.fullmatch(self.lines[start].text):
                start, body_line = start + 1, self.lines[start].number + 1
        numeric = [p in self.numeric for p in range(width)] if self.may_have_names else []
        if self.options.ids == "names":
            numeric[:1] = [False]
        dialect = replace(self.dialect, numeric=tuple(numeric))
        rows, lines = self.rows[start:], self.lines[start:]
        return Preview(self.file, dialect, body_line, width, labels, rows, lines, has_extra_cell)

    def _header(self) -> int | None:
        """The position of the line that holds the labels."""
        for at in range(min(self.text_lines + 1, len(self.rows))):
            if self._is_surely_header(at):
                return at
        wide = list(filter(self._is_as_wide_as_rows, range(self.text_lines)))
        last = self.text_lines - 1
        if self.width == 1 and last >= 0 and len(wide) < 2 and not self.options.header:
            self._refuse_damaged_value(last)
        if wide:
            if self._is_damaged_row(wide[0]) and not self.options.header:
                return None
            known = filter(self._has_known_label, wide)
            return next(itertools.filterfalse(self._is_damaged_row, known), wide[0])
        if last < 0 or self._is_damaged_row(last):
            return None
        is_demanded = self.options.header and len(self.rows[last]) == self.width - 1 > 1
        return last if is_demanded or self._has_row_names(last) is not False else None

    def _labels(self, at: int) -> list[str]:
        """A line's cells as a header, whose tabs and indentation count even among spaced rows."""
        raw, cells = self.lines[at].raw, self.rows[at]
        if self.dialect.delimiter is not None:
            return cells
        if "\t" in raw and len(tabbed := split_line(raw, "\t")) == self.width:
            return tabbed
        lacking = self.width - len(cells)
        is_indented = len(raw) - len(raw.lstrip(" ")) == lacking > 0
        if is_indented and not self.lines[-1].raw[0].isspace():
            return [""] * lacking + cells
        return cells

    def _over_numbers(self, labels: Row) -> list[str]:
        return [labels[p] for p in self.numeric if p < len(labels)]

    def _is_surely_header(self, at: int) -> bool:
        """Whether no row would hold this line's labels. Refuses the file if some row might."""
        labels = self._labels(at)
        count = len(labels)
        if count < self.width - 1:
            return False
        cornered = [""] * (self.width - count) + labels
        if is_square(cornered, self.rows[at + 1 :]) or self._are_numbered(labels, at):
            return True
        if ends_in_series(labels):
            labels = labels[:-1]
            is_worded = any(self._over_numbers(labels)) and not any(map(is_value_or_marker, labels))
            if count == self.width and is_worded and not self._recurs(at):
                return True
        ends = find_ends(labels)
        may_be_prose = self.dialect.delimiter is None and count > self.width
        if ends and not (may_be_prose and max(ends.source, ends.target) > 1):
            return self._are_ends_labels(labels, ends.may_be_names, at)
        is_pair = any(are_pair(a, b) and role_of(b) for a, b in itertools.pairwise(labels))
        is_indexed = len(labels) > 2 and not labels[0]
        if count != self.width or any(map(is_value_or_marker, labels)):
            return False
        if is_indexed and self.numeric == list(range(1, count)) and all(labels[1:]):
            return True
        return (is_pair or is_indexed) and not self._recurs(at)

    def _are_ends_labels(self, labels: Row, may_be_names: bool, at: int) -> bool:
        """Whether a line with words for a source and a target is a header. They may be nodes."""
        over_numbers = self._over_numbers(labels)
        if self.options.header or any(x and not is_value_or_marker(x) for x in over_numbers):
            return True
        has_value = any(map(is_value_or_marker, labels))
        if has_value and (may_be_names or self._recurs(at)):
            return False
        if has_value or (may_be_names and self._recurs(at)):
            raise self.file.line_fault(self.lines[at], HEADER_OR_ENTRY)
        return True

    def _are_numbered(self, labels: Row, at: int) -> bool:
        """Whether the labels are pandas' `0,1,...` after an index. Refuses if they may be a row."""
        numbers = list(itertools.dropwhile(is_index, labels))
        later = [row for row in self.rows[at + 1 :] if len(row) == self.width]
        if not numbers or not count_from(0, numbers):
            return False
        if len(labels) != self.width or self.width < 2 or not later:
            return False
        if len(numbers) < len(labels):
            return all(row[0] for row in later)
        columns = zip(*later, strict=True)
        is_unlike = any(not any(x.lstrip("-").isdecimal() for x in cells) for cells in columns)
        has_real_ids = all(row[0].endswith(".0") or not is_value(row[0]) for row in later)
        is_telling = len(later) >= 3 or has_real_ids
        is_telling = not self.numeric or (is_telling and self.dialect.usual_gap != " ")
        if is_unlike and is_telling and self.options.header is None:
            raise self.file.line_fault(self.lines[at], HEADER_OR_ENTRY)
        return False

    def _has_row_names(self, at: int) -> bool | None:
        """Whether the line labels all columns but a first one of row names, as R writes it.

        None if it may as well be a title, or lack the last label.
        """
        labels, rows = self.rows[at], self.rows[at + 1 :]
        names = [row[0] for row in rows if row]
        if len(labels) != self.width - 1 or not names or len(set(names)) < len(names):
            return False
        if is_square(["", *labels], rows):
            return True
        if all(line.text.startswith('"') for line in self.lines[at:]):
            is_all_quoted = all(x.text.count('"') == 2 * self.width for x in self.lines[at + 1 :])
            if not is_all_quoted or not self.numeric[1:]:
                return True
        ids = [cell for row in rows for cell in row[1:3]]
        if self.width < 3 or any(is_value(x) and not re.fullmatch(r"\d+(\.0*)?", x) for x in ids):
            return False
        is_known = bool(find_ends(labels)) or are_pair(labels[0], labels[1])
        counts = count_from(0, names) or count_from(1, names)
        if is_known and (counts or self.width - 1 not in self.numeric):
            return True
        return None if is_known or names[0].isdecimal() else False

    def _is_text(self, at: int) -> bool:
        """Whether a line lacks a row's numbers, or has another width and reads like prose."""
        row, width = self.rows[at], self.width
        if len(row) == width:
            return bool(self.numeric) and not any(is_value(row[p]) for p in self.numeric)
        if _starts_with_value(row) or all(map(is_value, row[-max(2, width - 1) :])):
            return False
        if not self.starts_with_name or len(row) == 1 or self._has_row_names(at):
            return True
        if self.dialect.delimiter is None:
            return len(row) > width and not any(map(is_value, row[:width]))
        return " " in row[0]

    def _is_as_wide_as_rows(self, at: int) -> bool:
        return self.width <= len(self._labels(at)) <= max(self.width, self.fields)

    def _may_be_row(self, at: int) -> bool:
        """Whether a line of text is a row all the same. Among names, any with the delimiter is."""
        if self._is_as_wide_as_rows(at) or self._is_damaged_row(at):
            return True
        gap = self.dialect.usual_gap
        return self.starts_with_name and (gap == " " or gap in self.lines[at].raw)

    def _is_damaged_row(self, at: int) -> bool:
        """Whether a line of text has missing values for numbers, or names that recur."""
        row = self._labels(at)
        if all(map(is_missing, row)):
            return True
        if len(row) != self.width:
            return len(row) < self.width and self._recurs(at)
        cells = [row[p] for p in self.numeric if row[p]]
        missing = list(filter(is_missing, cells))
        if missing and (missing == cells or any(len(cell) > 1 for cell in missing)):
            return True
        if self.starts_with_name and any(re.match(r"[-+$€£<>~]?\d", cell) for cell in cells):
            return True
        return not self._has_known_label(at) and self._recurs(at)

    def _has_known_label(self, at: int) -> bool:
        return any(is_index(x) or role_of(x) for x in self._over_numbers(self._labels(at)))

    def _recurs(self, at: int) -> bool:
        """Whether a name in this line is in a row below too, but perhaps with another number."""

        def names(row: Row) -> set[str]:
            found = (cell for cell in row if cell and not is_value(cell))
            return {re.sub(r"\d+$|(?<=[a-z_])[A-Z]$", "0", name) for name in found}

        own, below = names(self.rows[at]), range(at + 1, len(self.rows))
        return any(own & names(self.rows[k]) and not self._is_text(k) for k in below)

    def _refuse_damaged_value(self, at: int) -> None:
        """Refuse a line above a single column that may be a bad first value, and not a header."""
        words = unicodedata.normalize("NFKC", " ".join(self.rows[at])).split()
        if len(words) <= 2 and any(map(is_value_or_marker, words)):
            cause = "is no number. If it is a header, pass header=True."
            raise self.file.line_fault(self.lines[at], cause)


def _promised_width(labels: Row) -> int:
    """The cells that rows need for the ids, and for a weight, that the header names."""
    is_edge_list = bool(find_ends(labels)) or are_pair(labels[0], labels[1])
    has_weight = any(role_of(label) in AMOUNTS for label in labels[2:])
    return len(labels) if is_edge_list and has_weight else 2 * is_edge_list


def _commonest(counts: list[int]) -> int:
    return collections.Counter(counts).most_common(1)[0][0]


def _starts_with_value(row: Row) -> bool:
    return is_value(next(filter(None, row), ""))
