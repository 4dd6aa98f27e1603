"""Replaces each `Derivative` of a program by the statements that compute it.

>>> case = example("t = sum[i,j](A[i,j] * exp(x[j])); g[j] = grad(t, x)[j]")
>>> inputs = {name: Given(x.shape, x.dtype, None) for name, x in case.tensors.items()}
>>> show(*differentiated(InputProgram(case.statements, ("g",)), inputs).statements)
t'[j] = exp(x[j])
grad(t')[j] = sum[i](A[i,j])
grad(x)[j] = grad(t')[j] * t'[j]
g[j] = grad(x)[j]
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.gradients.cotangents import Cotangent, masked
from galley_mlir.gradients.loops import HISTORY_BYTES
from galley_mlir.gradients.masks import narrowest
from galley_mlir.gradients.modes import Differentiation
from galley_mlir.gradients.narrow import narrowed
from galley_mlir.gradients.supports import Given, Supports
from galley_mlir.gradients.tidy import tidied
from galley_mlir.gradients.writer import Line, ProgramWriter
from galley_mlir.ir.build import cast, literal
from galley_mlir.ir.expr import Expr
from galley_mlir.ir.input import (
    Derivative,
    InputProgram,
    Loop,
    Query,
    every_statement,
)

_MOST_ORDER = 3
"""A running product is differentiated exactly through so many zeros of a fiber."""


def has_derivatives(program: InputProgram) -> bool:
    return any(isinstance(x, Derivative) for x in every_statement(program.statements))


def differentiated(
    program: InputProgram, inputs: Mapping[str, Given], memory_limit: int | None = None
) -> InputProgram:
    """The same results by plain statements, for inputs that are sparse and dense as these are."""
    room = HISTORY_BYTES if memory_limit is None else min(HISTORY_BYTES, memory_limit // 4)
    expander = _Expander(program, inputs, room)
    whole = replace(program, statements=expander.block(program.statements, None))
    return narrowed(tidied(whole, program), inputs, program)


class _Expander:
    def __init__(self, program: InputProgram, inputs: Mapping[str, Given], room: int) -> None:
        self._writer, self._inputs, self._room = ProgramWriter(program, inputs), inputs, room
        self._open: list[tuple[Loop | None, list[str]]] = []
        """The blocks around the statement at hand, each with the loop whose body it is."""
        every = every_statement(program.statements)
        self._order = min(len({x.seeds for x in every if isinstance(x, Derivative)}), _MOST_ORDER)

    def block(self, lines: Sequence[Line], loop: Loop | None) -> Any:
        writer, done = self._writer, dict[str, Expr]()
        with writer.writing([]) as keys:
            self._open.append((loop, keys))
            for place, line in enumerate(lines):
                if isinstance(line, Loop):
                    writer.declare(line.carried)
                    line = replace(line, body=self.block(line.body, line))
                elif isinstance(line, Derivative):
                    if line.name not in done:
                        done |= self._expand(self._group(line, lines[place:]))
                    writer.types[line.name] = writer.types[line.target]
                    line = Query(line.name, writer.read(line.name).indices, done[line.name])
                writer.add(line)
            self._open.pop()
        return tuple(writer.listed(keys))

    def _group(self, first: Derivative, later: Sequence[Line]) -> list[Derivative]:
        """Those with the same seeds, which one walk gives, unless their targets are yet to come."""
        return [
            x
            for x in later
            if isinstance(x, Derivative) and (x.seeds, x.reverse) == (first.seeds, first.reverse)
            if x.target in self._writer.types
        ]

    def _expand(self, group: list[Derivative]) -> dict[str, Expr]:
        writer, seeds = self._writer, group[0].seeds
        targets = [x.target for x in group]
        variables = targets if group[0].reverse else [name for name, _ in seeds]
        known, earlier = self._known(variables, group[0].within_pass)
        walks = Differentiation(writer, known, self._order, self._room)
        keys = [key for _, block in self._open for key in block]

        def within_entries(name: str, value: Expr) -> Expr:
            mask = narrowest(known[name].outside)
            return masked(value, mask, writer.read(name).indices, writer)

        def seed(name: str, value: str) -> Expr:
            return cast(writer.read(value), writer.types[name].dtype)

        def define(name: str, value: Expr) -> str:
            return writer.define("(seed)", value, writer.read(name).indices).name

        if group[0].reverse:
            given = [(x, Cotangent(define(x, seed(x, y)))) for x, y in seeds if known[x].varies]
            terms = walks.reverse(keys, given, [*targets, *earlier])
            if terms.keys() & earlier:
                raise _history_refusal(earlier[min(terms.keys() & earlier)])
            found = {x: within_entries(x, writer.read(y.name)) for x, y in terms.items()}
        else:
            tangents = {x: define(x, within_entries(x, seed(x, y))) for x, y in seeds}
            walks.forward(keys, targets, tangents)
            found = {x: writer.read(tangents[x]) for x in targets if x in tangents}
        return {x.name: found.get(x.target) or literal(0, x.dtype) for x in group}

    def _known(self, variables: list[str], within_pass: bool) -> tuple[Supports, dict[str, str]]:
        """What varies so far, and the labels of the values that do so through earlier passes."""
        known, earlier = Supports(self._inputs), {}
        known.vary(name for name in variables if name in self._inputs)
        for loop, keys in self._open:
            if loop is not None:
                known.learn([loop])
                for x in loop.carried:
                    if known[x.name].varies and not within_pass:
                        earlier[x.name] = x.label
                    else:
                        fixed = {m: y for m, y in known[x.name].outside.items() if y is not None}
                        known[x.name] = known[x.name]._replace(varies=False, outside=fixed)
                known.vary(x.name for x in loop.carried if x.name in variables)
            known.learn(self._writer.listed(keys), variables)
        return known, earlier


def _history_refusal(label: str) -> ProgramError:
    return ProgramError(
        f"this gradient would have to reach back through '{label}' into earlier passes of its "
        f"loop; take it after the loop, or read stop_gradient({label}[...]) to stay in the pass"
    )
