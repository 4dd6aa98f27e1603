"""Telling row numbers and times, by their values, from the ids and weights that they resemble."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from galley_mlir.storage.values import Array

_UNIX_SECONDS = (6.3e8, 2.2e9)  # 1990 to 2039
_FEWEST_ELAPSED_TIMES = 20
_FIRST_ROWS = 2000


def as_numbers(cells: Sequence[str]) -> Array:
    """The cells that are plain numbers, with either decimal mark."""
    plain = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?"
    return np.array([float(x.replace(",", ".")) for x in cells if re.fullmatch(plain, x)])


def are_whole(values: Array) -> bool:
    return values.dtype.kind != "f" or bool((values == np.floor(values)).all())


def are_row_numbers(values: Array) -> bool:
    """Whether the values are consecutive whole numbers, each once, in any order."""
    first = values[:_FIRST_ROWS]
    if len(values) < 2 or values.dtype.kind == "b" or len(np.unique(first)) < len(first):
        return False
    low = values.min().item()
    may_be_chance = len(values) < 3 or (len(values) < 5 and (np.diff(values) != 1).any())
    return (
        values.max().item() - low == len(values) - 1
        and (low == 0 or not may_be_chance)
        and are_whole(values)
        and len(np.unique(values)) == len(values)
    )


def are_timestamps(values: Array) -> bool:
    """Whether all are Unix times, in seconds or a finer unit, or dates such as 20240131."""
    return len(values) > 0 and _are_timestamps(values[:_FIRST_ROWS]) and _are_timestamps(values)


def are_elapsed_times(values: Array, ids: Sequence[Array]) -> bool:
    """Whether the rows look like a log: edges recur, while whole numbers rise in uneven steps."""
    first = values[:_FIRST_ROWS]
    if len(first) < _FEWEST_ELAPSED_TIMES or first.dtype.kind != "i":
        return False
    steps = np.diff(first)
    if (steps < 0).any() or 2 * (steps > 0).sum() < len(steps) or len(np.unique(steps)) < 4:
        return False
    edges = np.stack([column[:_FIRST_ROWS] for column in ids], axis=1)
    return len(np.unique(edges, axis=0)) < len(edges) and bool((values[1:] >= values[:-1]).all())


def _are_timestamps(values: Array) -> bool:
    low, high = float(values.min()), float(values.max())
    earliest, latest = _UNIX_SECONDS
    if any(earliest * unit <= low and high <= latest * unit for unit in (1, 1e3, 1e6, 1e9)):
        return bool((values / 10 ** int(np.log10(low) - 3) % 1).any())  # amounts are round
    if not (low >= 19_000_101 and high <= 20_991_231 and are_whole(values)):
        return False
    months, days = values // 100 % 100, values % 100
    return bool(((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())
