"""Recognising what one cell of text holds: a number, a truth value, a missing value or a word."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

Row = Sequence[str]

SPREADSHEET_ERROR = (
    r"#(N/A|NV|N/D|N/B|NAME\?|NOM\?|DIV/0!|GETTING_DATA"
    r"|¡?(REF|VALUE|NUM|NULL|SPILL|CALC|FIELD|ERROR|WERT|BEZUG|ZAHL|VALEUR|VALOR|DIV/0)!)"
)
"""A pattern for a spreadsheet's damaged cell, which must not pass for a comment."""

GROUPED = r"[+-]?[1-9]\d{0,2}%s\d{3}"
"""A number whose one mark, put in for `%s`, may be decimal or may separate thousands."""

_NUMBER = re.compile(
    r"[+\-\u2212]?((\d+([.,'\u00a0\u202f]\d+)*[.,]?|[.,]\d+)([edq][+\-\u2212]?\d+|[+-]\d{3})?"
    r"|inf|infinity|nan)",
    re.IGNORECASE,
)
_MISSING = re.compile(
    rf"|n/?a|n\.a\.|<na>|nat|null|none|missing|\\n|[-?.\u2013\u2014]+|#+|err:\d+"
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in ("true", "false")


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or is how some program writes a missing or damaged value."""
    return _MISSING.fullmatch(cell) is not None


def is_value_or_missing(cell: str) -> bool:
    return is_value(cell) or is_missing(cell)


def is_value_or_marker(cell: str) -> bool:
    """Whether the cell is a value, or a marker such as `NA` for a missing one. Empty is neither."""
    return bool(cell) and is_value_or_missing(cell)


def words_in(rows: Iterable[Row]) -> set[str]:
    """The cells that are no values."""
    return {cell for row in rows for cell in row if not is_value(cell)}


def count_from(first: int, cells: Row) -> bool:
    """Whether the cells spell `first`, `first + 1`, and so on."""
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def mostly_values(cells: Sequence[str]) -> bool:
    """Whether a column holds numbers, though some may be missing or damaged."""
    others = [cell for cell in cells if not cell.isdecimal() and not is_value(cell)]
    return len(cells) - len(others) >= len(others) - sum(map(is_missing, others))


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """The decimal mark that the first unambiguous number shows. `1.200` counts only if none is."""
    weak = None
    for cell in filter(is_number, cells):
        mark = max(".,", key=cell.rfind)
        if cell.count(mark) != 1:
            continue
        if not re.fullmatch(GROUPED % re.escape(mark), cell) or (mark, delimiter) == (",", ";"):
            return mark
        weak = weak or ("." if mark == "." else None)
    return weak
