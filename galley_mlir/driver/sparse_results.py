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
from galley_mlir.gradients.masks import Mask, Places
from galley_mlir.gradients.supports import Given, Supports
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
from galley_mlir.ir.rearrangements import StoredPlaces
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
        known, verdicts = _OnePattern(given({name: tensors[name] for name in self.inputs})), {}
        known.learn(self.program.statements if any(key) else ())
        sparse = {name for name, fill in zip(self.inputs, key, strict=True) if fill}
        for name, (read, followed) in self.sources.items():
            shape = tensors[name].shape
            if _fill(known[name], shape) is not None:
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


class _OnePattern(Supports):
    """Takes all sparse tensors of a shape to have one pattern, since their sums are sparse too."""

    def __init__(self, inputs: Mapping[str, Given]) -> None:
        super().__init__(inputs)
        for name, known in list(self.items()):
            self[name] = known

    def __setitem__(self, name: str, known: Known) -> None:
        shape = self.shapes[name]
        if shape and (fill := _fill(known, shape)) is not None:
            long = tuple(axis for axis, extent in enumerate(shape) if extent > 1)
            places = Places(StoredPlaces(tuple(shape[axis] for axis in long)), ())
            known = known._replace(outside={Mask(places, long): fill})
        super().__setitem__(name, known)


def _fill(known: Known, shape: tuple[int, ...]) -> Any:
    """The value outside a pattern along all the dimensions but those of extent 1, if any."""
    long = {axis for axis, extent in enumerate(shape) if extent > 1}
    fills = (x for mask, x in known.fixed(False).outside.items() if long <= {*mask.along})
    return next(fills, None)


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
            long = {x for x in own if x.extent > 1} or own
            return (x.name for x in accesses(expr) if indices and long <= x.free <= own)
        case Derivative(target=target):
            return [target]
        case Solve():
            return []
    return statement.sources[:1]
