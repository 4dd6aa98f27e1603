"""A base for back ends that run logical queries one by one, with nothing to prepare."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Description, Record
from galley_mlir.backends.expected import Expected, Operands, expect_entries
from galley_mlir.backends.rounds import Round
from galley_mlir.ir.dependencies import last_uses
from galley_mlir.ir.expr import accesses
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.ir.queries.redo import if_nothing_cancels, is_redo, without_redone
from galley_mlir.runtime.progress import PROGRESS
from galley_mlir.runtime.traits import rough_traits
from galley_mlir.storage.storage import Storage


class QueryBackend(ABC):
    """A `Backend` whose prepared plan is the logical plan. It reads its inputs where they are."""

    kind: str
    """What `explain` calls a step of this back end."""

    @abstractmethod
    def check(self, program: InputProgram) -> None:
        """Raise `BackendError` if the program cannot run, or a library is missing."""

    @abstractmethod
    def run(self, plan: LogicalPlan, tensors: dict[str, Storage], context: Context) -> None:
        """Add the plan's outputs to `tensors`, as a rule by way of `run_queries`."""

    @abstractmethod
    def translate(self, plan: LogicalPlan, tensors: Operands, context: Context) -> Iterable[Record]:
        """The code or a note for each query of `if_nothing_cancels`, without running any."""

    def receive(self, tensor: Storage) -> Storage:
        return tensor

    def traits(self, tensor: Storage) -> Traits:
        return rough_traits(tensor)

    def prepare(self, plan: LogicalPlan, context: Context) -> LogicalPlan:
        return plan

    def repeat(
        self, round: Round, tensors: dict[str, Storage], context: Context, most: int
    ) -> tuple[int, int]:
        return 0, 0

    def describe(
        self, plan: LogicalPlan, tensors: Operands, context: Context, ran: Sequence[Record] | None
    ) -> Description:
        if any(isinstance(tensor, Expected) for tensor in tensors.values()):
            note = "translated once its operands exist"
            records = [Record(query, note=note) for query in if_nothing_cancels(plan.queries)]
        else:
            records = list(self.translate(plan, tensors, context))
        text = "\n".join(x.code() if x.code else f"{x.query}\n  {x.note}" for x in records)
        measured = {x.query.name: x for x in ran or ()}
        records = [replace(x, measured=measured.pop(x.query.name, x).measured) for x in records]
        entries = sum(tensor.nnz for tensor in tensors.values())
        outputs = {
            query.name: expect_entries(query.shape, query.dtype, query.dtype.type(0), entries)
            for query in plan.queries
            if query.name in plan.outputs
        }
        return Description(self.kind, text, (*records, *measured.values()), outputs)

    def compile(self, description: Description) -> None:  # noqa: B027
        """There is no code to build ahead."""


def run_queries(
    plan: LogicalPlan,
    context: Context,
    run: Callable[[LogicalQuery], int],
    results: Callable[[], Mapping[str, Storage]],
    adopt: Callable[[str, Storage], None],
) -> Iterator[tuple[LogicalQuery, tuple[str, ...]]]:
    """Run each query, then yield it with the names of the tensors that no later one uses.

    `run` computes a query and returns its number of entries. A redo query reads its operands from
    `results()`, and what it computes, if anything, is given to `adopt`.
    """
    progress, idle = PROGRESS.get(), set[str]()
    uses = [(query.name, *(x.name for x in accesses(query.body))) for query in plan.queries]
    for query, finished in zip(plan.queries, last_uses(uses), strict=True):
        if not is_redo(query):
            start = time.perf_counter()
            entries = run(without_redone(query, idle))
            context.record(query, entries, time.perf_counter() - start)
        elif redone := context.redone(query, results()):
            adopt(query.name, redone)
        else:
            idle.add(query.name)
        if progress is not None:
            progress.finish_query()
        yield query, finished
