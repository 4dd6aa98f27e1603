"""`Solver`: a system with its tensors, as the methods that solve it share them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from galley_mlir.driver.runner import Runner
from galley_mlir.driver.solves.iterations import iteration
from galley_mlir.driver.solves.system import FORMED, Source, System
from galley_mlir.ir.expr import Index
from galley_mlir.runtime.linalg import factors
from galley_mlir.runtime.linalg.fill import Fill, measured_fill
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.rearrange import transposed
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import kept_property

Found = TypeVar("Found")


class Solver:
    """Right sides and solutions are arrays of the system's dtype, in the order of its indices.

    `found` keeps what is found out about the matrix, for later solves too.
    """

    def __init__(
        self, system: System, tensors: Mapping[str, Storage], runner: Runner, found: dict[Any, Any]
    ) -> None:
        self.system, self.tensors, self.runner, self.found = system, tensors, runner, found
        self.options, self.budget = runner.context.options, runner.context.budget
        self._reported: set[str] = set()

    def once(self, what: str, find: Callable[[], Found]) -> Found:
        if what not in self.found:
            self.found.setdefault(what, find())
        return self.found[what]

    def array(self, source: Source, indices: tuple[Index, ...]) -> Array:
        """A right side or a first guess."""
        return np.asarray(dense_array(self._stored(source, indices)), self.system.dtype, "C")

    def matrix(self) -> Storage:
        """The whole matrix, which is formed unless it is an input."""
        return self._stored(self.system.matrix, self.system.matrix_indices)

    def _stored(self, source: Source, indices: tuple[Index, ...]) -> Storage:
        access, program = source
        known = self.runner.run_program(program, self.tensors) if program else self.tensors
        stored = known[access.name].fetched()
        if access.indices == indices and not program:
            return stored
        return transposed(stored, [*map(access.indices.index, indices)])

    def formed(self) -> Solver:
        """The solver of the same system whose matrix is stored."""
        matrix, found = self.found.get("formed") or self.matrix(), self.found
        if factors.is_dense(matrix):
            found["is dense"] = True  # so only its factors are needed again
        else:
            matrix.persistent, found["formed"] = True, matrix
            found = found.setdefault("of formed", {})
        return Solver(self.system.formed, {**self.tensors, FORMED: matrix}, self.runner, found)

    @kept_property
    def operands(self) -> Mapping[str, Storage]:
        """The tensors that the matrix's formula reads."""
        parts = self.system.parts
        return {**self.tensors, **(self.runner.run_program(parts, self.tensors) if parts else {})}

    def fill(self) -> Fill:
        """What the factors of a stored sparse matrix are expected to take."""
        return self.once(
            "fill", lambda: measured_fill(factors.block_diagonal(self.matrix(), self.budget))
        )

    def probed(self) -> dict[str, bool]:
        """Whether the matrix `is_hermitian`, and whether its diagonal `has_zero`."""

        def probe() -> dict[str, bool]:
            results = self.run("probe", {})
            return {name: bool(x.fetched().values[0]) for name, x in results.items()}

        return self.once("probe", probe)

    def run(
        self, method: str, inputs: Mapping[str, Any], is_rounded: bool = False
    ) -> dict[str, Any]:
        """The outputs of a method's program. Of its runs, only the first is reported."""
        program, outputs, names = iteration(self.system, method, is_rounded)
        operands, runner = self.operands, self.runner
        if method in self._reported:
            runner = replace(runner, reports=None)
        self._reported.add(method)
        inputs = {name: operands[own] for name, own in names.items()} | dict(inputs)
        results = runner.run_program(program, inputs)
        return {name: results[statement] for name, statement in outputs.items()}

    def note(self, how: str, seconds: float | None) -> None:
        """Add a step for the solve itself to what `explain` shows."""
        if self.runner.reports is not None:
            system, solve = self.system, self.system.statement
            reads = [x.access.name for x in (system.matrix, system.right)]
            shown = replace(solve, matrix=system.matrix.access, right=system.right.access)
            self.runner.note(
                solve.name, str(shown), how, seconds, reads=reads, result=system.result
            )
