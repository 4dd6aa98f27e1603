"""Breadth-first search, one call a level."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Case, Row, Settings, check, compare, time_ours, time_peers
from benchmarks.workloads import bfs, data

_GRAPHS = ("email-Enron", "facebook_combined", "road-NY")
_FORCED = {"all dense": "dense", "all sparse": ("compressed",)}


def cases(settings: Settings) -> Iterator[Case]:
    for graph in _GRAPHS:
        yield Case(f"BFS, {graph}", partial(_measure, graph, settings))


def _measure(name: str, settings: Settings) -> Iterator[Row]:
    graph = data.graph(name)
    ours = time_ours(bfs.ours(graph), settings)
    peers = time_peers(bfs.peers(graph), ours, settings)
    yield compare(f"BFS, {name}", ours, peers, at_least=0.5, note=f"{len(ours.value[0])} levels")
    forced = {x: time_ours(bfs.ours(graph, format), settings) for x, format in _FORCED.items()}
    for label, timing in forced.items():
        check(ours.value, timing.value, label)
    yield compare(f"BFS, {name}, against fixed formats", ours, forced, at_least=1)
