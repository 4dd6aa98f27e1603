"""The two walks: forward mode goes through the statements in order, and reverse mode backwards."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from galley_mlir.gradients import loops
from galley_mlir.gradients.cotangents import Cotangent, Cotangents
from galley_mlir.gradients.flatten import flatten
from galley_mlir.gradients.masks import Mask, narrowest
from galley_mlir.gradients.supports import Supports
from galley_mlir.gradients.sweeps import swept
from galley_mlir.gradients.tangents import Linear, Tangents
from galley_mlir.gradients.writer import Line, ProgramWriter
from galley_mlir.ir.expr import Access, Aggregate, Map, Sweep
from galley_mlir.ir.input import Loop, Query, Rearrange, Solve, names_defined


@dataclass
class Differentiation:
    """Derivatives by the variables that `known` marks, to be taken `order` times at most."""

    writer: ProgramWriter
    known: Supports
    order: int
    room: int
    """The bytes that the history of a loop may take."""

    def forward(self, keys: Sequence[str], results: Iterable[str], seeds: dict[str, str]) -> None:
        """Add to `seeds`, the variables' tangents, those of the results that vary."""
        for key in reversed(list(self._between(keys, set(results)))):
            if isinstance(statement := self.writer.statements[key], Loop):
                loops.push_through(statement, seeds, self)
                continue
            for step in self._linearized(statement, seeds):
                self.writer.add(step)

    def reverse(
        self, keys: Sequence[str], seeds: Sequence[tuple[str, Cotangent]], variables: Iterable[str]
    ) -> Mapping[str, Cotangent]:
        """The cotangents of those variables on which the seeds' results depend."""
        names: dict[str, str] = {}
        name_of = Tangents(self.writer, self.known, names).name_of
        sums = Cotangents(self.writer, self.known.largest)
        for result, seed in seeds:
            sums.add(name_of(result), seed)
        for key in self._between(keys, {result for result, _ in seeds}):
            if isinstance(statement := self.writer.statements[key], Loop):
                ends = {x: sums.of(name_of(x), self._mask(x)) for x in names_defined(statement)}
                for name, term in loops.pull_through(key, ends, self):
                    sums.add(name_of(name), term)
                continue
            steps = self._linearized(statement, names)
            sums.linear = {*map(name_of, self.known.varying_reads(statement))}
            sums.linear.update(step.name for step in steps)
            for step in reversed(steps):
                sums.transpose(step, self._mask(key) if step is steps[-1] else None)
        return {name: found for name in variables if (found := sums.of(name_of(name)))}

    def _mask(self, name: str) -> Mask | None:
        return narrowest(self.known[name].outside)

    def _between(self, keys: Sequence[str], wanted: set[str]) -> Iterator[str]:
        """From last to first, the single operations that lead from the variables to `wanted`."""
        writer, known = self.writer, self.known
        for key in reversed(keys):
            statement = writer.statements[key]
            is_wanted = any(x in wanted and known[x].varies for x in names_defined(statement))
            if is_wanted and known.varying_reads(statement):
                flatten(key, writer, known)
                wanted.update(known.varying_reads(writer.statements[key]))
                yield key
            yield from self._between(writer.before.get(key, ()), wanted)

    def _linearized(self, statement: Line, names: dict[str, str]) -> list[Linear]:
        """The steps to a statement's tangent, which the last one defines."""
        tangents = Tangents(self.writer, self.known, names)
        match statement:
            case Rearrange():
                tangents.rearranged(statement)
            case Solve():
                tangents.solved(statement)
            case Query(name, indices, expr):
                result = Access(name, indices, expr.dtype)
                if isinstance(expr, Map):
                    linear = tangents.pointwise(expr, result)
                elif isinstance(expr, Aggregate):
                    linear = tangents.aggregated(expr, result)
                elif isinstance(expr, Sweep):
                    linear = swept(expr, result, tangents, self.order)
                else:
                    linear = tangents.of(expr) or expr
                tangents.steps.append(Query(tangents.name_of(name), indices, linear))
        return tangents.steps
