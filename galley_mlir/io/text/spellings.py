"""Refusing integer ids that only their spelling tells apart, such as `007` and `7`.

Each block is searched for a padded id as it is read. Only a file that has one is read again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from galley_mlir.io.text.cells import Column, Holds
from galley_mlir.io.text.table import Table
from galley_mlir.storage.values import Array


def refuse_merged_ids(table: Table, ids: Sequence[Array], is_graph: bool) -> None:
    """`ids` are the table's first columns. A graph's two columns hold the same nodes."""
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
    """The place of the first number that is spelled anew, after that of its first spelling."""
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
