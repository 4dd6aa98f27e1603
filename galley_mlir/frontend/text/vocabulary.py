"""What the names of functions and aggregates mean."""

from __future__ import annotations

import unicodedata

import numpy as np

from galley_mlir.frontend.text.place import Place, did_you_mean
from galley_mlir.frontend.user_operators import registry as user_operators
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import ADD, CAST, MAXIMUM, MINIMUM, MULTIPLY, OPERATORS

CASTS = {
    np.dtype(code).name: np.dtype(code)
    for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16")
}
FUNCTIONS = {name: op for name, op in OPERATORS.items() if op != CAST} | {
    "min": MINIMUM,
    "max": MAXIMUM,
    "abs": OPERATORS["absolute"],
    "conj": OPERATORS["conjugate"],
}
ARG_EXTREMES = {"argmin": MINIMUM, "argmax": MAXIMUM}
_AGGREGATES = {"sum": ADD, "prod": MULTIPLY, "min": MINIMUM, "max": MAXIMUM}
_AGGREGATE_NAMES = (*_AGGREGATES, "any", "all", *ARG_EXTREMES)


def _find(name: str) -> Operator | None:
    return FUNCTIONS.get(name) or user_operators.find(unicodedata.normalize("NFKC", name))


def find_function(name: str, place: Place) -> Operator:
    if op := _find(name):
        return op
    if name in _AGGREGATE_NAMES:
        raise place.error(f"'{name}' is an aggregate; name its indices, as in {name}[j](...)")
    raise place.error(
        f"unknown function '{name}'; a tensor takes square brackets, and define_operator adds "
        f"functions{did_you_mean(name, [*FUNCTIONS, *CASTS])}"
    )


def find_aggregate(name: str, place: Place) -> Operator:
    op = _AGGREGATES.get(name) or _find(name)
    if op is None:
        raise place.error(
            f"unknown aggregate '{name}'; use one of {', '.join(_AGGREGATE_NAMES)}, "
            f"or add it with define_operator{did_you_mean(name, _AGGREGATE_NAMES)}"
        )
    if not (op.arity == 2 and op.associative and op.commutative):
        raise place.error(
            f"'{name}' cannot aggregate, since it is not declared binary, associative and "
            f"commutative; call it pointwise, as {name}(...)"
        )
    return op
