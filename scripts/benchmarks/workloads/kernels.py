"""The everyday kernels. A peer may leave a product's rows unsorted; ours are sorted."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.harness import Peers
from benchmarks.workloads import data
from benchmarks.workloads.libraries import graphblas, pytorch, to_graphblas, to_pytorch
from benchmarks.workloads.workload import Workload

RANK = 32
_BLOCK = 2048
"""The entries that a NumPy peer gathers at a time, so that its temporaries stay in the cache."""


def _product_peers(left: Any, right: Any) -> Peers:
    yield "SciPy", lambda: left @ right
    a, b, plus_times = to_graphblas(left), to_graphblas(right), graphblas().semiring.plus_times
    multiply = a.mxv if right.ndim == 1 else a.mxm
    yield "GraphBLAS", lambda: multiply(b, plus_times).new()
    if pytorch():
        s, t = to_pytorch(left), to_pytorch(right)
        yield "PyTorch", lambda: s @ t


def spmv(A: Any) -> Workload:
    x = data.dense(A.shape[1])
    return Workload("y[i] = sum[j](A[i,j] * x[j])", {"A": A, "x": x}, lambda: _product_peers(A, x))


def spmm(A: Any) -> Workload:
    X = data.dense(A.shape[1], RANK)
    program = "Y[i,k] = sum[j](A[i,j] * X[j,k])"
    return Workload(program, {"A": A, "X": X}, lambda: _product_peers(A, X))


def spgemm(A: Any) -> Workload:
    """The square of A, or its product with its transpose if it has none."""
    B = A if A.shape[0] == A.shape[1] else A.T.tocsr()
    program = "C[i,k] = sum[j](A[i,j] * B[j,k])"
    return Workload(program, {"A": A, "B": B}, lambda: _product_peers(A, B))


def addition(A: Any) -> Workload:
    """A plus itself moved one column along, so that the patterns overlap in part."""
    B = sp.csr_array((A.data.copy(), (A.indices + 1) % A.shape[1], A.indptr), shape=A.shape)
    B.sort_indices()

    def peers() -> Peers:
        yield "SciPy", lambda: A + B
        a, b, plus = to_graphblas(A), to_graphblas(B), graphblas().binary.plus
        yield "GraphBLAS", lambda: a.ewise_add(b, plus).new()
        if pytorch():
            s, t = to_pytorch(A), to_pytorch(B)
            yield "PyTorch", lambda: s + t

    return Workload("C[i,j] = A[i,j] + B[i,j]", {"A": A, "B": B}, peers)


def triangles(A: Any) -> Workload:
    """Of a full adjacency matrix, which counts each six times, or of its lower triangle."""

    def peers() -> Peers:
        gb = graphblas()
        a, transposed = (_pattern(gb, x) for x in (A, A.T.tocsr()))
        pairs = gb.semiring.plus_pair[gb.dtypes.INT64]

        def masked_product(right: Any) -> Any:
            return a.mxm(right, pairs).new(mask=a.S).reduce_scalar().new()

        yield "GraphBLAS by rows", lambda: masked_product(a)
        yield "GraphBLAS by dots", lambda: masked_product(transposed.T)
        yield "SciPy", lambda: (A @ A).multiply(A).sum()

    return Workload("t = sum[i,j,k](A[i,j] * A[j,k] * A[i,k])", {"A": A}, peers)


def _pattern(gb: Any, A: Any) -> Any:
    """A matrix that stores its one value once."""
    return gb.Matrix.from_csr(A.indptr, A.indices, 1, ncols=A.shape[1]).wait()


def sddmm(A: Any) -> Workload:
    U, V = data.dense(A.shape[0], RANK, seed=1), data.dense(A.shape[1], RANK, seed=2)

    def peers() -> Peers:
        rows, columns = (x.astype(np.intp) for x in A.tocoo().coords)

        def gathered() -> Any:
            values = np.empty(A.nnz)
            for start in range(0, A.nnz, _BLOCK):
                part = slice(start, start + _BLOCK)
                left, right = U.take(rows[part], axis=0), V.take(columns[part], axis=0)
                np.einsum("er,er->e", left, right, out=values[part])
            values *= A.data
            return sp.csr_array((values, A.indices, A.indptr), shape=A.shape)

        yield "NumPy", gathered
        a, u, v = map(to_graphblas, (A, U, V))
        yield "GraphBLAS", lambda: u.mxm(v.T).new(mask=a.S).ewise_mult(a).new()
        if torch := pytorch():
            s, p, q = map(to_pytorch, (A, U, V))

            def sampled() -> Any:
                result = torch.sparse.sampled_addmm(s, p, q.T, beta=0)
                result.values().mul_(s.values())
                return result

            yield "PyTorch", sampled

    program = "C[i,j] = A[i,j] * sum[r](U[i,r] * V[j,r])"
    return Workload(program, {"A": A, "U": U, "V": V}, peers)


def mttkrp(X: Any) -> Workload:
    """X is a sorted COO array of three dimensions."""
    B, C = data.dense(X.shape[1], RANK, seed=1), data.dense(X.shape[2], RANK, seed=2)

    def peers() -> Peers:
        i, j, k = (x.astype(np.intp) for x in X.coords)
        pairs, fiber = np.unique(i * X.shape[1] + j, return_inverse=True)
        fibers = sp.csr_array((X.data, (fiber, k)), shape=(len(pairs), X.shape[2]))
        owner, middle = np.divmod(pairs, X.shape[1])
        rows = sp.csr_array(
            (np.ones(len(pairs)), (owner, np.arange(len(pairs)))), shape=(X.shape[0], len(pairs))
        )

        def by_fibers() -> Any:
            partial = fibers @ C
            for start in range(0, len(pairs), _BLOCK):
                partial[start : start + _BLOCK] *= B.take(middle[start : start + _BLOCK], axis=0)
            return rows @ partial

        yield "SciPy by fibers", by_fibers

    program = "M[i,r] = sum[j,k](X[i,j,k] * B[j,r] * C[k,r])"
    return Workload(program, {"X": X, "B": B, "C": C}, peers)
