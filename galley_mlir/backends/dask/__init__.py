"""Beyond one machine: each logical query is cut into parts, which Dask's workers run as kernels.

Dask is optional, so the modules that import it are imported only once `check` has found it.
"""

from __future__ import annotations

from galley_mlir.backends.by_query import QueryBackend
from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Record
from galley_mlir.backends.expected import Operands
from galley_mlir.extras import require_extra
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalPlan
from galley_mlir.storage.storage import Storage


class DaskBackend(QueryBackend):
    kind = "parts"

    def check(self, program: InputProgram) -> None:
        require_extra("dask", "backend='dask'")

    def run(self, plan: LogicalPlan, tensors: dict[str, Storage], context: Context) -> None:
        from galley_mlir.backends.dask.executor import Execution

        tensors.update(Execution(plan, context).run(tensors))

    def translate(self, plan: LogicalPlan, tensors: Operands, context: Context) -> list[Record]:
        """The expected cuts. A run knows the size of each intermediate, so its own may differ."""
        from galley_mlir.backends.dask.executor import Execution

        return Execution(plan, context).forecast(tensors)


BACKEND = DaskBackend()
