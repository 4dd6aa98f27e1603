"""Ten formulas on a square matrix with a few entries a row, each as we and as an expert write it.

Both sides start from SciPy's and NumPy's own arrays, so each of our calls validates its inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm

Pair = tuple[Callable[[], Any], Callable[[], Any]]
_run = partial(gm.run, threads=1)
_jit = gm.jit(threads=1)


def _matrix(size: int, per_row: int, *, empty_rows: bool = True) -> Any:
    """Positive values at random places. Every tenth row is empty, or else left out."""
    rng = np.random.default_rng(0)
    rows = np.flatnonzero(np.arange(size) % 10).repeat(per_row)
    coords = rows.astype(np.int32), rng.integers(0, size, len(rows), np.int32)
    A = sp.coo_array((rng.random(len(rows)) + 0.1, coords), shape=(size, size)).tocsr()
    return A if empty_rows else A[np.flatnonzero(np.diff(A.indptr))]


def _like(A: Any, values: Any) -> Any:
    return sp.csr_array((values, A.indices, A.indptr), A.shape)


def _by_entry(A: Any, of_rows: Any) -> Any:
    return of_rows.repeat(np.diff(A.indptr))


def _normalise(size: int) -> Pair:
    A = _matrix(size, 10)
    ours = _jit(lambda A: np.nan_to_num(A / A.sum(axis=1, keepdims=True)))
    return partial(ours, A), lambda: _like(A, A.data / _by_entry(A, A.sum(axis=1)))


def _jaccard(size: int) -> Pair:
    A = _matrix(size, 4, empty_rows=False)
    A.data[:] = 1
    program = """
        d[i] = sum[k](A[i,k])
        F[i,j] = sum[k](A[i,k] * A[j,k])
        J[i,j] = F[i,j] / (d[i] + d[j] - F[i,j])
    """

    def by_hand() -> Any:
        F, d = A @ A.T, A.sum(axis=1)
        return _like(F, F.data / (_by_entry(F, d) + d[F.indices] - F.data))

    return partial(_run, program, {"A": A}), by_hand


def _log_sum_exp(size: int) -> Pair:
    A = _matrix(size, 10)
    program = "m[i] = max[j](A[i,j]); y[i] = m[i] + log(sum[j](exp(A[i,j] - m[i])))"

    def by_hand() -> Any:
        m = A.max(axis=1).toarray()
        stored = _like(A, np.exp(A.data - _by_entry(A, m))).sum(axis=1)
        return m + np.log(stored + (size - np.diff(A.indptr)) * np.exp(-m))

    return partial(_run, program, {"A": A}), by_hand


def _softmax(size: int) -> Pair:
    A = _matrix(size, 10)

    @_jit
    def ours(A: Any) -> Any:
        S = np.where(A != 0, A, -np.inf)
        E = np.exp(S - S.max(axis=1, keepdims=True))
        return np.where(A != 0, E / E.sum(axis=1, keepdims=True), 0)

    def by_hand() -> Any:
        E = _like(A, np.exp(A.data - _by_entry(A, A.max(axis=1).toarray())))
        return _like(A, E.data / _by_entry(A, E.sum(axis=1)))

    return partial(ours, A), by_hand


def _deviation(size: int) -> Pair:
    A = _matrix(size, 10)
    m = A.mean(axis=0)

    def by_hand() -> Any:
        stored = _like(A, abs(A.data - m[A.indices])).sum(axis=0)
        return stored + (size - np.bincount(A.indices, minlength=size)) * abs(m)

    return partial(_run, "y[j] = sum[i](abs(A[i,j] - m[j]))", {"A": A, "m": m}), by_hand


def _standardise(size: int) -> Pair:
    A, (m, s, x) = _matrix(size, 10), np.random.default_rng(1).random((3, size))
    m, s = m / 100, s / 10 + 0.01

    def by_hand() -> Any:
        background = np.clip(-m / s, -10, 10)
        stored = np.clip((A.data - m[A.indices]) / s[A.indices], -10, 10)
        return _like(A, stored - background[A.indices]) @ x + background @ x

    return partial(_jit(lambda A, m, s, x: np.clip((A - m) / s, -10, 10) @ x), A, m, s, x), by_hand


def _manhattan(size: int) -> Pair:
    A, C = _matrix(size, 10), np.random.default_rng(1).random((4, size))

    def to(centre: Any) -> Any:
        at_entries = centre[A.indices]
        return abs(centre).sum() + _like(A, abs(A.data - at_entries) - abs(at_entries)).sum(axis=1)

    ours = partial(_run, "D[i,c] = sum[j](abs(A[i,j] - C[c,j]))", {"A": A, "C": C})
    return ours, lambda: np.transpose([to(centre) for centre in C])


def _modularity(size: int) -> Pair:
    A, c = _matrix(size, 10), np.random.default_rng(1).integers(0, size // 60, size)
    d, w = A.sum(axis=1), A.sum()
    program = "q = sum[i,j]((A[i,j] - d[i] * d[j] / w) * (c[i] == c[j])) / w"

    def by_hand() -> Any:
        within = A.data @ (_by_entry(A, c) == c[A.indices])
        return (within - (np.bincount(c, d) ** 2).sum() / w) / w

    return partial(_run, program, {"A": A, "d": d, "w": w, "c": c}), by_hand


def _group_sums(size: int) -> Pair:
    groups = size // 15
    A, c = _matrix(size, 10), np.random.default_rng(1).integers(0, groups, size)

    def by_hand() -> Any:
        return sp.csr_array((np.ones(size), (c, np.arange(size))), (groups, size)) @ A

    return partial(_jit(lambda c, A: (np.arange(groups)[:, None] == c) @ A), c, A), by_hand


def _nearest(size: int) -> Pair:
    A = _matrix(size, 4, empty_rows=False)
    n, count = A.multiply(A).sum(axis=1), A.shape[0]
    program = "d[i] = min[j](where(i == j, inf, n[i] + n[j] - 2 * sum[k](A[i,k] * A[j,k])))"

    def by_hand() -> Any:
        # No value is negative, so a row that shares a column is nearer than its norm would say.
        F = A @ A.T
        rows = _by_entry(F, np.arange(count))
        stored = np.where(F.indices == rows, np.inf, n[F.indices] - 2 * F.data)
        first, second = np.argpartition(n, 1)[:2]
        shortest = np.where(np.arange(count) == first, n[second], n[first])
        return n + np.minimum(np.minimum.reduceat(stored, F.indptr[:-1]), shortest)

    return partial(_run, program, {"A": A, "n": n}), by_hand


FORMULAS: dict[str, Callable[[int], Pair]] = {
    "rows scaled to one": _normalise,
    "Jaccard": _jaccard,
    "log-sum-exp of rows": _log_sum_exp,
    "masked softmax": _softmax,
    "mean absolute deviation": _deviation,
    "standardised, clipped, times a vector": _standardise,
    "Manhattan distance to centroids": _manhattan,
    "modularity": _modularity,
    "sums by group": _group_sums,
    "nearest other row": _nearest,
}
