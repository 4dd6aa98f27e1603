"""`System`: a solve with the definitions behind it, taken apart for the methods that run it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.backends.expected import Expected, expect_entries
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.stages import Solving
from galley_mlir.ir.expr import Access, Expr, Index, accesses, rewrite
from galley_mlir.ir.input import InputProgram, Query, Solve
from galley_mlir.ir.operators import CAST
from galley_mlir.logical.analysis.terms import is_map, names_read
from galley_mlir.logical.rules.inline_definitions import inlinable, inline
from galley_mlir.logical.rules.rename_apart import renamed_apart
from galley_mlir.threadsafe import kept_property

FORMED = "(formed matrix)"


class Source(NamedTuple):
    """Where a value is found: in an input, or else in the output of a program."""

    access: Access
    program: InputProgram | None


class System:
    """The matrix runs along `(*batches, row, column)`, and a side along `(*batches, row, *sides)`.

    `dtype` is the double precision in which the system is solved, whatever that of the result.
    If it `is_scaled`, an iteration has the diagonal as its preconditioner.
    """

    def __init__(
        self, statement: Solve, definitions: Iterable[Query], is_scaled: bool = True
    ) -> None:
        self.statement, self.row, self.column = statement, statement.row, statement.column
        self.definitions = {query.name: query for query in definitions}
        others = [x for x in statement.indices if x != self.column]
        self.batches = tuple(x for x in others if x in statement.matrix.free)
        self.sides = tuple(x for x in others if x not in self.batches)
        self.matrices = math.prod(x.extent for x in self.batches)
        self.right_sides = math.prod(x.extent for x in self.sides)
        self.longest_batch = max(self.batches, key=lambda x: x.extent, default=None)
        self.is_empty = not all(x.extent for x in (self.row, *statement.indices))
        self.is_scaled = is_scaled
        self.costs: BoundedCache[Hashable, Any] = BoundedCache(16)
        """What the optimizer has estimated, for operands of certain traits."""
        self.matrix_indices = (*self.batches, self.row, self.column)
        self.right_indices = (*self.batches, self.row, *self.sides)
        self.result_indices = (*self.batches, self.column, *self.sides)
        self.result_dtype = np.result_type(statement.matrix.dtype, statement.right.dtype)
        self.dtype = np.result_type(self.result_dtype, np.float64)
        self.matrix = self._source("matrix", statement.matrix, self.matrix_indices)
        self.right = self._source("right side", statement.right, self.right_indices)
        start = statement.start
        self.start = None if start is None else self._source("start", start, self.result_indices)

    @kept_property
    def result(self) -> Expected:
        shape = tuple(index.extent for index in self.statement.indices)
        return expect_entries(shape, self.result_dtype, self.result_dtype.type(0), math.prod(shape))

    @kept_property
    def reads(self) -> tuple[str, ...]:
        """The stored tensors on which the matrix depends."""
        names = names_read(self.statement.matrix)
        names += [name for x in self.needed_for(names) for name in names_read(x.expr)]
        return tuple(name for name in dict.fromkeys(names) if name not in self.definitions)

    @kept_property
    def identity(self) -> Hashable:
        """What two systems share if they make the same matrix of what they read."""
        access, program = self.matrix
        axes = tuple(map(access.indices.index, self.matrix_indices))
        return frozenset([(program, axes, self.result_dtype)])  # which is hashed only once

    @kept_property
    def formula(self) -> Expr:
        """The matrix in terms of stored tensors, and of the definitions that `parts` stores."""
        return self.opened(self.statement.matrix, lambda access: len(access.indices) > 1)

    @kept_property
    def parts(self) -> InputProgram | None:
        return self.program_for(names_read(self.formula))

    @kept_property
    def formed(self) -> System:
        """The same system, with its matrix as the input `FORMED`."""
        matrix = Access(FORMED, self.matrix_indices, self.matrix.access.dtype)
        return System(replace(self.statement, matrix=matrix), self.definitions.values())

    def opened(self, expr: Expr, is_wanted: Callable[[Access], bool]) -> Expr:
        """The expression with wanted definitions in place of their names, while it stays small."""
        taken = (*self.matrix_indices, *self.sides)
        query = Query("", taken, renamed_apart(expr, {}, taken))
        for name in reversed(self.definitions):
            if any(x.name == name and is_wanted(x) for x in accesses(query.expr)):
                query = inline(query, inlinable(query, {name: self.definitions[name]}))
                query = Query("", taken, renamed_apart(query.expr, {}, taken))
        return query.expr

    def needed_for(self, names: Iterable[str]) -> list[Query]:
        """The definitions of these names and of all that those read, in order."""
        live, needed = set(names), []
        for query in reversed(self.definitions.values()):
            if query.name in live:
                needed.append(query)
                live.update(names_read(query.expr))
        return needed[::-1]

    def program_for(self, names: Iterable[str], *more: Query) -> InputProgram | None:
        """The program that stores these further queries, and the definitions among the names."""
        outputs = [name for name in dict.fromkeys(names) if name in self.definitions]
        needed = self.needed_for([*outputs, *(name for x in more for name in names_read(x.expr))])
        outputs += [query.name for query in more]
        return InputProgram((*needed, *more), tuple(outputs)) if outputs else None

    def _source(self, role: str, expr: Expr, indices: tuple[Index, ...]) -> Source:
        """A value along exactly these indices, without any cast that only widens it."""
        while True:
            if is_map(expr, CAST) and np.can_cast(expr.args[0].dtype, expr.dtype):
                expr = expr.args[0]
            elif isinstance(expr, Access) and expr.name in self.definitions:
                definition = self.definitions[expr.name]
                names = dict(zip(definition.indices, expr.indices, strict=True))
                expr = renamed_apart(definition.expr, names, indices)
            else:
                break
        if isinstance(expr, Access) and expr.free == set(indices):
            return Source(expr, None)
        query = Query(f"({role} to solve)", indices, expr)
        return Source(Access(query.name, indices, expr.dtype), self.program_for((), query))


@lru_cache(maxsize=1024)
def system_of(stage: Solving) -> System:
    return System(stage.statement, stage.definitions)


def with_names(expr: Expr, names: Mapping[str, str]) -> Expr:
    """The expression, reading some of its tensors under other names."""

    def rename(node: Expr) -> Expr:
        if isinstance(node, Access) and node.name in names:
            return replace(node, name=names[node.name])
        return node

    return rewrite(expr, rename)
