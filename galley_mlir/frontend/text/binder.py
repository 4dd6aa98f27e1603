"""Binds a parsed program to its inputs' shapes and dtypes, which gives the input dialect."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend import derived, vocabulary
from galley_mlir.frontend.liveness import keep_live, live_names
from galley_mlir.frontend.statements import Named, Statements
from galley_mlir.frontend.text import limits, syntax
from galley_mlir.frontend.text.checks import Check
from galley_mlir.frontend.text.extents import Extents, GivenExtents, extents_by_spelling
from galley_mlir.frontend.text.gradients import GradientBinder
from galley_mlir.frontend.text.loops import Learned, LoopBinder
from galley_mlir.frontend.text.parser import parse
from galley_mlir.frontend.text.place import Place, did_you_mean
from galley_mlir.frontend.text.promotion import Promoter, TypedTerm, refusal, subtraction_as_sum
from galley_mlir.frontend.text.solves import bind_solve
from galley_mlir.frontend.text.spellings import own_spelling
from galley_mlir.frontend.text.variables import Binding, stored_as
from galley_mlir.frontend.types import InputType
from galley_mlir.frontend.user_operators import registry
from galley_mlir.ir import build
from galley_mlir.ir.algebra import identity
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Aggregate,
    Expr,
    Index,
    IndexValue,
    Literal,
    Sweep,
    ordered_indices,
)
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import BOOL, MAXIMUM, MINIMUM, OPERATORS, POWER
from galley_mlir.ir.verbs import Scan

_LONG_CHAIN = 16
"""From this many operators on, subtractions join the sum around them."""


@dataclass(frozen=True)
class BoundProgram:
    """A program in the input dialect, and what must be checked around each run of it."""

    program: InputProgram
    outputs: dict[str, str]
    """The statement that holds each name that the caller asked for."""
    checks: tuple[Check, ...]
    """The checks of Python scalars, to be passed to `run_checks` before each run."""
    error_flags: dict[str, str]
    """More outputs of `program`, boolean scalars. A true one is a `ProgramError` with this text."""


def bind(
    parsed: syntax.Syntax,
    types: Mapping[str, InputType],
    outputs: Sequence[str] | None = None,
    offered: Iterable[object] = (),
    extents: GivenExtents = (),
    keeps_state: bool = False,
) -> BoundProgram:
    """Check a program against its inputs, and keep what `outputs` (or the last statement) needs.

    `offered` has all the names that the caller passed, to suggest one for an unknown name.
    `keeps_state` has loops carry all that a pass reads of the one before, for an error to show.
    """
    if parsed.generation != registry.generation():
        parsed = parse(parsed.text)  # a new operator may hide a built-in form
    read = {name: types[name] for name in parsed.inputs if name in types}
    given, names = extents_by_spelling(extents, parsed), (*types, *offered)
    learned: Learned = {}
    tried: list[Learned] = []
    while learned not in tried:  # once, unless there are loops
        tried.append(learned.copy())
        binder = _Binder(read, given, names, learned, parsed.variables)
        binder.block(parsed.lines)
    wanted = [parsed.last] if outputs is None else list(outputs)
    if not wanted:
        raise ProgramError("outputs is empty; name a result, or leave it out for the last one")
    assigned = {name: own_spelling(name, parsed.results) for name in wanted}
    for name in assigned.values():
        if name not in parsed.results:
            raise ProgramError(
                f"the program does not assign the output {name!r}; it assigns "
                f"{', '.join(parsed.results)}{did_you_mean(str(name), parsed.results)}"
            )
    return binder.finish(assigned, keeps_state)


class _Binder:
    def __init__(
        self,
        types: Mapping[str, InputType],
        extents: Mapping[str, int],
        offered: Sequence[object],
        learned: Learned,
        differentiated: frozenset[str],
    ) -> None:
        self.statements = Statements(types)
        self.promoter = Promoter(self.statements)
        self.variables = {name: stored_as(name, type) for name, type in types.items()}
        self._given, self._offered = extents, offered
        self._extents = Extents((), {}, {})
        self._reads: set[str] = set()
        self._loops = LoopBinder(self, learned)
        self._gradients = GradientBinder(self, differentiated)
        self._read_as: dict[str, Binding] = {}

    def block(self, body: Sequence[syntax.Line]) -> None:
        for line in body:
            if isinstance(line, syntax.Assignment):
                self._assign(line)
            elif isinstance(line, syntax.BreakIf):
                self._loops.break_if(line)
            else:
                self._loops.bind(line)

    def variable(self, name: str, place: Place) -> Binding:
        """What a name stands for where it is read."""
        if name not in self.variables:
            known = (x for x in (*self.variables, *self._offered) if isinstance(x, str))
            raise place.error(
                f"unknown name '{name}'; pass it among the tensors, "
                f"or assign it in an earlier statement{did_you_mean(name, known)}"
            )
        variable = self.variables[name]
        self._reads.add(variable.tensor.name)
        self._gradients.note(name, variable)
        if variable.unset is not None:
            problem = (
                f"'{name}' has no value, since the loop ended before it assigned one; "
                "assign it before the loop too"
            )
            self.promoter.refuse_if(Access(variable.unset, (), BOOL), place, problem)
        return variable

    def evaluate(self, assignment: syntax.Assignment) -> TypedTerm:
        """The right side of a statement."""
        self._read_as = {
            x.tensor: self._gradients.bind(x) if x.loss else self.variable(x.name, x.place)
            for x in assignment.reads
        }
        tensors = {name: x.tensor for name, x in self._read_as.items()}
        self._extents = Extents(assignment.reads, tensors, self._given)
        value = assignment.value
        if isinstance(value, syntax.SweepCall):
            return TypedTerm(self._sweep(value))
        return self._term(value)

    def _assign(self, assignment: syntax.Assignment) -> None:
        name, place, term = assignment.name, assignment.place, self.evaluate(assignment)
        indices = [self._extents.index(index) for index in assignment.indices]
        is_weak, is_variable = term.weak and not indices, name in self._gradients.names
        if is_variable and is_weak and term.kind == "f":
            term = TypedTerm(self.promoter.strong(term, place), weak=True, depth=term.depth)
        if is_weak and not isinstance(term.value, Expr):
            # A constant needs a dtype, and a statement, only if it turns out to be an output.
            self.variables[name] = Binding(Named(name, (), np.dtype(term.type)), term, place)
            return
        access = self.statements.define(name, indices, self.promoter.strong(term, place))
        if is_variable:
            self.statements.keep_whole(access.name)
        type = InputType(tuple(index.extent for index in indices), access.dtype, is_weak)
        self.variables[name] = stored_as(access.name, type, place)
        if is_weak and isinstance(term.value, Expr):
            self.promoter.check(Check(term.value, place, defines=access.name))

    def finish(self, wanted: Mapping[str, str], keeps_state: bool) -> BoundProgram:
        """`wanted` maps each output's name as the caller spelt it to the program's spelling."""
        names = {own: self._output(own) for own in dict.fromkeys(wanted.values())}
        outputs = {name: names[own] for name, own in wanted.items()}
        checks, error_flags = self.promoter.checks, self.promoter.error_flags
        results, statements = (*names.values(), *error_flags), self.statements.in_order()
        live = live_names(statements, results, self._reads if keeps_state else ())
        for name, fault in self._loops.faults.items():
            if name in live:
                raise fault
        program = InputProgram(keep_live(statements, live), results)
        needed = not all(check.defines for check in checks)
        return BoundProgram(program, outputs, tuple(checks) if needed else (), error_flags)

    def _output(self, name: str) -> str:
        place = self.variables[name].place
        assert place is not None
        tensor, term, *_ = self.variable(name, place)
        if term is None or isinstance(term.value, Expr):
            return tensor.name
        return self.statements.define(name, (), self.promoter.strong(term, place)).name

    def _term(self, node: syntax.Node) -> TypedTerm:
        match node:
            case int() | float() | complex():
                return TypedTerm(node, weak=True)
            case syntax.IndexName():
                return TypedTerm(IndexValue(self._extents.index(node)))
            case syntax.TensorRead():
                return self._read_as[node.tensor].scalar or TypedTerm(self._read(node))
            case syntax.Changed():
                return self._loops.changed(node)
            case syntax.Operation("positive", operand, place):
                term = self._term(operand)
                if term.kind == "b":
                    raise place.error("'+' is not defined for bool; convert it, as in int64(x)")
                return term
            case syntax.Operation(operator, operand, place):
                return self.promoter.operate(OPERATORS[operator], [self._term(operand)], place)
            case syntax.Infix():
                return self._infix(node)
            case syntax.Call():
                return self._call(node)
            case syntax.Reduction():
                return self._reduction(node)
            case syntax.SolveCall(row, column, matrix, right, place):
                along = self._extents.index(row), self._extents.index(column)
                system = [self.promoter.strong(self._term(x), place) for x in (matrix, right)]
                _check_rank(len(system[0].free | system[1].free), place)
                return TypedTerm(bind_solve(node, *along, system[0], system[1], self.statements))
            case syntax.SweepCall(function, place=place):
                return TypedTerm(self._named(f"({function})", self._sweep(node), place))

    def _named(self, name: str, expr: Expr, place: Place) -> Access:
        """An access to a sub-expression that must be a tensor."""
        _check_rank(len(expr.free), place)
        return self.statements.named(name, expr)

    def _read(self, read: syntax.TensorRead) -> Access:
        source = self.statements.read(self._read_as[read.tensor].tensor, self._extents.picks(read))
        keys = {index: self._key(key) for index, key in self._extents.keys(read).items()}
        if not keys:
            return source
        gathered = self.statements.gather(source, keys)
        _check_rank(len(gathered.indices), read.place)
        return gathered

    def _key(self, key: syntax.Integers) -> Access:
        term = self._term(key.value)
        if term.kind not in "iu":
            mend = "to mask, multiply by it or use where; else " if term.kind == "b" else ""
            raise key.place.error(
                f"a subscript must give integers, not {np.dtype(term.type)}; "
                f"{mend}convert it, as in int64(x)"
            )
        return self._named("(key)", self.promoter.strong(term, key.place), key.place)

    def _sweep(self, node: syntax.SweepCall) -> Sweep:
        verb, index = vocabulary.SWEEPS[node.function], self._extents.index(node.along)
        body = self.promoter.strong(self._term(node.body), node.place)
        if isinstance(verb, Scan):
            body = build.cast(body, build.aggregate(verb.op, (), body).dtype)
            op = build.for_dtype(verb.op, body.dtype)
            return Sweep(Scan(op), index, index, (body,), body.dtype)
        if body.dtype.kind == "c":
            raise node.place.error(
                f"'{node.function}' is not defined for {body.dtype}; "
                "take real(x), imag(x) or abs(x) first"
            )
        assert node.k is not None
        count = self.promoter.count(self._term(node.k.value), node.k.place)
        return Sweep(verb, index, index, (body, count, build.literal(0, body.dtype)), body.dtype)

    def _infix(self, infix: syntax.Infix) -> TypedTerm:
        term = self._term(infix.first)
        for name, operand, place in infix.links:
            op, terms = OPERATORS[name], [term, self._term(operand)]
            if op == POWER and _is_squared_boolean(*terms):
                op, terms = OPERATORS["square"], [term]
            term = self.promoter.operate(op, terms, place)
            if name == "subtract" and len(infix.links) >= _LONG_CHAIN:
                term = subtraction_as_sum(term)
        return term

    def _call(self, call: syntax.Call) -> TypedTerm:
        name, place = call.function, call.place
        op = None if name in vocabulary.CASTS else _find_function(name, place)
        arity, variadic = (1, False) if op is None else (op.arity, op.associative)
        if len(call.args) < arity or (len(call.args) > arity and not variadic):
            expected = f"{arity}{' or more' * variadic} argument{'s' * (arity != 1)}"
            hint = f"; to aggregate, write {name}[j](...)" if variadic else ""
            raise place.error(f"'{name}' takes {expected}, not {len(call.args)}{hint}")
        terms = [self._term(arg) for arg in call.args]
        if op is None:
            converted = self.promoter.convert(terms[0], vocabulary.CASTS[name], place)
            return TypedTerm(converted, depth=terms[0].depth + 1)
        term = self.promoter.call(op, terms[:arity], place)
        for extra in terms[arity:]:
            term = self.promoter.call(op, [term, extra], place)
        return term

    def _reduction(self, node: syntax.Reduction) -> TypedTerm:
        indices = [self._extents.index(index) for index in node.indices]
        term = self._term(node.body)
        if term.depth >= limits.MAX_NESTING:
            raise node.place.error(limits.TOO_DEEP)
        body = self.promoter.strong(term, node.place)
        if node.function in vocabulary.ARG_EXTREMES:
            return TypedTerm(self._arg_extreme(node, indices, body), depth=8 + 3 * len(indices))
        op = _find_aggregate(node.function, node.place)
        dtype = BOOL if node.function in ("any", "all") else None
        try:
            result = build.aggregate(op, indices, body, dtype)
        except TypeError:
            raise node.place.error(refusal(op, [body.dtype])) from None
        if op in (MINIMUM, MAXIMUM) or identity(op, result.dtype) is None:
            _refuse_empty(node, indices)
        converted = isinstance(result, Aggregate) and result.body is not body
        return TypedTerm(result, depth=term.depth + 1 + converted)

    def _arg_extreme(self, node: syntax.Reduction, indices: list[Index], body: Expr) -> Expr:
        _refuse_empty(node, indices)
        name, op, last = f"({node.function})", vocabulary.ARG_EXTREMES[node.function], indices[-1]
        cells = math.prod(index.extent for index in body.free)
        is_ranked = body.free >= {*indices} and derived.is_ranked(cells, last.extent, body.dtype)
        if is_ranked:
            body = body if op == MAXIMUM else build.apply(derived.reversing(body.dtype), body)
            args = body, build.literal(1, INDEX_DTYPE), Literal(derived.BEST.worst(body.dtype))
            winners, op = Sweep(derived.BEST, last, last, args, body.dtype), MAXIMUM
            values: Expr = self.statements.define(name, ordered_indices(winners), winners)
        else:
            values = self.statements.store(name, body)
        best = build.aggregate(op, indices, values)
        best = self.statements.define(f"({node.function[3:]})", ordered_indices(best), best)
        try:
            if is_ranked:
                return derived.first_winner(indices, values, best)
            return derived.arg_extreme(indices, values, best, self.statements.name_part)
        except OverflowError:
            raise node.place.error(
                "the flat position does not fit in int64; take one index at a time"
            ) from None


def _find_function(name: str, place: Place) -> Operator:
    if op := registry.find(name) or vocabulary.FUNCTIONS.get(name):
        return op
    if name in vocabulary.SWEEPS:
        raise place.error(f"'{name}' runs along an index; name it, as in {vocabulary.usage(name)}")
    if name == "solve":
        raise place.error(f"'solve' names its indices; write {vocabulary.SOLVE_USAGE}")
    if name in vocabulary.AGGREGATE_NAMES:
        raise place.error(f"'{name}' is an aggregate; name its indices, as in {name}[j](...)")
    raise place.error(
        f"unknown function '{name}'; a tensor takes square brackets, and define_operator adds "
        f"functions{did_you_mean(name, [*vocabulary.FUNCTIONS, *vocabulary.CASTS])}"
    )


def _find_aggregate(name: str, place: Place) -> Operator:
    op = registry.find(name) or vocabulary.AGGREGATES.get(name) or vocabulary.FUNCTIONS.get(name)
    if op is None:
        close = did_you_mean(name, [*vocabulary.AGGREGATE_NAMES, *vocabulary.SWEEPS])
        raise place.error(
            f"unknown aggregate '{name}'; use one of {', '.join(vocabulary.AGGREGATE_NAMES)}, "
            f"or add it with define_operator{close}"
        )
    if not registry.can_aggregate(op):
        raise place.error(
            f"'{name}' cannot aggregate, since it is not declared binary, associative and "
            f"commutative; call it pointwise, as {name}(...)"
        )
    return op


def _check_rank(rank: int, place: Place) -> None:
    if rank > limits.MAX_RANK:
        raise place.error(
            f"this varies along {rank} indices, and the limit for a tensor is {limits.MAX_RANK}; "
            "merge some of them"
        )


def _is_squared_boolean(base: TypedTerm, exponent: TypedTerm) -> bool:
    """NumPy's `**` squares where it can, and its square of booleans is int8 rather than int64."""
    return base.kind == "b" and not base.weak and exponent.type is int and exponent.value == 2


def _refuse_empty(node: syntax.Reduction, indices: Sequence[Index]) -> None:
    for written, index in zip(node.indices, indices, strict=True):
        if index.extent == 0:
            raise written.place.error(
                f"'{node.function}' over index '{written.place.excerpt}' of extent 0 has no value, "
                "since it has no identity; pass tensors that are not empty along it"
            )
