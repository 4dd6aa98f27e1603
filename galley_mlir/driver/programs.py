"""The forms that a program takes on its way through the driver."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.driver.late_stages import LateStages
from galley_mlir.driver.sparse_results import SparseResults
from galley_mlir.driver.stages import AnyStage, Stage
from galley_mlir.frontend import InputType, Syntax
from galley_mlir.frontend.text.checks import Check
from galley_mlir.frontend.text.extents import GivenExtents
from galley_mlir.ir.formats import Format
from galley_mlir.ir.input import InputProgram, Query
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True, slots=True, eq=False)
class Request:
    """A parsed program with its options, before it has met its tensors."""

    source: Syntax | InputProgram
    inputs: tuple[str, ...]
    outputs: tuple[str, ...] | None
    """The names whose results are wanted in a dict. None asks for the last statement's."""
    format: Any
    options: Options
    backend: Backend
    types: tuple[InputType, ...]
    """For a lowered lazy array: the shape and dtype that each input must have."""
    extents: GivenExtents = ()


class Sequel(NamedTuple):
    """What remains of a stage once its plan has run: see `logical.layering`."""

    later: Stage | None
    """The statements that are planned on the measured bounds of the plan's outputs."""
    kept: tuple[Query, ...]
    """The stage's outputs that stay a formula of the plan's."""


@dataclass(frozen=True, slots=True)
class StagePlan:
    """A stage's logical plan, what it relies on, and what the back end prepared of it."""

    logical: LogicalPlan
    conditions: Conditions
    prepared: Any
    sequel: Sequel | None = None


class Output(NamedTuple):
    """A result that the caller wants."""

    name: str
    statement: str
    format: Format | None


@dataclass(frozen=True, slots=True, eq=False)
class StagedProgram:
    """A program in the input dialect, cut into stages, for tensors of certain shapes and dtypes."""

    program: InputProgram
    stages: tuple[AnyStage, ...]
    views: tuple[str, ...]
    """The outputs that only re-index an input, and so may share its memory."""
    outputs: tuple[Output, ...]
    backend: Backend
    context: Context
    checks: tuple[Check, ...] = ()
    """Tests of the Python scalars among the inputs, before a run."""
    error_flags: Mapping[str, str] = field(default_factory=dict)
    """Boolean outputs, each with the message of the error that it raises if it is true."""
    first_plan: StagePlan | None = None
    """The first stage's plan, if the inputs' traits settle it. The others wait for their inputs."""
    late: LateStages | None = None
    """For a program with gathers or derivatives: what gives its stages, in place of `stages`."""
    sparse_results: SparseResults | None = None

    def stages_for(self, inputs: Mapping[str, Storage]) -> tuple[AnyStage, ...]:
        return self.stages if self.late is None else self.late.stages(inputs)
