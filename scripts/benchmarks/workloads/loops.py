"""Graph algorithms as naive loops, beside the algorithms that an expert would write or call.

Each function takes a symmetric matrix of ones, and gives our call and the peers'. A peer comes with
a test of its answer, which is not timed, since each library returns another form.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import igraph
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

import galley_mlir as gm
from benchmarks.harness import Call
from benchmarks.workloads import data
from benchmarks.workloads.libraries import graphblas, to_graphblas

LEVELS = """
    while changed(seen):
        t = t + 1
        near[j] = any[i](seen[i] & A[i,j])
        level[j] = where(near[j] & ~seen[j], t, level[j])
        seen[j] = seen[j] | near[j]
"""
PATHS = """
    while changed(d):
        d[j] = min(d[j], min[i](d[i] + W[i,j]))
"""
LABELS = """
    while changed(c):
        c[i] = min(c[i], min[j](where(A[i,j], c[j], n)))
"""
CORES = """
    degree[i] = sum[j](A[i,j])
    while any[i](core[i] < 0):
        gone[i] = (core[i] < 0) & (degree[i] <= k)
        core[i] = where(gone[i], k, core[i])
        degree[i] = degree[i] - sum[j](gone[j] & A[j,i])
        k = k + ~any[i](gone[i])
"""
RANKS = """
    share[j] = 0.85 / max(sum[i](A[i,j]), 1)
    change = 1.0
    while change > 1e-10:
        new[i] = sum[j](A[i,j] * (r[j] * share[j])) + 0.15 / n
        change = sum[i](abs(new[i] - r[i]))
        r[i] = new[i]
"""


class Peer(NamedTuple):
    call: Call
    agrees: Callable[[Any, Any], bool]
    """Whether our answer, as an array, agrees with the call's."""


Work = tuple[Call, dict[str, Peer]]


def _ours(program: str, output: str, **tensors: Any) -> Call:
    return lambda: gm.run(program, tensors, outputs=[output], threads=1)[output]


def _source(graph: Any) -> int:
    return int(np.diff(graph.indptr).argmax())


def _igraph(graph: Any, *, directed: bool = False) -> Any:
    edges = (graph if directed else sp.triu(graph)).tocoo()
    return igraph.Graph(graph.shape[0], np.c_[edges.row, edges.col].tolist(), directed=directed)


def _same(ours: Any, theirs: Any) -> bool:
    return np.allclose(ours, np.ravel(theirs), rtol=1e-9, atol=1e-12)


def _same_stored(fill: Any, ours: Any, theirs: Any) -> bool:
    return _same(ours, theirs.to_dense(fill))


def _in_order(levels: Any, order: Any) -> bool:
    found = levels[order]
    return len(found) == (levels >= 0).sum() and found[0] == 0 and (np.diff(found) >= 0).all()


def levels(graph: Any) -> Work:
    """Breadth-first search. The libraries give only the order of the visits."""
    gb, n, source = graphblas(), graph.shape[0], _source(graph)
    G = gb.Matrix.from_csr(graph.indptr, graph.indices, True, ncols=n).wait()
    any_pair, seen = gb.semiring.any_pair[bool], np.arange(n) == source

    def with_frontier(bitmap: bool) -> Any:
        t, frontier, level = 0, gb.Vector(bool, n), gb.Vector(np.int32, n)
        if bitmap:
            level.ss.config["sparsity_control"] = "bitmap"
        frontier[source] = True
        while frontier.nvals:
            level(frontier.S) << t
            frontier(~level.S, replace=True) << frontier.vxm(G, any_pair)
            t += 1
        return level

    start = {"seen": seen, "level": seen.astype(np.int32) - 1, "t": np.int32(0)}
    ordered = partial(csgraph.breadth_first_order, graph.astype(float), source, True, False)
    return _ours(LEVELS, "level", A=gm.tensor(graph.astype(bool)), **start), {
        "GraphBLAS": Peer(partial(with_frontier, False), partial(_same_stored, -1)),
        "GraphBLAS, bitmap": Peer(partial(with_frontier, True), partial(_same_stored, -1)),
        "igraph": Peer(partial(_igraph(graph).bfs, source), lambda x, y: _in_order(x, y[0])),
        "csgraph": Peer(ordered, _in_order),
    }


