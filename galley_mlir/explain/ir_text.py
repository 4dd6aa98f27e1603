"""Parts of the IR as a report shows them: conditions, formats, programs and rearrangements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from textwrap import indent

import numpy as np

from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import Break, InputProgram, Loop, Rearrange, Statement
from galley_mlir.ir.properties.traits import FULL, Traits, entries_in
from galley_mlir.ir.rearrangements import (
    Concat,
    Gather,
    OneHot,
    Reshape,
    Select,
    StoredPlaces,
    Stride,
)
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.storage.formats import format_name


def conditions_text(conditions: Conditions | None) -> Iterator[str]:
    """A phrase for each operand's traits, then one for each fact. Shapes and dtypes are fixed."""
    if conditions is not None:
        yield from (f"{name} {', '.join(_traits(x))}" for name, x in conditions.traits.items())
        yield from conditions.phrases()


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
        least, most = entries_in(traits)
        yield f"{least:,} to {most:,} entries"
    if traits.ones:
        yield "all ones"
    if traits.singletons:
        yield "one entry a row" if len(traits.shape) == 2 else "a singleton level"
    if traits.finite:
        yield "finite"


def program_text(program: InputProgram) -> str:
    return "\n".join(map(_statement_text, program.statements))


def _statement_text(statement: Statement | Break) -> str:
    if isinstance(statement, Loop):
        body = "\n".join([*map(_statement_text, statement.body), statement.ending])
        return f"{statement.heading}:\n{indent(body, '    ')}"
    return rearrangement_text(statement) if isinstance(statement, Rearrange) else str(statement)


def rearrangement_text(statement: Rearrange) -> str:
    """A slice, a reshape or the like, in NumPy's notation."""
    sources = ", ".join(statement.sources)
    match statement.action:
        case Select(picks, shape):
            text = f"{sources}[{', '.join(_pick(pick, shape) for pick in picks)}]"
            axes = [pick.axis for pick in picks if isinstance(pick, Stride)]
            if len(axes) > len(shape):
                text = f"diagonal({text})"
        case Reshape(shape):
            text = f"reshape({sources}, {shape})"
        case Concat(axis):
            text = f"concat([{sources}], axis={axis})"
        case StoredPlaces():
            text = f"stored({sources})"
        case OneHot(shape):
            text = f"one_hot([{sources}], shape={shape})"
        case Gather(picks, shape):
            source, *keys = statement.sources
            read = [f"i{x}" if isinstance(x, int) else _at(keys.pop(0), x) for x in picks]
            return f"{_at(statement.name, range(len(shape)))} = {source}[{','.join(read)}]"
    return f"{statement.name} = {text}"


def _at(name: str, axes: Sequence[int]) -> str:
    return f"{name}[{','.join(f'i{axis}' for axis in axes)}]" if axes else name


def _pick(pick: int | Stride, shape: tuple[int, ...]) -> str:
    """One index of a selection: a position, or a slice."""
    if not isinstance(pick, Stride):
        return str(pick)
    stop = pick.start + pick.step * (shape[pick.axis] - 1) + (1 if pick.step > 0 else -1)
    return f"{pick.start}:{stop if stop >= 0 else ''}" + f":{pick.step}" * (pick.step != 1)
