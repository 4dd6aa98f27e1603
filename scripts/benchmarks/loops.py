"""Graph algorithms, each as one naive loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Case, Row, Settings, compare, time_ours, time_warm
from benchmarks.workloads import data, loops

_GRAPHS = ("facebook_combined", "email-Enron", "wiki-Vote", "ca-CondMat", "road-NY")
_FRONTIERS, _LIBRARIES = ("GraphBLAS", "GraphBLAS, bitmap"), ("igraph", "csgraph")

_WORK: dict[str, tuple[Callable[[Any], loops.Work], dict[tuple[str, ...], float]]] = {
    "BFS": (loops.levels, {_FRONTIERS: 2, _LIBRARIES: 1}),
    "Shortest paths": (loops.paths, {_FRONTIERS: 2, _LIBRARIES: 1}),
    "Components": (loops.labels, {_FRONTIERS: 2}),
    "Core numbers": (loops.cores, {_FRONTIERS: 2, _LIBRARIES: 0.1}),
    "PageRank": (loops.ranks, {("SciPy", "GraphBLAS"): 1.5}),
}
"""Each algorithm, and the speed-up that is wanted over the fastest of each group of peers."""


def cases(settings: Settings) -> Iterator[Case]:
    for name in _WORK:
        yield Case(name, partial(_measure, name, settings))


def _measure(name: str, settings: Settings) -> Iterator[Row]:
    work, targets = _WORK[name]
    for graph in _GRAPHS[:2] if settings.quick else _GRAPHS:
        call, peers = work(data.graph(graph))
        ours, timings = time_ours(call, settings), {}
        for label, peer in peers.items() if settings.peers else ():
            timings[label] = time_warm(peer.call, settings)
            if not peer.agrees(np.asarray(ours.value), timings[label].value):
                raise AssertionError(f"{name} on {graph} differs from {label}")
        row = compare(f"{name}, {graph}", ours, timings)
        for group, target in targets.items():
            # On a road network Dijkstra's order saves most of the work, which no fixpoint can.
            is_aim = (name, graph, group) != ("Shortest paths", "road-NY", _LIBRARIES)
            yield replace(
                row,
                name=row.name + (", against libraries" if group == _LIBRARIES else ""),
                peers={label: x for label, x in row.peers.items() if label in group},
                at_least=target if is_aim else None,
                peer_peak=None,
            )
