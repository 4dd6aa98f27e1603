"""The IR as JSON text that is the same in every process, and back.

Reading runs no code that the text names. It builds only the classes of `_MODULES`, and an operator
is only ever looked up: among our own, and those that the same `Spelling` has written. The
few that the optimizer derives from others are derived again.

>>> from galley_mlir.ir.expr import Index
>>> Spelling().write((Index("i", 3), None))
'{"":[{"Index":["i",3]},null]}'
>>> Spelling().read(_)
(Index(name='i', extent=3), None)
"""

from __future__ import annotations

import dataclasses
import enum
import json
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache, partial
from json.encoder import encode_basestring_ascii as _quoted
from typing import Any

import numpy as np

from galley_mlir.ir import (
    double_double,
    expr,
    formats,
    gradient_operators,
    inequality,
    input,
    kernel,
    logical,
    operators,
    physical,
    verbs,
)
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.properties import bounds, degrees, facts
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.ir.queries import redo
from galley_mlir.logical.analysis import counting, marks
from galley_mlir.stats import keys
from galley_mlir.target import Target

_MODULES = (
    *(expr, input, logical, physical, kernel, formats, verbs, redo, bounds, degrees, facts, keys),
    *(operators, double_double, inequality, gradient_operators, marks),
)
_DTYPES = {x.str: x for x in map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split())}


class UnspeltError(Exception):
    """A value has no text, or one that could not be read back."""


class Spelling:
    """Writes and reads the key and the contents of one entry."""

    def __init__(self) -> None:
        self._operators: dict[str, Operator] = {}
        self._is_key = True

    def write(self, value: Any) -> str:
        """The text of a part of a key: plain data, NumPy's scalars, or records of this package."""
        return _WRITERS[type(value)](self, value)

    def write_readable(self, value: Any) -> str:
        """The text of a value that `read` will give back, in any process that writes this key."""
        self._is_key = False
        try:
            return self.write(value)
        finally:
            self._is_key = True

    def read(self, text: str) -> Any:
        return json.JSONDecoder(object_pairs_hook=self._make).decode(text)

    def _make(self, pairs: list[tuple[str, list[Any]]]) -> Any:
        ((tag, parts),) = pairs
        if not tag:
            return tuple(parts)
        if tag == "op":
            return self._operators.get(parts[0]) or _OPERATORS[parts[0]]
        return _MAKERS[tag](*parts)

    def _operator(self, op: Operator) -> str:
        if isinstance(op, redo.Redo):
            return self._tagged("redo", (op.arity, op.methods))
        if isinstance(op.expand, partial) and op.expand.func in counting.MAKERS:
            return self._tagged(op.expand.func.__name__, op.expand.args)
        name = op.key
        if _OPERATORS.get(name) is not op:
            # A user's key has a digest of its function and laws. A dtype may drop some laws.
            name += repr((op.commutative, op.associative, op.idempotent, op.distributed_by))
            if self._is_key:
                self._operators[name] = op
            elif name not in self._operators:
                raise UnspeltError(name)
        return f'{{"op":[{_quoted(name)}]}}'

    def _tagged(self, tag: str, parts: Iterable[Any]) -> str:
        if not self._is_key and tag and tag not in _MAKERS:
            raise UnspeltError(tag)
        texts = [str(x) if type(x) is int else _WRITERS[type(x)](self, x) for x in parts]
        return f'{{"{tag}":[{",".join(texts)}]}}'


def _fields_of(kind: type) -> Callable[[Any], Iterable[Any]] | None:
    """What gives the arguments from which a record of this class is made."""
    if not kind.__module__.startswith("galley_mlir") or issubclass(kind, Operator):
        return None
    if issubclass(kind, enum.Enum):
        return lambda x: (x.value,)
    if issubclass(kind, tuple):
        return tuple
    if not dataclasses.is_dataclass(kind):
        return None
    names = [field.name for field in dataclasses.fields(kind) if field.init]
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda x: [getattr(x, name) for name in names]


@cache
def _dtype_text(dtype: np.dtype[Any]) -> str:
    if dtype.str not in _DTYPES:
        raise UnspeltError(dtype.str)
    return f'"{dtype.str}"'


@lru_cache(maxsize=256)
def _recurring_text(value: Any) -> str:
    return Spelling()._tagged(type(value).__name__, _RECURRING[type(value)](value))


class _Writers(dict[type, Callable[[Spelling, Any], str]]):
    def __missing__(self, kind: type) -> Callable[[Spelling, Any], str]:
        tag, fields = kind.__name__, _fields_of(kind)
        if issubclass(kind, Operator):
            self[kind] = Spelling._operator
        elif issubclass(kind, np.dtype):
            self[kind] = lambda _, x: f'{{"dtype":[{_dtype_text(x)}]}}'
        elif issubclass(kind, np.generic):
            self[kind] = lambda _, x: f'{{"scalar":[{_dtype_text(x.dtype)},"{x.tobytes().hex()}"]}}'
        elif kind in _RECURRING:
            self[kind] = lambda _, x: _recurring_text(x)
        elif fields is not None:
            self[kind] = lambda spelling, x: spelling._tagged(tag, fields(x))
        else:
            raise UnspeltError(tag)
        return self[kind]


_RECURRING: dict[type, Any] = {x: _fields_of(x) for x in (Traits, Target)}
"""The parts of many keys, whose text is kept."""

_WRITERS = _Writers(
    {
        type(None): lambda _, x: "null",
        bool: lambda _, x: "true" if x else "false",
        int: lambda _, x: str(x),
        float: lambda _, x: json.dumps(x),
        str: lambda _, x: _quoted(x),
        bytes: lambda spelling, x: spelling._tagged("bytes", [x.hex()]),
        tuple: lambda spelling, x: spelling._tagged("", x),
        frozenset: lambda spelling, x: spelling._tagged("set", sorted(x, key=spelling.write)),
    }
)


def _defined() -> Iterator[Any]:
    yield from operators.OPERATORS.values()
    for module in _MODULES:
        yield from vars(module).values()


_OPERATORS = {x.key: x for x in _defined() if isinstance(x, Operator)}
_MAKERS: dict[str, Callable[..., Any]] = {
    **{x.__name__: x for x in _defined() if type(x) in (type, enum.EnumType) and _fields_of(x)},
    **{formula.__name__: make for formula, make in counting.MAKERS.items()},
    "dtype": _DTYPES.__getitem__,
    "scalar": lambda dtype, bits: np.frombuffer(bytes.fromhex(bits), _DTYPES[dtype])[0],
    "set": lambda *members: frozenset(members),
    "redo": redo.redo_operator,
}
