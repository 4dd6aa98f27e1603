"""The physical plan as it looks before anything runs, from estimates of the intermediates.

A run plans each query again once its operands exist, so it may choose otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.physical_plans import goal_for, physical_query
from galley_mlir.ir.algebra import bounds
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.formats import COMPRESSED, Format
from galley_mlir.ir.kernel import ZERO
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.properties.traits import FULL, FULL_DENSITY, Traits, coarsen, size_class
from galley_mlir.ir.redo import if_nothing_cancels
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.rewrites.pipeline import Specialized, Split, rewrite_query
from galley_mlir.physical.schedule.long_sums import drifts, with_wide_result
from galley_mlir.runtime.traits import has_short_rows, traits_of
from galley_mlir.storage.storage import Storage

_GUESS, _OTHER_GUESS = 1, 3
"""Stand-ins for the value of a scalar that is yet to be computed."""


@dataclass(frozen=True)
class Expected:
    """A `Summary` of a tensor that is yet to be computed."""

    shape: tuple[int, ...]
    dtype: DType
    fill: Scalar
    format: Format
    nnz: int
    given_sparse: bool
    find_bounds: Any

    @property
    def bounds(self) -> Bounds:
        return self.find_bounds()

    @property
    def degrees(self) -> Degrees:
        size = math.prod(self.shape)
        along = tuple(min(extent, self.nnz) for extent in self.shape)
        return Degrees(along, tuple(min(size // max(x, 1), self.nnz) for x in self.shape), along)

    @property
    def traits(self) -> Traits:
        is_full = self.format.is_dense and self.nnz > FULL_DENSITY * math.prod(self.shape)
        width = 64 if max(self.shape, default=0) >= 2**31 else 32
        size = FULL if is_full or not self.shape else size_class(self.nnz)
        return Traits(
            self.shape,
            self.dtype,
            self.fill.tobytes(),
            self.format,
            self.given_sparse,
            False,
            size,
            width,
        )


class Forecast(NamedTuple):
    queries: list[PhysicalQuery | Folded]
    tensors: dict[str, Storage | Expected]


def forecast(
    queries: Iterable[LogicalQuery],
    outputs: Collection[str],
    tensors: Mapping[str, Storage | Expected],
    context: Context,
) -> Forecast:
    forecaster = _Forecaster(dict(tensors), outputs, context)
    for query in if_nothing_cancels(queries):
        if query.name not in tensors:
            forecaster.add(query)
    return Forecast(forecaster.queries, forecaster.tensors)


class _Forecaster:
    def __init__(
        self, tensors: dict[str, Storage | Expected], outputs: Collection[str], context: Context
    ) -> None:
        self.tensors, self.outputs, self.context = tensors, outputs, context
        self.queries: list[PhysicalQuery | Folded] = []
        self.computed: dict[Computation, Expected] = {}
        self.guessed: set[str] = set()
        """The scalars whose values are stand-ins."""
        self.known_bounds: dict[str, Bounds] = {}

    def bounds_of(self, name: str) -> Bounds:
        if name not in self.known_bounds:
            self.known_bounds[name] = coarsen(self.tensors[name].bounds, self.tensors[name].dtype)
        return self.known_bounds[name]

    def add(self, query: LogicalQuery) -> None:
        operands = {x.name: self.tensors[x.name] for x in accesses(query.body)}
        traits = {
            name: x.traits if isinstance(x, Expected) else traits_of(x)
            for name, x in operands.items()
        }
        fills = {
            name: x.fill if x.shape or isinstance(x, Expected) else x.values[0]
            for name, x in operands.items()
        }
        goal = goal_for(query, query.name in self.outputs, self.context)
        prepare_with = partial(rewrite_query, query, traits, tuned=goal.tuned)
        prepared = prepare_with(fills, self.bounds_of)
        if isinstance(prepared, Split):
            for part in prepared.queries:
                self.add(part)
            return

        def expect(fill: Scalar, format: Format, nnz: int) -> Expected:
            given_sparse = any(operand.given_sparse for operand in operands.values())
            find_bounds = lambda: bounds(query.expr, self.bounds_of)  # noqa: E731
            return Expected(query.shape, query.dtype, fill, format, nnz, given_sparse, find_bounds)

        if isinstance(prepared, Folded):
            rank = len(query.indices)
            self.tensors[query.name] = expect(
                prepared.value, Format((COMPRESSED,) * rank, tuple(range(rank))), 0
            )
            if self.guessed.intersection(operands):
                self.guessed.add(query.name)
                prepared = replace(prepared, value=None, expr=query.expr)
            self.queries.append(prepared)
            return
        summaries: Mapping[str, Summary] = operands
        physical = physical_query(query.name, prepared, traits, summaries, goal)
        if drifts(physical, traits, lambda name: _has_short_rows(operands[name])):
            for part in with_wide_result(query):
                self.add(part)
            return
        moved = {
            name: prepare_with(
                {**fills, name: fills[name].dtype.type(_OTHER_GUESS)}, self.bounds_of
            )
            for name in self.guessed.intersection(operands)
        }
        physical = replace(physical, unknowns=_unknown_constants(prepared, moved))
        number = physical.form.result.fill
        fill = query.dtype.type(0) if number == ZERO else physical.constants[number]
        if not query.indices:
            fill = query.dtype.type(_GUESS)
            self.guessed.add(query.name)
        entries = min(math.ceil(physical.entries), math.prod(query.shape))
        computation = Computation(physical)
        if computation not in self.computed:
            self.computed[computation] = expect(fill, physical.format, entries)
            self.queries.append(physical)
        self.tensors[query.name] = self.computed[computation]


def _has_short_rows(matrix: Storage | Expected) -> bool:
    return isinstance(matrix, Storage) and has_short_rows(matrix)


def _unknown_constants(guess: Specialized, moved: Mapping[str, Any]) -> tuple[tuple[int, str], ...]:
    """A constant that moves with a scalar's stand-in is that scalar, or else is made from it."""
    found: dict[int, str] = {}
    for name, other in moved.items():
        if isinstance(other, Specialized) and other.nest == guess.nest:
            for number, (old, new) in enumerate(zip(guess.constants, other.constants, strict=True)):
                if old.tobytes() != new.tobytes():
                    is_itself = (old, new) == (_GUESS, _OTHER_GUESS) and number not in found
                    found[number] = name if is_itself else "?"
    return tuple(sorted(found.items()))
