"""Clears away what differentiating leaves behind: copies, constants, repeats and dead statements.

A derivative reads many values, and the optimizer prices each that is read twice. So the fewer
there are, the shorter and the better its search.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from galley_mlir.frontend.liveness import keep_live, live_names, unread_gathers
from galley_mlir.gradients.slopes import simplified
from galley_mlir.gradients.writer import Line, indices_of, renamed
from galley_mlir.ir.expr import Access, Literal, Sweep, accesses, rewrite
from galley_mlir.ir.gradient_operators import unmarked
from galley_mlir.ir.input import InputProgram, Loop, Query, Rearrange, every_statement
from galley_mlir.ir.rearrangements import Gather
from galley_mlir.logical.rules.inline_definitions import inline
from galley_mlir.logical.rules.rename_apart import renamed_apart


def tidied(program: InputProgram, written: InputProgram) -> InputProgram:
    """It keeps what the `written` program has for the sake of errors alone."""
    checks = unread_gathers(written.statements)
    # The transpose of a gather checks only those keys that are no scalars.
    checks += [
        x.name
        for x in every_statement(written.statements)
        if isinstance(x, Rearrange) and isinstance(x.action, Gather) and () in x.action.picks
    ]
    loops = (x for x in every_statement(written.statements) if isinstance(x, Loop))
    shown = {x.name for loop in loops for x in loop.carried if x.label}
    kept = {*program.outputs, *checks}
    statements = tuple(_Tidier(kept).block(program.statements, {}))
    live = live_names(statements, kept, shown)
    return replace(program, statements=keep_live(statements, live))


class _Tidier:
    def __init__(self, kept: set[str]) -> None:
        self._kept = kept
        self._same: dict[str, str] = {}
        self._free: dict[str, Query] = {}

    def block(self, lines: Sequence[Line], seen: dict[Hashable, str]) -> Iterator[Any]:
        for line in lines:
            if isinstance(line, Loop):
                body = tuple(self.block(line.body, seen.copy()))
                yield replace(renamed(replace(line, body=()), self._same), body=body)
                continue
            line = renamed(line, self._same)
            if isinstance(line, Query):
                line = self._shortened(line)
            if isinstance(line, Query | Rearrange):
                first = _copied(line) or seen.setdefault(_key(line), line.name)
                if first != line.name and line.name not in self._kept:
                    self._same[line.name] = first
                    continue
            yield line

    def _shortened(self, query: Query) -> Query:
        free = {x.name: self._free[x.name] for x in accesses(query.expr) if x.name in self._free}
        if isinstance(query.expr, Sweep):  # whose operand must keep its indices
            free = {name: x for name, x in free.items() if len(x.expr.free) == len(x.indices)}
        query = inline(query, free) if free else query
        query = replace(query, expr=rewrite(query.expr, lambda x: simplified(unmarked(x))))
        if isinstance(query.expr, Access | Literal):
            self._free[query.name] = query
        return query


def _copied(line: Query | Rearrange) -> str | None:
    match line:
        case Query(_, indices, Access(name, read)) if read == indices:
            return name
    return None


def _key(line: Query | Rearrange) -> Hashable:
    """What two statements share if they give the same tensor."""
    if isinstance(line, Rearrange):
        return line.action, line.sources
    places = indices_of([index.extent for index in line.indices], "#")
    return places, renamed_apart(line.expr, dict(zip(line.indices, places, strict=True)))
