"""The default back end: each logical query becomes MLIR kernels on this machine's CPU.

`plan` has the data of a prepared plan, `prepare` makes it, and `run` replays it.
"""

from __future__ import annotations

from galley_mlir.backends.mlir.describe import compile_kernels, describe
from galley_mlir.backends.mlir.prepare import prepare_plan
from galley_mlir.backends.mlir.repeat import repeat
from galley_mlir.backends.mlir.run import run_plan
from galley_mlir.ir.input import InputProgram
from galley_mlir.runtime.jit.compiler import expect_kernels
from galley_mlir.runtime.traits import traits_of
from galley_mlir.storage.storage import Storage


class MlirBackend:
    """Follows `Backend`."""

    traits = staticmethod(traits_of)
    prepare = staticmethod(prepare_plan)
    run = staticmethod(run_plan)
    repeat = staticmethod(repeat)
    describe = staticmethod(describe)
    compile = staticmethod(compile_kernels)

    def check(self, program: InputProgram) -> None:
        """Every program of the language has kernels, and will soon need them."""
        expect_kernels()

    def receive(self, tensor: Storage) -> Storage:
        return tensor.fetched()


BACKEND = MlirBackend()
