"""Refusing ids that are out of range, missing, or one number in two spellings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from galley_mlir.io.text.arrow import contains
from galley_mlir.io.text.cells import SPREADSHEET_ERROR
from galley_mlir.io.text.columns import Column, Holds
from galley_mlir.io.text.names import Names
from galley_mlir.io.text.table import Table
from galley_mlir.storage.levels import INT64_MAX
from galley_mlir.storage.values import Array

_MISSING_NAME = rf"^(NA|N/A|NaN|<NA>|\\N|{SPREADSHEET_ERROR})$"


def rebase(
    table: Table, ids: Sequence[Array], base: int, shape: Sequence[int] | None, advice: str = ""
) -> list[int]:
    """Check the ids' range, make them count from 0 in place, and give their least extents."""
    extents, faults = [], []
    for dimension, column in enumerate(ids):
        last = min(INT64_MAX - 1 if shape is None else shape[dimension] - 1 + base, INT64_MAX)
        low, high = (int(column.min()), int(column.max())) if len(column) else (base, base - 1)
        if low < base or high > last:
            row = int(((column < base) | (column > last)).argmax())
            allowed = f"outside {base} to {last}"
            if shape is None and column[row] < base:
                allowed = f"below {base}"
            faults.append((row, f"the {table.columns[dimension].role} {column[row]} is {allowed}."))
        elif base:
            column -= base
        extents.append(high - base + 1)
    if faults:
        row, cause = min(faults)
        raise table.fault(cause + advice, row)
    return extents


def refuse_missing_names(table: Table, coords: Sequence[Array], names: Names) -> None:
    """Refuse a name that marks a missing id. Among codes such as `US`, though, `NA` is a name."""
    faults = []
    is_shared = not isinstance(names, tuple)
    for listed, columns in [(names, coords)] if is_shared else zip(names, zip(coords), strict=True):
        if listed is None:
            continue
        for code in contains(listed, _MISSING_NAME).nonzero()[0].tolist():
            name = listed[code].as_py()
            if name != "NA" or contains(listed, "^[A-Z]{2}$").sum() == 1:
                rows = np.logical_or.reduce([column == code for column in columns])
                faults.append((int(rows.argmax()), name))
    if faults:
        row, name = min(faults)
        cause = f"the id {name!r} marks a missing value. If it is a name, pass ids='names'."
        raise table.fault(cause, row)


def refuse_merged_ids(table: Table, ids: Sequence[Array], is_graph: bool) -> None:
    """Refuse ids that only their spelling tells apart, such as `007` and `7`.

    `ids` are the table's first columns; in a graph, both hold the same nodes. The file is read
    again for the spellings, but only if the first reading met a padded id.
    """
    if not table.has_padded_ids:
        return
    numeric = [at for at in range(len(ids)) if table.columns[at].holds is Holds.INDEX]
    columns = [Column(table.columns[at].position, Holds.SPELLING, "id") for at in numeric]
    spellings = dict(zip(numeric, replace(table, columns=columns).read(), strict=True))
    for group in [numeric] if is_graph else [[at] for at in numeric]:
        values = np.stack([ids[at] for at in group], axis=1).reshape(-1)
        lengths = np.stack([spellings[at] for at in group], axis=1).reshape(-1)
        if (places := _first_clash(values, lengths)) is not None:
            first, second = (_spelled(int(values[p]), int(lengths[p])) for p in places)
            raise table.fault(
                f"the ids {first!r} and {second!r} are the same number. Pass ids='names' to keep "
                "them apart, or ids='numbers' to take them for one.",
                places[1] // len(group),
            )


def _first_clash(values: Array, lengths: Array) -> tuple[int, int] | None:
    """The two places of the first number that has a second spelling, or None."""
    if lengths.min() == lengths.max():
        return None
    places = lengths.nonzero()[0]
    _, firsts, groups = np.unique(values[places], return_index=True, return_inverse=True)
    earlier = places[firsts][groups]
    differs = lengths[places] != lengths[earlier]
    at = differs.argmax()
    return (int(earlier[at]), int(places[at])) if differs[at] else None


def _spelled(value: int, length: int) -> str:
    return f"{value:+0{-length}d}" if length < 0 else f"{value:0{length}d}"
