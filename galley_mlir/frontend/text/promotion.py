"""Applies operators with NumPy's promotion rules, and raises where NumPy would."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from galley_mlir.frontend.statements import Statements
from galley_mlir.frontend.text import limits
from galley_mlir.frontend.text.checks import Check, calculate
from galley_mlir.frontend.text.place import Place
from galley_mlir.ir import build
from galley_mlir.ir.expr import (
    INDEX_DTYPE,
    Access,
    Expr,
    Literal,
    Map,
    accesses,
    ordered_indices,
    walk,
)
from galley_mlir.ir.operator import ArgumentType, DType, Operator
from galley_mlir.ir.operators import (
    ADD,
    BOOL,
    COMPARISONS,
    GREATER,
    LESS,
    MINIMUM,
    NEGATIVE,
    OR,
    POWER,
    SUBTRACT,
)

_NEGATIVE_POWER = "integers have no negative integer powers; convert the base, as in float64(x)"
_NEGATIVE_COUNT = "the number of places to keep cannot be negative; write max(k, 0) to keep none"
_LARGEST_COUNT = 2**63 - 1


class TypedTerm(NamedTuple):
    """A constant or an expression, as the binder passes it around.

    A `weak` one stands for a Python scalar, as all constants do, and takes the dtype of what it
    meets. `depth` is how deeply it nests, which has a limit.
    """

    value: build.Operand
    weak: bool = False
    depth: int = 1

    @property
    def type(self) -> ArgumentType:
        return build.type_of(self.value, self.weak)

    @property
    def kind(self) -> str:
        return np.dtype(self.type).kind


class Promoter:
    """Builds terms, and gathers the `checks` and `error_flags` that need the inputs' values."""

    def __init__(self, statements: Statements) -> None:
        self.checks: list[Check] = []
        self.error_flags: dict[str, str] = {}
        self.varying: set[str] = set()
        """The Python scalars that loops compute, whose values no check can know before a run."""
        self._statements = statements

    def check(self, check: Check) -> None:
        """Test Python scalars before each run, or during it if a loop computes them."""
        if not any(read.name in self.varying for read in accesses(check.expr)):
            self.checks.append(check)
        elif check.defines:
            self.varying.add(check.defines)
        elif check.allowed is not None:
            value, own = check.expr, _range_of(check.expr.dtype)
            tests = [build.apply(LESS, value, check.allowed[0])] * (check.allowed[0] > own[0])
            if check.allowed[-1] < own[-1]:
                tests.append(build.apply(GREATER, value, check.allowed[-1]))
            if tests:
                outside = build.apply(OR, *tests) if tests[1:] else tests[0]
                self.refuse_if(outside, check.place, f"an integer here {check.problem}")

    def refuse_if(self, wrong: Expr, place: Place, problem: str) -> None:
        """Make it an error of the run if a boolean is true anywhere."""
        anywhere = build.aggregate(OR, ordered_indices(wrong), wrong)
        self.error_flags[self._statements.define("(refused)", (), anywhere).name] = place.describe(
            problem
        )

    def operate(self, op: Operator, terms: Sequence[TypedTerm], place: Place) -> TypedTerm:
        """Apply an operator written as a symbol. Among Python scalars, the result is one too."""
        if not all(term.weak for term in terms):
            return self.call(op, terms, place)
        constants = [term.value for term in terms if not isinstance(term.value, Expr)]
        with _refusals(op, terms, place):
            if len(constants) == len(terms):
                return TypedTerm(calculate(op, constants), weak=True)
            if op == POWER and isinstance(terms[1].value, int) and terms[1].value < 0:
                terms = [terms[0], TypedTerm(float(terms[1].value), weak=True)]
            if (known := _known_comparison(op, terms)) is not None:
                return TypedTerm(known, weak=True)
            inputs, output = op.signature([term.type for term in terms])
            args = [build.convert(t.value, dtype) for t, dtype in zip(terms, inputs, strict=True)]
        for given, dtype in zip(terms, inputs, strict=True):
            if _is_beyond_int64(given) and isinstance(given.value, Expr) and dtype.kind == "i":
                problem = "does not fit in int64; pass it as a float or a numpy.uint64"
                self.check(Check(given.value, place, _range_of(dtype), problem))
        term = _node(op, terms, args, output, place)
        if all(term.kind == "b" for term in terms) and output != BOOL:
            # NumPy computes `True // True` in int8, and Python in its own integers.
            wide = np.dtype(np.int64 if output.kind == "i" else np.float64)
            term = TypedTerm(build.convert(term.value, wide), depth=term.depth + 1)
        return term._replace(weak=True)

    def call(self, op: Operator, terms: Sequence[TypedTerm], place: Place) -> TypedTerm:
        """Apply an operator as NumPy's function of that name does."""
        if (known := _known_comparison(op, terms)) is not None:
            return TypedTerm(build.literal(known, BOOL))
        if op in COMPARISONS and all(term.kind in "iu" for term in terms):
            # NumPy compares a Python integer by its value, whatever the other side can hold.
            terms = [
                TypedTerm(self.strong(x, place), depth=x.depth) if isinstance(x.value, Expr) else x
                for x in terms
            ]
        with _refusals(op, terms, place):
            inputs, output = op.signature([term.type for term in terms])
        args = [self.convert(t, dtype, place) for t, dtype in zip(terms, inputs, strict=True)]
        if op == POWER and output.kind == "i":
            self._check_exponent(terms[1], args, place)
        return _node(op, terms, args, output, place)

    def strong(self, term: TypedTerm, place: Place) -> Expr:
        """The term with a dtype of its own, as `numpy.asarray` gives a Python scalar."""
        dtype = np.dtype(np.uint64 if _is_beyond_int64(term) else term.type)
        return self.convert(term, dtype, place)

    def convert(self, term: TypedTerm, dtype: DType, place: Place) -> Expr:
        """The term in this dtype. A Python integer must fit."""
        mend = "convert the other operand to a wider dtype, as in int64(x) or float64(x)"
        if term.weak and isinstance(term.value, Expr):
            if term.kind == "i" and dtype.kind in "iu":
                problem = f"does not fit in {dtype}; {mend}"
                self.check(Check(term.value, place, _range_of(dtype), problem))
            elif any(isinstance(x, Map) and x.dtype.kind == "i" for x in walk(term.value)):
                self.check(Check(term.value, place))
        try:
            return build.convert(term.value, dtype)
        except (OverflowError, ValueError, TypeError):
            huge = isinstance(term.value, int) and term.value.bit_length() > 128
            shown = "a constant" if huge else f"the constant {term.value}"
            raise place.error(f"{shown} does not fit in {dtype}; {mend}") from None

    def count(self, term: TypedTerm, place: Place) -> Expr:
        """The `k` of a top-k, as a literal or a scalar access in int64."""
        value = term.value
        if term.kind not in "iu":
            raise place.error(
                f"the number of places to keep must be an integer, not {np.dtype(term.type)}; "
                "pass an integer, divide with //, or convert, as in int64(k)"
            )
        if isinstance(value, Expr) and value.free:
            raise place.error(
                "the number of places to keep is one scalar, and cannot vary with an index; "
                "aggregate it, as in max[i](k[i])"
            )
        if isinstance(value, int):
            value = build.literal(min(max(value, -1), _LARGEST_COUNT), INDEX_DTYPE)
        assert isinstance(value, Expr)
        if value.dtype.kind == "u":
            value = build.apply(MINIMUM, build.cast(value, np.dtype(np.uint64)), _LARGEST_COUNT)
        else:
            self._refuse_negative(term.weak, value, place, "is k, and", _NEGATIVE_COUNT)
        value = build.cast(value, INDEX_DTYPE)
        return value if isinstance(value, Literal) else self._statements.named("(k)", value)

    def _check_exponent(self, exponent: TypedTerm, args: list[Expr], place: Place) -> None:
        if exponent.kind != "i" or any(i.extent == 0 for arg in args for i in arg.free):
            return
        value = exponent.value if isinstance(exponent.value, Expr) else args[1]
        self._refuse_negative(exponent.weak, value, place, "is an exponent, and", _NEGATIVE_POWER)

    def _refuse_negative(self, weak: bool, value: Expr, place: Place, role: str, why: str) -> None:
        """Refuse a negative integer: now, before each call, or by a guard on a tensor."""
        if isinstance(value, Literal):
            if value.value < 0:
                raise place.error(why)
        elif weak or (isinstance(value, Access) and self._statements.is_scalar_input(value)):
            self.check(Check(value, place, range(2**63), f"{role} {why}"))
        else:
            self.refuse_if(build.apply(LESS, value, 0), place, why)


