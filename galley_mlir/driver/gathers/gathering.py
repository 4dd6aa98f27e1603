"""Gives the stages of a program with gathers, once its inputs are known."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.gathers.look_up_gathers import look_up_gathers
from galley_mlir.driver.gathers.outline import Outline
from galley_mlir.driver.gathers.push_gathers import push_gathers
from galley_mlir.driver.stages import AnyStage, split_into_stages
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.rearrangements import Gather
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class Gathering:
    """A program with gathers. Its stages depend on its inputs' shapes, and on their fills."""

    program: InputProgram
    _known: BoundedCache[Any, tuple[AnyStage, ...]] = field(
        default_factory=lambda: BoundedCache(16)
    )

    def stages(self, inputs: Mapping[str, Storage]) -> tuple[AnyStage, ...]:
        if (known := self._known.get(key := layouts_of(inputs))) is not None:
            return known
        return self._known.keep(
            key, split_into_stages(with_gathers_moved(self.program, Outline(inputs)))
        )


def has_gathers(program: InputProgram) -> bool:
    return any(isinstance(getattr(x, "action", None), Gather) for x in program.statements)


def layouts_of(inputs: Mapping[str, Any]) -> Hashable:
    """All that an `Outline` has of the inputs."""
    return tuple(
        [(name, x.shape, x.format.is_dense or x.fill.tobytes()) for name, x in inputs.items()]
    )


def with_gathers_moved(program: InputProgram, inputs: Outline) -> InputProgram:
    return look_up_gathers(push_gathers(program, inputs), inputs)
