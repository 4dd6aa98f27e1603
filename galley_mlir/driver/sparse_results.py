"""Marks the results whose format belies their formula, so that a plan never decides a gradient.

A plan stores a small or a crowded result dense, and a nearly empty one sparse. Unmarked, a sparse
`A - rate * gradient` would get a gradient at every place in the next step, and a dense parameter
that started as zeros would get one at hardly any.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.late_stages import given, is_sparse
from galley_mlir.gradients.known import Known
from galley_mlir.gradients.supports import Supports
from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.input import (
    Break,
    Derivative,
    InputProgram,
    Loop,
    Query,
    Solve,
    Statement,
    names_read,
)
from galley_mlir.storage.storage import Storage

_MOST_CELLS = 2**28
"""A larger result that is stored sparse could not have a whole gradient."""


class _Sources(NamedTuple):
    """The inputs that a tensor depends on, and those of them that it follows entry by entry."""

    read: frozenset[str] = frozenset()
    followed: frozenset[str] = frozenset()


@dataclass(frozen=True)
class SparseResults:
    program: InputProgram
    inputs: tuple[str, ...]
    sources: Mapping[str, _Sources]
    """Those of each output that may need a mark."""
    _known: BoundedCache[Any, dict[str, bool]] = field(default_factory=lambda: BoundedCache(16))

    def mark(self, tensors: Mapping[str, Storage]) -> None:
        """`tensors` has the program's inputs and outputs."""
        for name, sources in self.sources.items():
            result = tensors[name]
            is_dense = result.format.is_dense
            if is_dense and not (result.given_sparse and sources.followed):
                continue
            if type(result) is Storage and result.dtype.kind == "f":
                result.counts_as_sparse = self._verdicts(tensors).get(name)

    def _verdicts(self, tensors: Mapping[str, Storage]) -> dict[str, bool]:
        """Whether each output is sparse, where its formula tells."""
        key = tuple([is_sparse(x := tensors[name]) and x.fill.tobytes() for name in self.inputs])
        if (verdicts := self._known.get(key)) is not None:
            return verdicts
        known, verdicts = Supports(given({name: tensors[name] for name in self.inputs})), {}
        alike: dict[Any, Known] = {}
        for name, fill in zip(self.inputs, key, strict=True):
            # A sum of sparse tensors is sparse too, so those of one shape count as one pattern.
            known[name] = alike.setdefault((tensors[name].shape, fill), known[name])
        known.learn(self.program.statements if any(key) else ())
        sparse = {name for name, fill in zip(self.inputs, key, strict=True) if fill}
        for name, (read, followed) in self.sources.items():
            shape = tensors[name].shape
            if any(len(x.along) == len(shape) for x in known[name].fixed(False).outside):
                verdicts[name] = True
            elif (followed - sparse or not read & sparse) and math.prod(shape) <= _MOST_CELLS:
                verdicts[name] = False
        return self._known.keep(key, verdicts)


def sparse_results(program: InputProgram, formats: Container[str]) -> SparseResults | None:
    """What marks the program's results, if any needs it. One with a format is as was asked."""
    sources = _Tracer()
    sources.trace(program.statements)
    scalars = {x.name for x in program.statements if isinstance(x, Query) and not x.indices}
    marked = {x: sources[x] for x in program.outputs if x not in scalars and x not in formats}
    inputs = tuple(x for x in sources.inputs if x not in sources)
    return SparseResults(program, inputs, marked) if marked else None


class _Tracer(dict[str, _Sources]):
    def __init__(self) -> None:
        self.inputs: dict[str, None] = {}

    def __missing__(self, name: str) -> _Sources:
        self.inputs[name] = None
        return _Sources(frozenset([name]), frozenset([name]))

    def trace(self, statements: Iterable[Statement | Break]) -> None:
        for x in statements:
            if isinstance(x, Loop):
                self.update((y.name, self._of([y.start] if y.start else [])) for y in x.carried)
                self.trace(x.body)
                read = self._of(names_read(x)).read
                for y in x.carried:
                    self[y.result] = self._of([y.name, y.next])._replace(read=read)
            elif not isinstance(x, Break):
                self[x.name] = self._of(_followed(x))._replace(read=self._of(names_read(x)).read)

    def _of(self, names: Iterable[str]) -> _Sources:
        parts = [self[name] for name in names]
        return _Sources(*(frozenset().union(*side) for side in zip(*parts, strict=True)))


def _followed(statement: Any) -> Iterable[str]:
    match statement:
        case Query(_, indices, expr):
            own = {expr.index if isinstance(expr, Sweep) and x == expr.into else x for x in indices}
            return (x.name for x in accesses(expr) if indices and x.free == own)
        case Derivative(target=target):
            return [target]
        case Solve():
            return []
    return statement.sources[:1]
