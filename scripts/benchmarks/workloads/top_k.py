"""Searches for similar rows, and recommendations from dense factors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Call, Peers

K = 10
SIMILAR_ROWS = f"T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), {K})"
MOST_BYTES = 10**8
_SEEN = 50
"""The items that each user has seen."""


def tf_idf(documents: int, terms: int, words: int, stop_words: int) -> Any:
    """Rows of length one, for words that follow Zipf's law without the most frequent ones."""
    weights = 1 / np.arange(stop_words, stop_words + terms)
    drawn = np.random.default_rng(0).choice(terms, documents * words, p=weights / weights.sum())
    counts = _counts(drawn, documents, terms)
    A = (counts * np.log(documents / np.maximum((counts > 0).sum(axis=0), 1))).tocsr()
    A.data /= np.repeat(np.sqrt((A * A).sum(axis=1)), np.diff(A.indptr))
    return A


def _counts(drawn: Any, rows: int, columns: int) -> Any:
    """How often each row has each column, where the rows share out `drawn` evenly."""
    owners = np.arange(rows, dtype=np.int32).repeat(len(drawn) // rows)
    return sp.csr_array((np.ones(len(drawn)), (owners, drawn.astype(np.int32))), (rows, columns))


def similar_rows_peers(A: Any) -> Peers:
    """The peer is given the transpose, as a `Tensor` keeps its own."""
    from sparse_dot_topn import sp_matmul_topn

    left, right = sp.csr_matrix(A), sp.csr_matrix(A.T)
    yield "sparse_dot_topn", lambda: sp_matmul_topn(left, right, K)


def row_values(matrix: Any) -> Any:
    """The values of each row, in rising order."""
    matrix = sp.csr_array(matrix)
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    return matrix.data[np.lexsort((matrix.data, rows))]


def factors(users: int, items: int, rank: int) -> tuple[Any, Any, Any]:
    """The factors of users and of items, and the items that each user has seen."""
    rng = np.random.default_rng(0)
    seen = _counts(rng.integers(0, items, users * _SEEN), users, items)
    return rng.normal(size=(users, rank)), rng.normal(size=(items, rank)), seen


def unseen_items(U: Any, V: Any, R: Any) -> Call:
    """Each user's best items, best first."""

    @partial(gm.jit, threads=1)
    def best(U: Any, V: Any, R: Any) -> Any:
        return gm.top_k(np.where(R != 0, -np.inf, U @ V.T), K)[1]

    return partial(best, *map(gm.tensor, (U, V, R)))


def unseen_items_peers(U: Any, V: Any, R: Any) -> Peers:
    """Blocks whose scores and positions take all the memory allowed, and smaller ones."""

    def in_blocks(rows: int) -> Any:
        best = np.empty((len(U), K), np.int64)
        for start in range(0, len(U), rows):
            scores = U[start : start + rows] @ V.T
            ends = R.indptr[start : start + rows + 1]
            owners = np.arange(len(scores)).repeat(np.diff(ends))
            scores[owners, R.indices[ends[0] : ends[-1]]] = -np.inf
            chosen = np.argpartition(scores, -K, axis=1)[:, -K:]
            order = np.argsort(-np.take_along_axis(scores, chosen, 1), axis=1)
            best[start : start + rows] = np.take_along_axis(chosen, order, 1)
        return best

    for size in (MOST_BYTES, MOST_BYTES // 4, MOST_BYTES // 16):
        yield f"NumPy in {size // 10**6} MB", partial(in_blocks, max(size // (16 * len(V)), 1))
