"""The paper's three programs over uniformly sparse matrices (§7.2).

The peers "as written" go left to right on the sparse inputs. Those "by hand" take the order that
suits the density, and turn operands dense for BLAS where that pays.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.harness import Peers
from benchmarks.workloads import data
from benchmarks.workloads.libraries import pytorch, to_graphblas, to_pytorch
from benchmarks.workloads.workload import Workload

SIZE = 2000


def matrices(density: float, size: int = SIZE) -> dict[str, Any]:
    """A and B have a density of 0.1, and C the one given."""
    densities = {"A": 0.1, "B": 0.1, "C": density}
    return {x: data.uniform(size, size, d, seed) for seed, (x, d) in enumerate(densities.items())}


def chain(density: float, size: int = SIZE) -> Workload:
    inputs = matrices(density, size)
    A, B, C = inputs.values()

    def as_written() -> Peers:
        yield "SciPy", lambda: A @ B @ C
        a, b, c = map(to_graphblas, (A, B, C))
        yield "GraphBLAS", lambda: a.mxm(b).new().mxm(c).new()
        if pytorch():
            r, s, t = map(to_pytorch, (A, B, C))
            yield "PyTorch", lambda: r @ s @ t

    def by_hand() -> Peers:
        yield "SciPy", lambda: A @ (B @ C)
        a, b, c = map(to_graphblas, (A, B, C))
        yield "GraphBLAS", lambda: a.mxm(b.mxm(c).new()).new()
        yield "SciPy, BC dense", lambda: A @ (B @ C).toarray()
        yield "SciPy, then BLAS", lambda: A.toarray() @ (B @ C).toarray()
        yield "BLAS", lambda: A.toarray() @ (B.toarray() @ C.toarray())

    return Workload("E[i,l] = sum[j,k](A[i,j] * B[j,k] * C[k,l])", inputs, as_written, by_hand)


def pointwise(density: float, size: int = SIZE) -> Workload:
    inputs = matrices(density, size)
    A, B, C = inputs.values()

    def in_order(first: Any, second: Any, third: Any) -> Peers:
        yield "SciPy", lambda: first.multiply(second).multiply(third)
        a, b, c = map(to_graphblas, (first, second, third))
        yield "GraphBLAS", lambda: a.ewise_mult(b).new().ewise_mult(c).new()
        if pytorch():
            r, s, t = map(to_pytorch, (first, second, third))
            yield "PyTorch", lambda: r * s * t

    program = "E[i,j] = A[i,j] * B[i,j] * C[i,j]"
    return Workload(program, inputs, lambda: in_order(A, B, C), lambda: in_order(C, A, B))


def chain_sum(density: float, size: int = SIZE) -> Workload:
    inputs = matrices(density, size)
    A, B, C = inputs.values()

    def as_written() -> Peers:
        yield "SciPy", lambda: (A @ B @ C).data.sum()
        a, b, c = map(to_graphblas, (A, B, C))
        yield "GraphBLAS", lambda: a.mxm(b).new().mxm(c).new().reduce_scalar().new()
        if pytorch():
            r, s, t = map(to_pytorch, (A, B, C))
            yield "PyTorch", lambda: (r @ s @ t).values().sum()

    def by_hand() -> Peers:
        ones = np.ones(size)
        yield "SciPy", lambda: (A @ (B @ (C @ ones))).sum()
        a, b, c = map(to_graphblas, (A, B, C))
        yield "GraphBLAS", lambda: a.mxv(b.mxv(c.reduce_rowwise().new()).new()).new().reduce().new()

    return Workload("s = sum[i,j,k,l](A[i,j] * B[j,k] * C[k,l])", inputs, as_written, by_hand)