def _is_beyond_int64(term: TypedTerm) -> bool:
    if isinstance(term.value, Expr):
        return term.weak and term.value.dtype.kind == "u"
    return isinstance(term.value, int) and term.value >= 2**63


def subtraction_as_sum(term: TypedTerm) -> TypedTerm:
    """`a - b` as `a + -b`, joined to `a` if that is a sum, so that a long chain stays shallow."""
    match term.value:
        case Map(op, (left, right), dtype) if op == SUBTRACT:
            terms = left.args if isinstance(left, Map) and left.op == ADD else (left,)
            total = Map(ADD, (*terms, Map(NEGATIVE, (right,), dtype)), dtype)
            return TypedTerm(total, term.weak, term.depth - (len(terms) > 1))
    return term


@contextmanager
def _refusals(op: Operator, terms: Sequence[TypedTerm], place: Place) -> Iterator[None]:
    """Turns NumPy's refusal of an operator into a `ProgramError`."""
    try:
        yield
    except OverflowError:
        raise place.error("an integer here is too large; write it as a float") from None
    except TypeError:
        raise place.error(refusal(op, [term.type for term in terms])) from None


def refusal(op: Operator, types: Sequence[ArgumentType]) -> str:
    """The message that an operator has no meaning for these types, with what to write instead."""
    shown = " and ".join(t.__name__ if isinstance(t, type) else t.name for t in types)
    kinds = {np.dtype(t).kind for t in types}
    if kinds == {"b"}:
        mend = "use ^ or ~ for logic, or convert, as in int64(x)"
    elif "c" in kinds:
        mend = "take real(x), imag(x) or abs(x) first"
    elif op.symbol in ("&", "|", "^", "~"):
        mend = "put comparisons in parentheses, as in (x > 0) & (y > 0), or convert, as in bool(x)"
    else:
        mend = "convert first, as in int64(x) or float64(x)"
    return f"'{op.symbol or op.name}' is not defined for {shown}; {mend}"