def paths(graph: Any) -> Work:
    """Shortest paths from one vertex, over random weights."""
    gb, n, source = graphblas(), graph.shape[0], _source(graph)
    weighted = sp.csr_array((data.dense(graph.nnz) + 0.5, graph.indices, graph.indptr), graph.shape)
    G, start = to_graphblas(weighted), np.where(np.arange(n) == source, 0, np.inf)

    def with_frontier() -> Any:
        d, moved = gb.Vector.from_dense(start), gb.Vector.from_coo([source], [0.0], size=n)
        while moved.nvals:
            offer = moved.vxm(G, gb.semiring.min_plus).new()
            moved = offer.dup(mask=gb.binary.lt(offer & d).new().V)
            d(gb.binary.min) << moved
        return d

    edges = weighted.tocoo()
    W = gm.tensor(gm.from_coords(edges.coords, edges.data, graph.shape, np.inf), format="csr")
    distances = _igraph(graph, directed=True).distances
    return _ours(PATHS, "d", W=W, d=start), {
        "GraphBLAS": Peer(with_frontier, partial(_same_stored, np.inf)),
        "igraph": Peer(partial(distances, source, weights=edges.data.tolist()), _same),
        "csgraph": Peer(partial(csgraph.dijkstra, weighted, indices=source), _same),
    }


def labels(graph: Any) -> Work:
    """Connected components, by spreading the least vertex number."""
    gb, n = graphblas(), graph.shape[0]
    G = gb.Matrix.from_csr(graph.indptr, graph.indices, True, ncols=n).wait()
    start = np.arange(n, dtype=np.int32)

    def with_frontier() -> Any:
        label = gb.Vector.from_dense(start)
        moved = label.dup()
        while moved.nvals:
            offer = moved.vxm(G, gb.semiring.min_first).new()
            moved = offer.dup(mask=gb.binary.lt(offer & label).new().V)
            label(gb.binary.min) << moved
        return label

    ours = _ours(LABELS, "c", A=gm.tensor(graph.astype(bool)), c=start, n=n)
    return ours, {"GraphBLAS": Peer(with_frontier, partial(_same_stored, -1))}


def cores(graph: Any) -> Work:
    """Core numbers, by peeling off the vertices of least degree."""
    gb, n = graphblas(), graph.shape[0]
    G = gb.Matrix.from_csr(graph.indptr, graph.indices, True, ncols=n).wait()
    plus_pair, degrees = gb.semiring.plus_pair[np.int64], np.diff(graph.indptr).astype(np.int64)

    def with_frontier() -> Any:
        degree, core = gb.Vector.from_dense(degrees), gb.Vector.from_dense(np.full(n, -1))
        left = n
        while left:
            k = degree.reduce(gb.monoid.min).value
            gone = degree.select("<=", k).new()
            while count := gone.nvals:
                left -= count
                core(gone.S) << k
                degree(gone.S) << 2 * n
                lost = gone.vxm(G, plus_pair).new()
                degree(gb.binary.minus) << lost
                gone = gb.binary.first(degree & lost).new().select("<=", k).new()
        return core

    ours = _ours(CORES, "core", A=gm.tensor(graph.astype(bool)), core=np.full(n, -1), k=0)
    return ours, {
        "GraphBLAS": Peer(with_frontier, partial(_same_stored, -1)),
        "igraph": Peer(_igraph(graph).coreness, _same),
    }


def ranks(graph: Any) -> Work:
    """PageRank, by power iteration until the ranks move by less than 1e-10 in all."""
    gb, n, A = graphblas(), graph.shape[0], graph.astype(float)
    G = gb.Matrix.from_csr(graph.indptr, graph.indices, 1.0, ncols=n).wait()
    start = np.full(n, 1 / n)

    def with_scipy() -> Any:
        share, r, change = 0.85 / np.maximum(np.diff(A.indptr), 1), start, 1.0
        while change > 1e-10:
            new = A @ (r * share) + 0.15 / n
            change, r = abs(new - r).sum(), new
        return r

    def with_graphblas() -> Any:
        share = gb.Vector.from_dense(0.85 / np.maximum(np.diff(A.indptr), 1))
        r, new, scaled = (gb.Vector.from_dense(start) for _ in range(3))
        change = 1.0
        while change > 1e-10:
            scaled << gb.binary.times(r & share)
            new[:] << 0.15 / n
            new(gb.binary.plus) << G.mxv(scaled, gb.semiring.plus_second)
            r(gb.binary.minus) << new
            r << gb.unary.abs(r)
            change, r, new = r.reduce().value, new, r
        return r

    return _ours(RANKS, "r", A=gm.tensor(A), r=start, n=n), {
        "SciPy": Peer(with_scipy, _same),
        "GraphBLAS": Peer(with_graphblas, partial(_same_stored, 0)),
    }
