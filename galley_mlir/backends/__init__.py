"""The engines that run a logical plan, and the protocol through which the driver knows them."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any, Protocol

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Description, Record
from galley_mlir.backends.expected import Operands
from galley_mlir.backends.rounds import Round
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.storage.storage import Storage


class Backend(Protocol):
    """All that the driver asks of a back end. Any method may be called on several threads."""

    def check(self, program: InputProgram) -> None:
        """Refuse a program that the back end cannot run, before any work."""

    def receive(self, tensor: Storage) -> Storage:
        """An input that is held on a cluster, in the place where this back end reads it."""

    def traits(self, tensor: Storage) -> Traits:
        """What plans for this back end may rely on. Inputs of equal traits share a plan."""

    def prepare(self, plan: LogicalPlan, context: Context) -> Any:
        """The plan in the form that `run` takes. The driver keeps it for later calls."""

    def run(self, prepared: Any, tensors: dict[str, Storage], context: Context) -> None:
        """Add the plan's outputs to `tensors`, which has its inputs. It may drop those."""

    def repeat(
        self, round: Round, tensors: dict[str, Storage], context: Context, most: int
    ) -> tuple[int, int]:
        """Make up to `most` passes of a loop, with the bits that running each step would give.

        It may stop at any step, and must at a `Test` that fails. It returns the whole passes that
        it made and the position of that step, before which it leaves `tensors`. So a back end that
        has no faster way returns `(0, 0)`.
        """

    def describe(
        self, plan: LogicalPlan, tensors: Operands, context: Context, ran: Sequence[Record] | None
    ) -> Description:
        """How the plan ran, given the records of its run, or else how it is expected to."""

    def compile(self, description: Description) -> None:
        """Build the code that a run as described will need."""


def load_backend(name: str) -> Backend:
    """The `BACKEND` of the package of this name. `options.BACKENDS` lists them."""
    return importlib.import_module(f"galley_mlir.backends.{name}").BACKEND
