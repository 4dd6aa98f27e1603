"""Graph algorithms, with one call for each pass."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Peers
from benchmarks.workloads import data
from benchmarks.workloads.jobs.job import Job, against_scipy, jit
from benchmarks.workloads.libraries import graphblas, to_graphblas

_SPREAD_LABELS = """
    new[i] = min(c[i], min[j](where(A[i,j], c[j], n)))
    moved = any[i](new[i] != c[i])
"""
_PEEL = """
    gone[i] = (core[i] < 0) & (degree[i] <= k)
    core[i] = where(gone[i], k, core[i])
    degree[i] = degree[i] - sum[j](gone[j] * A[j,i])
    k = k + ~any[i](gone[i])
    more = any[i](core[i] < 0)
"""


def pagerank() -> Job:
    """On email-Enron."""
    A = data.graph("email-Enron").astype(float)
    n, share = A.shape[0], 0.85 / np.maximum(A.sum(axis=1), 1)

    def step(A: Any, share: Any, r: Any) -> Any:
        new = A @ (r * share) + 0.15 / n
        return new, abs(new - r).sum()

    def rank(A: Any, share: Any, step: Any) -> Any:
        r, change = np.full(n, 1 / n), 1
        while float(change) > 1e-12:
            r, change = step(A, share, r)
        return r

    compiled = jit(step)
    return against_scipy(
        lambda: rank(gm.tensor(A), gm.tensor(share), compiled), lambda: rank(A, share, step)
    )


def components() -> Job:
    """On road-NY. We take the least label around every vertex, and the peer keeps a frontier."""
    A = data.graph("road-NY").astype(bool)
    n = A.shape[0]

    def ours() -> Any:
        graph, last = gm.tensor(A), {"new": np.arange(n), "moved": True}
        while last["moved"]:
            tensors = {"A": graph, "c": last["new"], "n": n}
            last = gm.run(_SPREAD_LABELS, tensors, outputs=["new", "moved"], threads=1)
        return last["new"]

    def peers() -> Peers:
        gb, G = graphblas(), to_graphblas(A)

        def spread() -> Any:
            labels = gb.Vector.from_dense(np.arange(n))
            frontier = labels.dup()
            while frontier.nvals:
                offered = frontier.vxm(G, gb.semiring.min_first).new()
                frontier = offered.dup(mask=gb.binary.lt(offered & labels).new().V)
                labels(gb.binary.min) << frontier
            return labels.to_dense()

        yield "GraphBLAS", spread

    return Job(ours, peers)


def core_numbers() -> Job:
    """On email-Enron, by peeling. The peer reads only the rows of the vertices that go."""
    A = data.graph("email-Enron")
    n = A.shape[0]

    def ours() -> Any:
        graph = gm.tensor(A)
        state = {"degree": A.sum(axis=1), "core": np.full(n, -1), "k": np.int64(0), "more": True}
        while state["more"]:
            state = gm.run(_PEEL, {"A": graph, **state}, outputs=list(state), threads=1)
        return state["core"]

    def theirs() -> Any:
        degree, core, k = A.sum(axis=1), np.full(n, -1), 0
        while (core < 0).any():
            gone = np.flatnonzero((core < 0) & (degree <= k))
            core[gone] = k
            degree = degree - np.bincount(A[gone].indices, minlength=n)
            k += len(gone) == 0
        return core

    return against_scipy(ours, theirs)


def betweenness() -> Job:
    """Brandes's algorithm on email-Enron, from 32 sources at once."""
    A = data.graph("email-Enron").astype(float)
    sources = np.random.default_rng(0).choice(A.shape[0], 32, replace=False)
    start = (np.arange(A.shape[0])[:, None] == sources).astype(float)

    def advance(A: Any, frontier: Any, paths: Any) -> Any:
        frontier = (A @ frontier) * (paths == 0)
        return frontier, paths + frontier, frontier.any()

    def retreat(A: Any, far: Any, near: Any, score: Any) -> Any:
        return score + near * (A @ ((far > 0) * (1 + score) / np.maximum(far, 1)))

    def centrality(A: Any, advance: Any, retreat: Any) -> Any:
        levels, paths, more = [start], start, True
        while more:
            frontier, paths, more = advance(A, levels[-1], paths)
            levels.append(frontier)
        score = np.zeros_like(start)
        for depth in range(len(levels) - 2, 1, -1):
            score = retreat(A, levels[depth], levels[depth - 1], score)
        return np.asarray(score).sum(axis=1) / 2

    def peers() -> Peers:
        import igraph

        graph = igraph.Graph(A.shape[0], np.column_stack(sp.triu(A).nonzero()))
        yield "igraph", lambda: graph.betweenness(directed=False, sources=sources.tolist())
        yield "SciPy", lambda: centrality(A, advance, retreat)

    compiled = jit(advance), jit(retreat)
    return Job(lambda: centrality(gm.tensor(A), *compiled), peers)


def markov_clustering() -> Job:
    """Twelve rounds of expanding, inflating and pruning a random walk on ca-CondMat."""
    A = data.graph("ca-CondMat")
    A = A + sp.eye_array(A.shape[0], format="csr")
    start, least = (sp.diags_array(1 / A.sum(axis=1)) @ A).sorted_indices(), 1.01e-3

    @jit
    def flow(M: Any) -> Any:
        M = (M @ M) ** 2
        M = M * (least * M.sum(axis=1, keepdims=True) < M)
        return M * (1 / M.sum(axis=1, keepdims=True))

    def totals(M: Any) -> Any:
        return np.repeat(np.add.reduceat(M.data, M.indptr[:-1]), np.diff(M.indptr))

    def flow_in_place(M: Any) -> Any:
        M = M @ M
        M.data **= 2
        M.data *= M.data > least * totals(M)
        M.eliminate_zeros()
        M.data /= totals(M)
        return M

    def cluster(flow: Any) -> Any:
        M = start
        for _ in range(12):
            M = flow(M)
        return M

    return against_scipy(lambda: cluster(flow), lambda: cluster(flow_in_place))


def k_truss() -> Job:
    """The edges of email-Enron that keep 8 triangles when all with fewer are dropped."""
    A = data.graph("email-Enron").astype(bool)

    @jit
    def prune(A: Any) -> Any:
        kept = A * (A.astype(np.int32) @ A) >= 8
        return kept, (kept != A).any()

    def ours() -> Any:
        kept, shrunk = A, True
        while shrunk:
            kept, shrunk = prune(kept)
        return kept

    def peers() -> Peers:
        gb, G = graphblas(), to_graphblas(A)

        def truss(transposed: bool) -> Any:
            kept, before = G, None
            while kept.nvals != before:
                before = kept.nvals
                paths = kept @ (kept.T if transposed else kept)
                triangles = gb.semiring.plus_pair["INT32"](paths).new(mask=kept.S)
                kept = triangles.select(">=", 8).new()
            return kept.dup(bool)

        yield "GraphBLAS", lambda: truss(False)
        yield "GraphBLAS, by dot products", lambda: truss(True)

    return Job(ours, peers)
