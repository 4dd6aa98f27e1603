"""Estimates what a sparse factorisation takes, from how wide the matrix's graph is.

A breadth-first order puts the entries in a band. Its width is about that of a cut through the
graph, and the unknowns on such a cut end up as a dense block of the factors.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.ir.operator import DType

# In nanoseconds. `scripts/bench solves` shows whether the choices that rest on them are good.
_ENTRY = 200.0  # converting and ordering an entry of the matrix
_FILLED_ENTRY = 50.0  # finding and storing one of the factors
_CUT_CUBED = 15.0  # the dense blocks, for each cube of the width
_BAND_STEP = 0.6  # a multiplication within the band, which bounds that
_BLOCKS = 35
"""How many times the square of the width the dense blocks hold, with pivoting."""


class Fill(NamedTuple):
    """The entries of a matrix's factors, and the nanoseconds to find them."""

    entries: float
    cost: float
    diameter: float
    """The steps from one end of the graph to the other. An iteration takes one with each pass."""

    def nbytes(self, dtype: DType) -> float:
        return 1.5 * self.entries * (dtype.itemsize + 4)  # SuperLU grows its arrays by half


def guessed_fill(size: int, entries: float) -> Fill:
    """For a graph that is not measured, which is taken to be a square grid."""
    return _fill(size, entries, math.sqrt(size), math.sqrt(size))


def measured_fill(matrix: Any) -> Fill:
    """For a square SciPy array by columns."""
    import scipy.sparse
    from scipy.sparse.csgraph import (
        connected_components,
        maximum_bipartite_matching,
        reverse_cuthill_mckee,
    )

    size = matrix.shape[0]
    pattern = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    graph = scipy.sparse.csr_array(pattern, matrix.shape)
    if not graph.diagonal().all():  # pivoting will bring other entries there
        matches = maximum_bipartite_matching(graph, "row")
        if matches.min() < 0:
            return _fill(size, matrix.nnz, 0, size)  # singular, which is quick to find
        graph = graph[matches]
    graph = graph + graph.T + scipy.sparse.eye_array(size, dtype=bool, format="csr")
    is_plain = np.diff(graph.indptr) <= _hub_degree(size)
    hubs = size - int(is_plain.sum())
    if hubs == size:
        return _fill(size, matrix.nnz, size, 1)
    if hubs:  # they are eliminated last, and each widens every cut by one
        graph = graph[is_plain][:, is_plain]
    nodes = graph.shape[0]
    places = np.empty(nodes, np.intp)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(nodes)
    widths = places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    parts = connected_components(graph, connection="strong", return_labels=False)
    cycles = (graph.nnz - nodes) // 2 - nodes + parts  # a tree fills nothing, however wide
    width = float(widths.mean())
    return _fill(size, matrix.nnz, min(width, cycles) + hubs, nodes / parts / (width + 1))


def has_hubs(matrix: Any) -> bool:
    """Whether a row or a column is so long that it slows an ordering down."""
    longest = max(np.diff(matrix.indptr).max(), np.bincount(matrix.indices).max())
    return bool(longest > _hub_degree(matrix.shape[0]))


def _hub_degree(size: int) -> float:
    return 10 * math.sqrt(size)


def _fill(size: int, entries: float, width: float, diameter: float) -> Fill:
    sparse = (entries + 4 * size) * math.log2(width + 2)
    filled = min(sparse + _BLOCKS * width**2, entries + size * (4 + 2 * width))
    blocks = min(_CUT_CUBED * width**3, _BAND_STEP * size * width**2)
    return Fill(filled, _ENTRY * entries + _FILLED_ENTRY * min(sparse, filled) + blocks, diameter)
