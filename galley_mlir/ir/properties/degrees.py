"""Degree statistics of a stored tensor, from which the chain bound starts."""

from __future__ import annotations

from typing import NamedTuple


class Degrees(NamedTuple):
    """Upper bounds on how the entries that differ from the fill are spread, by dimension.

    `distinct[d]` counts the coordinates of dimension `d` that have an entry, `largest[d]` the
    most entries at one such coordinate, and `fanout[d]` the most entries along `d` with all
    other dimensions fixed.
    """

    distinct: tuple[int, ...]
    largest: tuple[int, ...]
    fanout: tuple[int, ...]
