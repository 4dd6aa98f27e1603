"""The engines that run a logical plan. Each is a module that follows `Backend`."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Protocol

from galley_mlir.backends.context import Context
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.storage.storage import Storage


class Backend(Protocol):
    def check(self, program: InputProgram) -> None:
        """Refuse, before any work, a program that the backend cannot run."""

    def execute(
        self, plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
    ) -> dict[str, Storage]:
        """The plan's outputs."""

    def describe(
        self, plan: LogicalPlan, tensors: Mapping[str, Storage], context: Context
    ) -> list[tuple[LogicalQuery, str]]:
        """How each query would run, as text."""


def load_backend(name: str) -> Backend:
    return importlib.import_module(f"galley_mlir.backends.{name}")
