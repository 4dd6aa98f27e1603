"""Drops the statements, and the values carried by loops, that a program's outputs do not need."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.ir.expr import Literal
from galley_mlir.ir.input import (
    Break,
    Loop,
    Query,
    Rearrange,
    Statement,
    every_statement,
    names_read,
)

_TRUE = Literal(np.True_)


def live_names(
    statements: Sequence[Statement], outputs: Iterable[str], shown: Container[str] = ()
) -> set[str]:
    """The names whose values can reach an output, in the bodies of loops too.

    The carried names among `shown` are live if their loop is, since its error shows them.
    """
    needs = dict(_needs(statements, set()))
    for loop in every_statement(statements):
        if isinstance(loop, Loop):
            kept = (x.name for x in loop.carried if x.name in shown)
            needs[loop.goes_on] = (*needs[loop.goes_on], *kept)
    live, waiting = set(), list(outputs)
    while waiting:
        if (name := waiting.pop()) not in live:
            live.add(name)
            waiting += needs.get(name, ())
    return live


def keep_live(statements: Sequence[Statement], live: set[str]) -> tuple[Statement, ...]:
    """The statements that define live names."""
    return tuple(_kept(statements, live, ()))


def unread_gathers(statements: Sequence[Statement]) -> list[str]:
    """The gathers that nothing reads. They are there to check the range of their keys."""
    every = list(every_statement(statements))
    read = {name for x in every for name in names_read(x)}
    read.update(x.next for loop in every if isinstance(loop, Loop) for x in loop.carried)
    return [x.name for x in every if isinstance(x, Rearrange) and x.name not in read]


def _needs(
    statements: Sequence[Statement | Break], true: set[str]
) -> Iterator[tuple[str, Sequence[str]]]:
    """Each name with those that it depends on. `true` collects the constants that are true."""
    for statement in statements:
        if isinstance(statement, Loop):
            yield from _needs_of_carried(statement, true)
            yield from _needs(statement.body, true)
        elif not isinstance(statement, Break):
            yield statement.name, names_read(statement)
            if isinstance(statement, Query) and statement.expr == _TRUE:
                true.add(statement.name)


def _needs_of_carried(loop: Loop, true: set[str]) -> Iterator[tuple[str, Sequence[str]]]:
    breaks = [x for x in loop.body if isinstance(x, Break)]
    control = [loop.goes_on, *(x.condition for x in breaks)]
    always_runs = any(x.name == loop.goes_on and x.start in true for x in loop.carried)
    for k, x in enumerate(loop.carried):
        start = [] if x.start is None else [x.start]
        ends = [x.next, *(exit.values[k] for exit in breaks)]
        yield x.name, [*start, x.next]
        yield x.result, [*control, *ends, *([] if always_runs else start)]


def _kept(
    statements: Sequence[Statement | Break], live: set[str], places: Sequence[tuple[int, str]]
) -> Iterator[Any]:
    """`places` has the position of each value that the loop around keeps, and its name there."""
    for statement in statements:
        if isinstance(statement, Break):
            values = statement.values
            kept = (values[k] if values[k] in live else name for k, name in places)
            yield Break(statement.condition, tuple(kept))
        elif isinstance(statement, Loop):
            if statement.goes_on in live:
                yield _kept_loop(statement, live)
        elif statement.name in live:
            yield statement


def _kept_loop(loop: Loop, live: set[str]) -> Loop:
    kept = {k: x for k, x in enumerate(loop.carried) if x.name in live or x.result in live}
    carried = tuple(x if x.start in live else x._replace(start=None) for x in kept.values())
    body = _kept(loop.body, live, [(k, x.name) for k, x in kept.items()])
    return replace(loop, carried=carried, body=tuple(body))
