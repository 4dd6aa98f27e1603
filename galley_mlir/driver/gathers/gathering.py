"""Gives the stages of a program with gathers, once its inputs are known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.gathers.look_up_gathers import look_up_gathers
from galley_mlir.driver.gathers.push_gathers import push_gathers
from galley_mlir.driver.stages import Rearranging, Stage, split_into_stages
from galley_mlir.ir.input import InputProgram
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class Gathering:
    """A program with gathers. Its stages depend on its inputs' shapes, and on their fills."""

    program: InputProgram
    _known: BoundedCache[Any, tuple[Stage | Rearranging, ...]] = field(
        default_factory=lambda: BoundedCache(16)
    )

    def stages(self, inputs: Mapping[str, Storage]) -> tuple[Stage | Rearranging, ...]:
        key = tuple(
            [(name, x.shape, x.format.is_dense or x.fill.tobytes()) for name, x in inputs.items()]
        )
        if (known := self._known.get(key)) is not None:
            return known
        program = look_up_gathers(push_gathers(self.program, inputs), inputs)
        return self._known.keep(key, split_into_stages(program))
