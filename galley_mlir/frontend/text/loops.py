"""Binds `while` and `for` loops, which gives `Loop` statements.

A loop carries every name that its body assigns, and `liveness` drops those that nobody reads. The
types of those names are known only once the body has been seen. So a program with loops is bound
again with what the last attempt has learned, until that stays the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.counting import CounterRange
from galley_mlir.frontend.statements import Statements
from galley_mlir.frontend.text import syntax
from galley_mlir.frontend.text.place import Place
from galley_mlir.frontend.text.promotion import Promoter, TypedTerm
from galley_mlir.frontend.text.variables import Binding, stored_as
from galley_mlir.frontend.types import InputType, holds, widest
from galley_mlir.ir import build
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, Literal, Map
from galley_mlir.ir.inequality import has_changed
from galley_mlir.ir.input import Break, Carried, Loop
from galley_mlir.ir.operators import AND, BOOL, EQUAL, INVERT, OR

Learned: TypeAlias = dict[tuple[Place, str], InputType]
"""The type that a name has after a pass of the loop at some place."""

_FALSE, _TRUE = Literal(np.False_), Literal(np.True_)


class BodyBinder(Protocol):
    """What a loop needs of the binder of the statements in and around it."""

    statements: Statements
    promoter: Promoter
    variables: dict[str, Binding]

    def block(self, body: Sequence[syntax.Line]) -> None: ...
    def evaluate(self, assignment: syntax.Assignment) -> TypedTerm: ...
    def variable(self, name: str, place: Place) -> Binding: ...


@dataclass
class _Value:
    """A value on its way through a loop. `ends` has its name at each break, and after a pass."""

    name: str
    start: str
    type: InputType
    label: str = ""
    ends: list[str] = field(default_factory=list)


@dataclass
class _OpenLoop:
    """A loop whose body is being bound."""

    place: Place
    false: str
    """The name of that constant."""
    own: list[_Value] = field(default_factory=list)
    """Whether it goes on, its counter, and its error flags."""
    values: dict[str, _Value] = field(default_factory=dict)
    """By the user's names."""
    unset: dict[str, _Value] = field(default_factory=dict)
    """For a name that has no value before the loop: whether it still has none."""
    widening: set[str] = field(default_factory=set)
    breaks: list[tuple[str, set[str]]] = field(default_factory=list)
    """Each break's condition, with the error flags that are defined before it."""

    def carried(self) -> list[_Value]:
        return [*self.values.values(), *self.unset.values(), *self.own]


