"""`vjp` outside `jit`: the function runs at once, and its pullback when it is called."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from galley_mlir.arrays.arguments import replaced
from galley_mlir.arrays.evaluation import TRACING
from galley_mlir.arrays.lazy_array import LazyArray
from galley_mlir.arrays.leaves import leaves_like, leaves_of, put_together
from galley_mlir.arrays.tensor import Tensor
from galley_mlir.arrays.traces import Traced
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.pullbacks import Halves, halves, unchanging
from galley_mlir.driver.run import run
from galley_mlir.frontend.lazy.derivatives import check_seed
from galley_mlir.frontend.lazy.graph import LazyBase
from galley_mlir.frontend.lazy.operands import PYTHON_SCALARS
from galley_mlir.storage.assemble import zeros_storage
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage


def pulled_now(
    forward: Callable[..., Any],
    lazy_pullback: Callable[..., Any],
    primals: Sequence[Any],
    options: dict[str, Any],
) -> Any:
    """What `vjp` gives. `forward` returns the result with a tuple that holds any aux.

    `lazy_pullback` gives the pullback of the primals as part of a graph.
    """
    leaves, structure = leaves_of(tuple(primals), "")
    own = [x if type(x) in PYTHON_SCALARS else _unshared(x) for x in leaves.values()]
    primals = put_together(structure, own)
    found = Traced(forward, options, Tensor._wrap, LazyArray).traced(tuple(primals), {})
    assert found is not None
    trace, arrays = found
    count = len(leaves_of(replaced(trace.returned[0], _plain_slot), "")[0])
    pullback = _Pullback(trace.arguments, count)
    result, aux = trace.run(arrays, Tensor._wrap, pullback.forward)
    results, layout = leaves_of(result, "")

    def pull(cotangent: Any) -> Any:
        seeds = leaves_like(layout, cotangent, "the cotangent")
        if TRACING.get() or any(isinstance(x, LazyBase) for _, x in seeds):
            return lazy_pullback(*primals)(cotangent)
        found = pullback.backward([*results.values()], seeds)
        whole = [
            found.get(k) or zeros_storage(np.shape(x), np.result_type(getattr(x, "dtype", x)))
            for k, x in enumerate(own)
        ]
        return put_together(structure, [*map(Tensor._wrap, whole)])

    return (result, pull, *aux)


class _Pullback:
    """The two halves of a trace, of whose outputs the first `count` are differentiated."""

    def __init__(self, arguments: Sequence[tuple[str, int]], count: int) -> None:
        self._arguments, self._count = dict(arguments), count
        self._halves: Halves
        self._kept: dict[str, Storage]

    def forward(self, program: StagedProgram, inputs: dict[str, Storage]) -> dict[str, Storage]:
        self._results = program.program.outputs[: self._count]
        self._halves = halves(program, self._results, tuple(self._arguments), inputs)
        stored = run(self._halves.forward, inputs.copy())
        # What the function read from outside may have changed by the time of the pullback.
        kept = {name: inputs.get(name) or stored[name] for name in self._halves.kept}
        outside = (name for name in kept if name in inputs and name not in self._arguments)
        self._kept = kept | {name: unchanging(kept[name]) for name in outside}
        return stored

    def backward(
        self, results: Sequence[Tensor], seeds: Sequence[tuple[str, Any]]
    ) -> dict[int, Storage]:
        """The cotangent of each argument that the trace reads, by its position."""
        given = {}
        for name, result, (path, seed) in zip(self._results, results, seeds, strict=True):
            if name in self._halves.seeds and seed is not None:
                given[name] = _seed(result, seed, path)
        found = self._halves.pull_back(self._kept, given)
        return dict(zip(self._arguments.values(), found, strict=True))


def _seed(result: Tensor, seed: Any, path: str) -> Storage:
    storage = as_storage(seed, path.capitalize())
    check_seed(result.shape, storage, path)
    if storage.dtype != result.dtype:
        storage = Tensor._wrap(storage).astype(result.dtype)._storage
    return storage


def _unshared(value: Any) -> Tensor:
    """A tensor that is no other object, and that the caller cannot change."""
    storage = as_storage(value, "A primal")
    return Tensor._wrap(storage if isinstance(value, Tensor) else unchanging(storage))


def _plain_slot(value: Any) -> Any:
    return int(value) if isinstance(value, int) else value
