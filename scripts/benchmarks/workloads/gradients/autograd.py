"""What the formulations in PyTorch share."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable
from typing import Any

from benchmarks.harness import Call
from benchmarks.workloads.libraries import pytorch, to_pytorch

Loss = Callable[..., Any]
Losses = Iterable[tuple[str, Loss]]
Product = Callable[[Any], Any]

COMPILED = "torch.compile"
_OPTIONS = {"compile_threads": 1, "cpp.threads": 1}
"""A parallel scatter adds atomically, which makes two threads several times slower than one."""


def held_to(threads: int) -> Any:
    """PyTorch on that many threads, or None where it is not installed."""
    if torch := pytorch():
        torch.set_num_threads(threads)
    return torch


def leaves(parameters: Iterable[Any]) -> list[Any]:
    return [to_pytorch(x).clone().requires_grad_() for x in parameters]


def differentiated(loss: Loss, parameters: Iterable[Any]) -> Call:
    torch, inputs = pytorch(), leaves(parameters)

    def call() -> tuple[Any, ...]:
        value = loss(*inputs)
        return value.detach(), *torch.autograd.grad(value, inputs)

    return call


def compiled(loss: Loss) -> Losses:
    """Gathers and scatters compile into fused loops, where there is a C++ compiler."""
    if shutil.which(os.environ.get("CXX", "g++")):
        yield COMPILED, pytorch().compile(loss, dynamic=False, options=_OPTIONS)


def entries(matrix: Any) -> list[Any]:
    """The rows, the columns and the values."""
    listed = matrix.tocoo()
    return [to_pytorch(x) for x in (*listed.coords, listed.data)]


def by_csr(matrix: Any) -> Product:
    return to_pytorch(matrix).matmul


def by_reduction(matrix: Any) -> Product:
    """Naming the reduction selects another kernel, which has a faster backward pass."""
    torch, csr = pytorch(), to_pytorch(matrix)
    return lambda X: torch.sparse.mm(csr, X, "sum")


def by_gathering(matrix: Any) -> Product:
    (rows, columns, values), height = entries(matrix), matrix.shape[0]

    def product(X: Any) -> Any:
        terms = values[:, None] * X.index_select(0, columns)
        return X.new_zeros(height, X.shape[1]).index_add(0, rows, terms)

    return product