def _range_of(dtype: DType) -> range:
    return range(np.iinfo(dtype).min, np.iinfo(dtype).max + 1)


def _known_comparison(op: Operator, terms: Sequence[TypedTerm]) -> bool | None:
    """A comparison's fixed answer, if it is of integers with a constant beyond their dtype."""
    if op not in COMPARISONS or not all(term.kind in "iu" for term in terms):
        return None
    values = [term.value for term in terms]
    for constant, other in (values, reversed(values)):
        if isinstance(constant, int) and isinstance(other, Expr):
            if constant in _range_of(other.dtype):
                return None
            return bool(calculate(op, [x if isinstance(x, int) else 0 for x in values]))
    return None


def _node(
    op: Operator, terms: Sequence[TypedTerm], args: Sequence[Expr], dtype: DType, place: Place
) -> TypedTerm:
    """Build the `Map`, flattening a first argument that has the same associative operator."""
    op = build.for_dtype(op, args[0].dtype)
    depths = [t.depth + (arg is not t.value) for t, arg in zip(terms, args, strict=True)]
    first = args[0]
    inner = first.args if op.associative and isinstance(first, Map) and first.op == op else ()
    if inner and all(arg.dtype == dtype for arg in (*inner, *args)):
        args = [*inner, *args[1:]]
        depths[0] -= 1
    if max(depths) >= limits.MAX_NESTING:
        raise place.error(limits.TOO_DEEP)
    return TypedTerm(Map(op, tuple(args), dtype), depth=max(depths) + 1)
