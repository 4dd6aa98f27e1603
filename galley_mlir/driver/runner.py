"""What a loop or a solve needs of the call that it is part of, to run stages of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from galley_mlir.backends import Backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.expected import Expected
from galley_mlir.backends.options import Options
from galley_mlir.backends.reports import Entry, LibraryCall
from galley_mlir.cache import BoundedCache
from galley_mlir.driver.parse import staged
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.stages import AnyStage
from galley_mlir.ir.input import InputProgram
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_STAGED: BoundedCache[tuple[int, Options], tuple[InputProgram, StagedProgram]] = BoundedCache(256)
"""The driver's own programs by identity, since hashing one takes longer than a small run."""


@dataclass(frozen=True, slots=True)
class Runner:
    """A back end with its context, and the driver's way to run stages on it."""

    backend: Backend
    context: Context
    reports: list[Entry] | None
    """If the run is explained or dumped, the list to which each stage adds what it did."""
    run_stages: Callable[..., None]

    def run(self, stages: Sequence[AnyStage], tensors: dict[str, Storage]) -> None:
        """Add each stage's outputs to `tensors`, and drop what it frees."""
        self.run_stages(stages, tensors, self.backend, self.context, self.reports)

    def run_program(
        self, program: InputProgram, inputs: Mapping[str, Storage]
    ) -> dict[str, Storage]:
        """The outputs of a program of the driver's own. They are stored whole, in any format."""
        context, tensors = self.context, dict(inputs)
        if context.options.keeps_backgrounds or context.formats:
            context = replace(context, options=storing_whole(context.options), formats={})
        key = id(program), context.options  # the entry keeps the program alive
        known = _STAGED.get(key) or _STAGED.keep(key, (program, staged(program, key[1], {})))
        self.run_stages(known[1].stages_for(tensors), tensors, self.backend, context, self.reports)
        return {name: tensors[name] for name in program.outputs}

    def note(
        self,
        name: str,
        formula: str,
        how: str,
        seconds: float | None = None,
        *,
        reads: Sequence[str] = (),
        result: Storage | Expected | None = None,
    ) -> None:
        """Add a step that is no query to the reports, if there are any."""
        if self.reports is not None:
            like = () if result is None else (result.shape, result.dtype.name)
            self.reports.append(LibraryCall(name, formula, how, seconds, tuple(reads), *like))


@lru_cache(maxsize=64)
def storing_whole(options: Options, *, quietly: bool = False) -> Options:
    """The options for results that no caller sees, so that none stays over a background."""
    return replace(options, keeps_backgrounds=False, progress=options.progress and not quietly)


def borrowed_buffers(inputs: Mapping[str, Storage]) -> list[Array]:
    """The arrays of raw inputs. Their owner may change them, so no output may share them."""
    raw = (x for x in inputs.values() if type(x) is Storage and not x.persistent)
    return [buffer for storage in raw for buffer in storage.buffers()]
