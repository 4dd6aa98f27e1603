"""`define_operator`, and the table of the operators that it has defined."""

from __future__ import annotations

import hashlib
import itertools
import keyword
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend import vocabulary
from galley_mlir.frontend.user_operators import declared_algebra
from galley_mlir.frontend.user_operators.declared_algebra import Declaration, UserOperator
from galley_mlir.frontend.user_operators.tracing import Trace, trace
from galley_mlir.ir.expansion import evaluate, signature_of
from galley_mlir.ir.operator import ArgumentType, Operator, Signature
from galley_mlir.ir.operators import NEGATIVE, OPERATORS, common_dtype
from galley_mlir.versioned import public

_BUILT_IN: dict[str, Operator | None] = {
    **dict.fromkeys([*vocabulary.ARG_EXTREMES, *vocabulary.CASTS, *vocabulary.CONSTANTS]),
    **{op.symbol: op for op in OPERATORS.values() if op.symbol and op != NEGATIVE},
    **vocabulary.AGGREGATES,
    **vocabulary.FUNCTIONS,
}
_defined: dict[str, Operator] = {}
_generations = itertools.count(1)
_generation = 0


def find(name: str) -> Operator | None:
    return _defined.get(unicodedata.normalize("NFKC", name))


def hides(name: str, arguments: int, has_indices: bool) -> bool:
    """Whether a call is one that the user's operator of this name takes, and so not a built-in."""
    op = find(name)
    if op is None:
        return False
    if has_indices:
        return arguments == 1 and can_aggregate(op)
    return arguments == op.arity or (arguments > op.arity and op.associative)


def can_aggregate(op: Operator) -> bool:
    return op.arity == 2 and op.associative and op.commutative


def generation() -> int:
    """A number that changes with each definition, for caches that are keyed by program text."""
    return _generation


@public
def define_operator(
    name: str,
    function: Callable[..., Any],
    *,
    identity: complex | None = None,
    annihilator: complex | None = None,
    commutative: bool = False,
    associative: bool = False,
    idempotent: bool = False,
    distributes_over: str | Iterable[str] | None = None,
    distributed_by: str | Iterable[str] | None = None,
) -> None:
    """Add an operator, which programs call as `name(a, ...)`. Defining a name again replaces it.

    `function` is called once, on stand-ins, and what it does is compiled into the kernels. It may
    use Python's operators, `abs`, `np.where` and NumPy's elementary functions. A binary operator
    that is associative and commutative can aggregate too, as `name[i](...)`.

    The properties let the optimizer skip entries and reorder work. Each is tried on sample
    values, and a false one raises `ProgramError` with a counter-example. `distributes_over` and
    `distributed_by` take an operator's name or symbol, or a list of them.

    >>> define_operator("either", lambda a, b: a + b - a * b, identity=0, annihilator=1,
    ...                 commutative=True, associative=True)
    """
    global _generation
    name = _checked_name(name)
    if not callable(function):
        raise ProgramError(
            f"'{name}' needs a function, as in lambda a, b: a + b, not {type(function).__name__}"
        )
    declared = Declaration(
        _number("identity", identity),
        _number("annihilator", annihilator),
        _flag("commutative", commutative),
        _flag("associative", associative),
        _flag("idempotent", idempotent),
        _operators("distributes_over", distributes_over, aggregates=True),
        _operators("distributed_by", distributed_by, aggregates=False),
    )
    _defined[name] = _operator(name, trace(name, function), declared)
    _generation = next(_generations)


def _operator(name: str, traced: Trace, declared: Declaration) -> Operator:
    if declared.distributed_by and traced.arity != 2:
        raise ProgramError(
            f"nothing can distribute over '{name}', which does not take two arguments; "
            "leave distributed_by out"
        )
    if declared.identity is not None and _loses_identity(traced, declared.identity):
        traced = traced.fixing(declared.identity)
    digest = hashlib.sha256(repr((traced, declared)).encode()).hexdigest()[:16]
    has_algebra = declared != Declaration()
    signature = partial(_in_one_dtype if has_algebra else signature_of, traced)
    function = partial(evaluate, traced)
    op = UserOperator(name, traced.arity, function, signature, f"{name}#{digest}", expand=traced)
    return declared_algebra.with_algebra(op, declared) if has_algebra else op


def _loses_identity(traced: Trace, identity: complex) -> bool:
    """Whether two identities make NaN, as -inf does in a formula that holds `a - b`.

    Kernels combine identities that are in no input, so the declaration must win there.
    """
    value = np.asarray(identity + 0.0)[()]
    try:
        return traced.arity == 2 and bool(np.isnan(evaluate(traced, value, value)))
    except TypeError:
        return False


def _in_one_dtype(traced: Trace, types: Sequence[ArgumentType]) -> Signature:
    """Laws are known for arguments of one dtype, so those are promoted first, as in a ufunc."""
    return signature_of(traced, [common_dtype(types)] * len(types))


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise ProgramError(f"{name!r} cannot name an operator; use a Python identifier")
    # Python's parser gives a program's names in this form.
    name = unicodedata.normalize("NFKC", name)
    if name in _BUILT_IN and name not in vocabulary.HIDEABLE:
        raise ProgramError(f"'{name}' is built in and cannot be redefined; choose another name")
    return name


def _number(option: str, value: Any) -> complex | None:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 64:
        raise ProgramError(f"{option} is too large for any integer dtype; write it as a float")
    if value is not None and not isinstance(value, int | float | complex):
        raise ProgramError(f"{option} must be a number, not {type(value).__name__}")
    return value


def _flag(option: str, value: object) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ProgramError(f"{option} must be True or False, not {value!r}")
    return bool(value)


def _operators(option: str, names: Any, aggregates: bool) -> tuple[Operator, ...]:
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    known = _BUILT_IN | _defined
    found = set()
    for name in names:
        op = known.get(name) if isinstance(name, str) else None
        if op is None:
            raise ProgramError(
                f"{option} has {name!r}, which names no operator; give a name or a symbol, such "
                "as 'max' or '+', and define your own operators before others refer to them"
            )
        if aggregates and not op.associative:
            raise ProgramError(f"{option} has {name!r}, which cannot aggregate; leave it out")
        found.add(op)
    return tuple(sorted(found, key=lambda op: op.key))
