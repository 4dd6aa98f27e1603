"""The head of a table: where titles and the header end, and what the columns look like."""

from __future__ import annotations

import collections
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from galley_mlir.io.dialect import (
    SPREADSHEET_ERROR,
    Dialect,
    is_number,
    sample_cells,
    sample_of,
    sniff,
)
from galley_mlir.io.options import TextOptions
from galley_mlir.io.text import Text

_SUFFIX = r"[ _.-]?(node|vertex)?[ _.-]?(id|name)?"
_MISSING = re.compile(rf"n/?a|null|none|[-?]+|{SPREADSHEET_ERROR}", re.IGNORECASE)
_ROLES = [
    re.compile(f"({words}){_SUFFIX}", re.IGNORECASE)
    for words in (
        "source|src|from|start|origin|row|(node|vertex|id)[ _]?[1a]",
        "target|dst|dest|destination|to|end|col|column|(node|vertex|id)[ _]?[2b]",
        "weight|value|val|data",
    )
]


@dataclass(frozen=True)
class Head:
    """`rows` are the first rows of data. `header_is_certain` is false if the first may be one."""

    dialect: Dialect
    first_line: int
    width: int
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    header_is_certain: bool

    def cells(self, position: int) -> list[str]:
        return [row[position] for row in self.rows if position < len(row)]

    def is_numeric(self, position: int) -> bool:
        return _mostly_values(self.cells(position))

    def filled_columns(self) -> list[int]:
        """All but empty columns and a data frame's index."""
        promised = [p for p, label in enumerate(self.header or ()) if _role(label) is not None]
        positions = [p for p in range(self.width) if any(self.cells(p)) or p in promised]
        if self.header is None or len(self.header) != self.width or not positions:
            return positions
        if not self.header[positions[0]] and all(self.header[p] for p in positions[1:]):
            positions = positions[1:]
        return positions

    def edge_columns(self) -> list[int] | None:
        """Where the header names a source and a target: those, then what could be the weight."""
        labels = self.header or []
        roles = [_role(label) for label in labels[: self.width]]
        if roles.count(0) != 1 or roles.count(1) != 1:
            return None
        others = [p for p in self.filled_columns() if p >= len(roles) or roles[p] not in (0, 1)]
        weights = [p for p in others if roles[p : p + 1] == [2] or self.is_numeric(p)]
        return [roles.index(0), roles.index(1), *weights]


def read_head(text: Text, options: TextOptions, may_have_names: bool) -> Head:
    """Leading lines are skipped only if they cannot be data, so no bad row is lost silently."""
    skipped = options.skip_rows or 0
    sample = sample_of(line for line in text.lines() if line.number > skipped)
    dialect = sniff(sample, options.delimiter, options.decimal)
    rows = [sample_cells(line.text, dialect.delimiter) for line in sample]
    if not rows:
        return Head(dialect, skipped + 1, 0, None, [], True)
    body = [row for row in rows if _starts_with_value(row)]
    if not body or (may_have_names and body[-1] is not rows[-1] and 2 * len(body) < len(rows)):
        body = rows[len(rows) // 2 :]
    width = collections.Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    numeric = [p for p in range(width) if _mostly_values([row[p] for row in body])]

    def is_text(row: Sequence[str]) -> bool:
        if len(row) != width:
            ends_like_data = all(map(_is_value, row[-max(2, width - 1) :]))
            return (
                not _starts_with_value(row)
                and not ends_like_data
                and (_starts_with_value(body[0]) or _is_title(row, width, dialect))
            )
        return bool(numeric) and not any(_is_value(row[p]) for p in numeric)

    start = next((at for at, row in enumerate(rows) if not is_text(row)), len(rows))
    if width == 1 and start and not options.header and _is_damaged_value(rows[start - 1]):
        raise text.source.fault(
            f"{sample[start - 1].text[:60]!r} is no number. If it is a header, pass header=True.",
            sample[start - 1].number,
        )
    header = rows[start - 1] if start and len(rows[start - 1]) >= width else None
    if options.header is False and header is not None and len(header) == width:
        start, header = start - 1, None
    elif header is None or len(header) != width:
        is_known = start < len(rows) and {0, 1} <= set(map(_role, rows[start]))
        if start < len(rows) and (options.header or (options.header is None and is_known)):
            start, header = start + 1, rows[start]
    if header is not None and options.columns is None and 2 in map(_role, header[width:]):
        width = len(header)  # weights are promised, so their absence is a fault
    first_line = sample[start].number if start < len(rows) else sample[-1].number + 1
    is_certain = bool(numeric) or header is not None or options.header is not None
    return Head(dialect, first_line, width, header, rows[start:], is_certain)


def _is_damaged_value(row: Sequence[str]) -> bool:
    """In a single column, nothing else tells a bad first value from a header."""
    words = unicodedata.normalize("NFKC", " ".join(row)).split()
    return len(words) <= 2 and any(_is_value(word) or _MISSING.fullmatch(word) for word in words)


def _is_title(row: Sequence[str], width: int, dialect: Dialect) -> bool:
    """Among names, a first row of another width may be a damaged one. Prose is not."""
    if dialect.delimiter is None:
        return len(row) == 1 or (len(row) > width and not any(map(_is_value, row[:width])))
    return len(row) == 1 or " " in row[0]


def _role(label: str) -> int | None:
    return next((role for role, pattern in enumerate(_ROLES) if pattern.fullmatch(label)), None)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in ("true", "false")


def _mostly_values(cells: Sequence[str]) -> bool:
    return 2 * sum(map(_is_value, cells)) >= len(cells)


def _starts_with_value(row: Sequence[str]) -> bool:
    return _is_value(next(filter(None, row), ""))
