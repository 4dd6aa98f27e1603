"""The stages of a program with derivatives or gathers, which depend on its inputs' formats."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.gathers.gathering import has_gathers, layouts_of, with_gathers_moved
from galley_mlir.driver.gathers.outline import Outline
from galley_mlir.driver.layered import LayeredStorage
from galley_mlir.driver.stages import AnyStage, split_into_stages
from galley_mlir.gradients.expand import differentiated, has_derivatives
from galley_mlir.gradients.supports import Given
from galley_mlir.ir.input import InputProgram
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True)
class LateStages:
    program: InputProgram
    has_derivatives: bool
    memory_limit: int | None
    _known: BoundedCache[Any, tuple[AnyStage, ...]] = field(
        default_factory=lambda: BoundedCache(16)
    )

    def stages(self, inputs: Mapping[str, Storage]) -> tuple[AnyStage, ...]:
        key = sparsity_of(inputs) if self.has_derivatives else layouts_of(inputs)
        if (known := self._known.get(key)) is not None:
            return known
        program = self.program
        if self.has_derivatives:
            program = differentiated(program, given(inputs), self.memory_limit)
        if has_gathers(program):
            program = with_gathers_moved(program, Outline(inputs))
        return self._known.keep(key, split_into_stages(program))


def late_stages(program: InputProgram, memory_limit: int | None) -> LateStages | None:
    """What gives a program's stages, unless they are the same for any inputs."""
    derives = has_derivatives(program)
    return LateStages(program, derives, memory_limit) if derives or has_gathers(program) else None


def given(inputs: Mapping[str, Any]) -> dict[str, Given]:
    return {
        name: Given(x.shape, x.dtype, x.fill if is_sparse(x) else None, x.format.is_dense)
        for name, x in inputs.items()
    }


def sparsity_of(inputs: Mapping[str, Any]) -> Hashable:
    """What `given` and an `Outline` have of the inputs, as a key."""
    return layouts_of(inputs), *map(is_sparse, inputs.values())


def is_sparse(tensor: Any) -> bool:
    """Whether it has stored entries and a fill. A background takes the place of the fill."""
    if tensor.counts_as_sparse is not None:
        return tensor.counts_as_sparse
    return not (tensor.format.is_dense or isinstance(tensor, LayeredStorage))
