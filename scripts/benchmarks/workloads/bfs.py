"""Breadth-first search from the vertex of highest degree, one call a level (paper §7.4).

A search gives the size of each frontier, and the vertices that it reached.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import galley_mlir as gm
from benchmarks.harness import Call, Peers
from benchmarks.workloads.libraries import graphblas

LEVEL = """
    frontier[i] = any[j](A[i,j] & frontier[j]) & ~visited[i]
    visited[i]  = visited[i] | frontier[i]
"""


def _source(graph: Any) -> int:
    return int(np.diff(graph.indptr).argmax())


def ours(graph: Any, format: Any = None) -> Call:
    """`format` is forced on both vectors."""
    A = gm.tensor(graph.astype(bool))
    start = gm.tensor(gm.from_coords([[_source(graph)]], True, graph.shape[:1]), format=format)

    def search() -> tuple[list[int], gm.Tensor]:
        sizes, state = [], {"frontier": start, "visited": start}
        while size := state["frontier"].nnz:
            sizes.append(size)
            state["A"] = A
            state = gm.run(LEVEL, state, outputs=("frontier", "visited"), format=format, threads=1)
        return sizes, state["visited"]

    return search


def peers(graph: Any) -> Peers:
    gb, source, vertices = graphblas(), _source(graph), graph.shape[0]
    A = gb.Matrix.from_csr(graph.indptr, graph.indices, True, ncols=vertices).wait()
    any_pair = gb.semiring.any_pair[bool]

    def search(bitmap: bool) -> tuple[list[int], Any]:
        sizes, frontier, visited = [], gb.Vector(bool, vertices), gb.Vector(bool, vertices)
        if bitmap:
            visited.ss.config["sparsity_control"] = "bitmap"
        frontier[source] = True
        while size := frontier.nvals:
            sizes.append(size)
            visited(frontier.S) << True
            frontier(~visited.S, replace=True) << frontier.vxm(A, any_pair)
        return sizes, visited

    yield "GraphBLAS", partial(search, bitmap=False)
    yield "GraphBLAS, bitmap", partial(search, bitmap=True)
