"""The options of `load` that say how to read a text file."""

from __future__ import annotations

import enum
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

from galley_mlir.errors import FileFormatError
from galley_mlir.storage.validate import MAX_RANK


class Default(enum.Enum):
    """The default of an option for which `None` has another meaning."""

    USUAL_COMMENTS = enum.auto()

    def __repr__(self) -> str:
        return "<the usual marks>"


USUAL_COMMENTS = Default.USUAL_COMMENTS


@dataclass(frozen=True)
class TextOptions:
    """The validated options, which `load` describes. A default leaves the choice to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    columns: Sequence[int | str] | None = None
    ndim: int | None = None
    base: int | None = None
    ids: str | None = None
    comments: str | Sequence[str] | Default | None = USUAL_COMMENTS

    def __post_init__(self) -> None:
        expectations = {
            "encoding": (_is_encoding, "the name of a text encoding, such as 'cp1252'"),
            "delimiter": (_is_delimiter, "one character, such as ',', or ' ' for white space"),
            "decimal": (lambda mark: mark in (".", ","), "'.' or ','"),
            "skip_rows": (lambda count: _is_whole(count, 0), "a number of lines"),
            "header": (lambda flag: isinstance(flag, bool), "True or False"),
            "columns": (_is_selection, "a list of different column names or positions from 0"),
            "ndim": (lambda rank: _is_whole(rank, 1, MAX_RANK), "a number of dimensions"),
            "base": (lambda base: _is_whole(base, 0), "the first id, such as 0 or 1"),
            "ids": (lambda ids: ids in ("names", "numbers"), "'names' or 'numbers'"),
            "comments": (_are_marks, "a mark such as '#', a list of marks, or None"),
        }
        for name in self.given():
            is_valid, expected = expectations[name]
            if not is_valid(getattr(self, name)):
                raise FileFormatError(f"{name} must be {expected}, not {getattr(self, name)!r}.")

    def given(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        return [x.name for x in fields(self) if getattr(self, x.name) is not x.default]


def _is_whole(value: object, low: int, high: int = 2**31 - 1) -> bool:
    return isinstance(value, numbers.Integral) and low <= int(value) <= high


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value in "\t ,;|:!$&*/=@^~"


def _are_marks(value: object) -> bool:
    """Whether these can start comments. A mark that a number can start with would drop rows."""
    marks = value if isinstance(value, list | tuple) else [value]
    return value is None or all(
        isinstance(mark, str) and mark.isprintable() and re.match(r'[^\s\d"+.-]|--', mark)
        for mark in marks
    )


def _is_encoding(value: str) -> bool:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_selection(value: object) -> bool:
    return (
        isinstance(value, list | tuple)
        and all(isinstance(item, str) or _is_whole(item, 0) for item in value)
        and 0 < len(set(value)) == len(value)
    )
