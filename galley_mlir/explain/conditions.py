"""The conditions under which a plan holds, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from galley_mlir.ir.formats import Format
from galley_mlir.ir.properties.traits import FULL, Traits, size_class
from galley_mlir.runtime.traits import Conditions
from galley_mlir.storage.formats import format_name


def conditions_text(conditions: Conditions | None) -> Iterator[str]:
    """A phrase for each operand's traits, then one for each fact. Shapes and dtypes are fixed."""
    if conditions is not None:
        yield from (f"{name} {', '.join(_traits(x))}" for name, x in conditions.traits.items())
        yield from facts_text(conditions)


def facts_text(conditions: Conditions) -> Iterator[str]:
    """A phrase for each fact about values, which a call tests before it reuses the plan."""
    for name, bounds in conditions.bounds.items():
        yield f"{name} from {bounds.low:g} to {bounds.high:g}" + (" or NaN" if bounds.nan else "")
    for name, is_short in conditions.short_rows.items():
        yield f"{name} with {'only short rows' if is_short else 'a long row'}"


def format_text(format: Format) -> str:
    if name := format_name(format):
        return name
    if format.is_dense and format.order == tuple(reversed(range(len(format.order)))):
        return "dense by columns"
    is_in_order = format.order == tuple(sorted(format.order))
    return f"({', '.join(format.levels)})" + ("" if is_in_order else f" in order {format.order}")


def _traits(traits: Traits) -> Iterator[str]:
    if not traits.shape:
        yield "of this value"
        return
    yield format_text(traits.format)
    if fill := np.frombuffer(traits.fill, traits.dtype)[0]:
        yield f"fill {fill}"
    if traits.size_class != FULL:
        least = 0 if traits.size_class == size_class(0) else 2 ** (traits.size_class - 1)
        yield f"{least:,} to {2**traits.size_class - 1:,} entries"
    if traits.ones:
        yield "all ones"
    if traits.singletons:
        yield "one entry a row" if len(traits.shape) == 2 else "a singleton level"
    if traits.finite:
        yield "finite"
