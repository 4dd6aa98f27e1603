"""The options of `load` that say how to read a text file."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields

from galley_mlir.errors import FileFormatError
from galley_mlir.storage.validate import MAX_RANK


@dataclass(frozen=True)
class TextOptions:
    """`None` leaves the choice to the file. See `load` for the meanings."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    columns: Sequence[int | str] | None = None
    ndim: int | None = None
    base: int | None = None
    ids: str | None = None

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
        }
        for name in self.given():
            is_valid, expected = expectations[name]
            if not is_valid(getattr(self, name)):
                raise FileFormatError(f"{name} must be {expected}, not {getattr(self, name)!r}.")

    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]


def _is_whole(value: object, low: int, high: int = 2**31 - 1) -> bool:
    return isinstance(value, numbers.Integral) and low <= int(value) <= high


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value in "\t ,;|:!$&*/=@^~"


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
