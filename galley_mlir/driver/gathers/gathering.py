"""Moves a program's gathers, once its inputs are known."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from galley_mlir.driver.gathers.look_up_gathers import look_up_gathers
from galley_mlir.driver.gathers.outline import Outline
from galley_mlir.driver.gathers.push_gathers import push_gathers
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.rearrangements import Gather


def has_gathers(program: InputProgram) -> bool:
    return any(isinstance(getattr(x, "action", None), Gather) for x in program.statements)


def layouts_of(inputs: Mapping[str, Any]) -> Hashable:
    """All that an `Outline` has of the inputs."""
    return tuple(
        [(name, x.shape, x.format.is_dense or x.fill.tobytes()) for name, x in inputs.items()]
    )


def with_gathers_moved(program: InputProgram, inputs: Outline) -> InputProgram:
    return look_up_gathers(push_gathers(program, inputs), inputs)