class LoopBinder:
    """Binds the loops of one attempt. `faults` has an error for each name that must not be live."""

    def __init__(self, binder: BodyBinder, learned: Learned) -> None:
        self.faults: dict[str, ProgramError] = {}
        self._binder, self._learned = binder, learned
        self._statements, self._promoter = binder.statements, binder.promoter
        self._variables = binder.variables
        self._open: list[_OpenLoop] = []
        self._after_pass: _OpenLoop | None = None

    def bind(self, node: syntax.WhileLoop | syntax.ForLoop) -> None:
        counting = self._counting(node) if isinstance(node, syntax.ForLoop) else None
        first = counting.starts() if counting else self._condition(node.header[0])
        first = self._unless_failed(first)
        loop = _OpenLoop(node.place, self._scalar("(false)", _FALSE))
        loop.own.append(goes_on := self._hidden("(goes on)", first))
        if counting:
            loop.own.append(self._hidden("(count)", counting.start))
        self._enter(loop, node.assigns)
        outer_flags, self._promoter.error_flags = self._promoter.error_flags, {}
        if isinstance(node, syntax.ForLoop):
            count = loop.own[-1]
            self._variables[node.counter] = stored_as(count.name, count.type, node.place)

        self._binder.block(node.body)
        self._note_values(loop)
        again = self._count_on(loop.own[-1], counting) if counting else self._again(node.header[0])
        goes_on.ends.append(self._scalar("(goes on)", self._unless_failed(again)))

        flags = {self._carry_flag(loop, x): text for x, text in self._promoter.error_flags.items()}
        results = self._close(goes_on.name, counting.passes if counting else None)
        self._promoter.error_flags = outer_flags | {results[x]: text for x, text in flags.items()}
        for name in node.assigns:
            self._hand_on(loop, name, results, always_runs=first == _TRUE)

    def break_if(self, node: syntax.BreakIf) -> None:
        loop = self._open[-1]
        condition = self._scalar("(breaks)", self._condition(node.condition))
        self._note_values(loop)
        for value in loop.own:
            value.ends.append(value.name)
        loop.breaks.append((condition, set(self._promoter.error_flags)))
        self._statements.mark_break()

    def changed(self, node: syntax.Changed) -> TypedTerm:
        """`changed(x, ...)`, before the loop or after a pass."""
        for name, place in node.names:
            self._binder.variable(name, place)
        if self._after_pass is None:
            return TypedTerm(True, weak=True)
        tests = []
        for name in dict.fromkeys(name for name, _ in node.names):
            if (value := self._after_pass.values.get(name)) is not None:
                indices, dtype = _indices(value.type), value.type.dtype
                old, new = (Access(x, indices, dtype) for x in (value.name, value.ends[-1]))
                tests.append(self._statements.named(f"changed({name})", has_changed(old, new)))
        return TypedTerm(_any_of(tests))

    def _counting(self, node: syntax.ForLoop) -> CounterRange:
        bounds: list[Expr] = []
        for bound in node.header:
            term = self._binder.evaluate(bound)
            if term.kind not in "biu":
                raise bound.place.error(
                    f"range takes whole numbers, not {np.dtype(term.type)}; "
                    "pass an integer, divide with //, or convert, as in int64(n)"
                )
            value = self._promoter.convert(term, INDEX_DTYPE, bound.place)
            is_constant = isinstance(value, Literal)
            bounds.append(value if is_constant else self._statements.named("(bound)", value))
        if len(bounds) == 3:
            problem, place = "the step of a range cannot be zero; leave it out for 1", bound.place
            if not isinstance(bounds[2], Literal):
                self._promoter.refuse_if(build.apply(EQUAL, bounds[2], 0), place, problem)
            elif bounds[2].value == 0:
                raise place.error(problem)
        return CounterRange.of(*bounds)

    def _condition(self, condition: syntax.Assignment) -> Expr:
        return self._promoter.convert(self._binder.evaluate(condition), BOOL, condition.place)

    def _unless_failed(self, condition: Expr) -> Expr:
        """No loop goes on after an error, since on wrong values it might never end."""
        flags = [Access(name, (), BOOL) for name in self._promoter.error_flags]
        if not flags:
            return condition
        return build.apply(AND, condition, build.apply(INVERT, _any_of(flags)))

    def _scalar(self, name: str, value: Expr) -> str:
        return self._statements.named(name, value).name

    def _hidden(self, name: str, start: Expr) -> _Value:
        first = self._scalar(name, start)
        return _Value(self._statements.fresh(name), first, InputType((), start.dtype))

    def _enter(self, loop: _OpenLoop, names: Sequence[str]) -> None:
        """Start the body, in which the names stand for their values at the start of a pass."""
        inside = {name: self._carry(loop, name) for name in names}
        self._variables.update({name: x for name, x in inside.items() if x is not None})
        self._statements.open_loop([x.name for x in loop.carried()])
        self._promoter.varying.update(x.name for x in loop.carried())
        self._open.append(loop)

    def _count_on(self, count: _Value, counting: CounterRange) -> Expr:
        """Advance the counter, and give whether it is still in its range."""
        now = Access(count.name, (), INDEX_DTYPE)
        count.ends.append(self._scalar("(count)", counting.after(now)))
        return counting.goes_on(now, Access(count.ends[-1], (), INDEX_DTYPE))

    def _again(self, condition: syntax.Assignment) -> Expr:
        """A `while` condition at the end of a pass."""
        self._after_pass = self._open[-1]
        again = self._condition(condition)
        self._after_pass = None
        return again

    def _carry_flag(self, loop: _OpenLoop, flag: str) -> str:
        """Carry an error flag out of the body. It ends the loop, so one pass at most sets it."""
        ends = [flag if flag in defined else loop.false for _, defined in loop.breaks]
        name = self._statements.fresh("(refused)")
        loop.own.append(_Value(name, loop.false, InputType((), BOOL), ends=[*ends, flag]))
        return name

    def _carry(self, loop: _OpenLoop, name: str) -> Binding | None:
        """Start to carry a name, and give what it stands for at the start of a pass."""
        before, after = self._variables.get(name), self._learned.get((loop.place, name))
        if before is None:
            if after is None:
                return None
            before = stored_as(self._zeros(name, after), after, loop.place)
            before = before._replace(unset=self._scalar("(true)", _TRUE))
        type, after = before.type, after or before.type
        widens = (type.weak or before.widens) and not after.shape
        if widens:
            loop.widening.add(name)
            type = widest(type, after)
        kept = type if holds(type, after, widens) else after
        start = self._as_type(name, before, kept, widens, loop.place, is_start=True)
        value = loop.values[name] = _Value(self._statements.fresh(name), start, kept, name)
        if start in self.faults:
            self.faults[value.name] = self.faults[start]
        inside = stored_as(value.name, type, before.place)._replace(widens=widens)
        if before.unset is None:
            return inside
        loop.unset[name] = self._hidden(f"(no {name})", Access(before.unset, (), BOOL))
        return inside._replace(unset=loop.unset[name].name)

    def _note_values(self, loop: _OpenLoop) -> None:
        """Note the values that the names have here, at a break or at the end of a pass."""
        for name, value in loop.values.items():
            now, widens = self._variables[name], name in loop.widening
            value.ends.append(self._as_type(name, now, value.type, widens, now.place or loop.place))
        for name, value in loop.unset.items():
            value.ends.append(self._variables[name].unset or loop.false)

    def _as_type(
        self,
        name: str,
        variable: Binding,
        type: InputType,
        widens: bool,
        place: Place,
        is_start: bool = False,
    ) -> str:
        """The name of a tensor with the variable's value, or of a fault if the type is another."""
        if not holds(type, variable.type, widens):
            wrong = self._zeros(name, type)
            self.faults[wrong] = place.error(_mismatch(name, variable.type, type, is_start))
            return wrong
        if type.shape:
            return variable.tensor.name
        term = variable.scalar or TypedTerm(Access(variable.tensor.name, (), variable.tensor.dtype))
        value = self._promoter.convert(term, type.dtype, variable.place or place)
        return (
            value if isinstance(value, Access) else self._statements.define(name, (), value)
        ).name

    def _zeros(self, name: str, type: InputType) -> str:
        """A stand-in for a value that is missing or wrong. No check of a Python scalar reads it."""
        zeros = self._statements.define(name, _indices(type), build.literal(0, type.dtype)).name
        self._promoter.varying.add(zeros)
        return zeros

    def _close(self, goes_on: str, passes: int | None) -> dict[str, str]:
        """End the body, and give each value's name after the loop by its name inside."""
        loop = self._open.pop()
        values = loop.carried()
        results = {
            x.name: self._statements.fresh(x.label or x.name.partition("'")[0]) for x in values
        }
        carried = tuple(
            Carried(x.name, x.start, x.ends[-1], results[x.name], *x.type[:2], x.label)
            for x in values
        )
        breaks = tuple(
            Break(condition, tuple(x.ends[k] for x in values))
            for k, (condition, _) in enumerate(loop.breaks)
        )
        self._statements.close_loop(Loop(carried, goes_on, breaks, passes))
        self._promoter.varying.update(results.values())
        return results

    def _hand_on(
        self, loop: _OpenLoop, name: str, results: dict[str, str], always_runs: bool
    ) -> None:
        """Learn the type that a pass gave a name, and let the name stand for the loop's result."""
        last, value = self._variables[name], loop.values.get(name)
        type = last.type
        if value is not None and name in loop.widening and not type.shape:
            type = widest(value.type, type)
        self._learned[loop.place, name] = type
        if value is None or not holds(value.type, type, name in loop.widening):
            return  # the next attempt will know better
        after = stored_as(results[value.name], value.type, last.place)
        if (unset := loop.unset.get(name)) and not (always_runs and {*unset.ends} == {loop.false}):
            after = after._replace(unset=results[unset.name])
        self._variables[name] = after._replace(widens=name in loop.widening and bool(self._open))


def _indices(type: InputType) -> tuple[Index, ...]:
    names = "ijkl" if len(type.shape) <= 4 else [f"i{d}" for d in range(len(type.shape))]
    return tuple(map(Index, names, type.shape))


def _any_of(tests: Sequence[Expr]) -> Expr:
    return Map(OR, tuple(tests), BOOL) if len(tests) > 1 else tests[0] if tests else _FALSE


def _mismatch(name: str, found: InputType, kept: InputType, is_start: bool) -> str:
    here = "before this loop" if is_start else "here"
    rule = "and a name that a loop carries keeps its shape and dtype"
    if found.shape != kept.shape:
        return (
            f"'{name}' has shape {found.shape} {here} but {kept.shape} after a pass, {rule}; "
            "give one of the two another name"
        )
    return (
        f"'{name}' is {found.dtype} {here} but {kept.dtype} after a pass, {rule}; "
        f"convert it {here} with {kept.dtype}(...), or in the body with {found.dtype}(...)"
    )
