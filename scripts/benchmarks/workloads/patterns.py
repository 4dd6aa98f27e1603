"""Counting the homomorphisms of labelled patterns in a graph (paper §7.3)."""

from __future__ import annotations

import csv
import gzip
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import galley_mlir as gm
from benchmarks.harness import Call
from benchmarks.workloads import data

RANDOM_LABELS = 20


@dataclass(frozen=True)
class Pattern:
    name: str
    labels: dict[int, int]
    """Of the vertices that have one."""
    edges: list[tuple[int, int]]
    count: int | None
    """As published, if it is."""

    @cached_property
    def program(self) -> str:
        vertices = sorted({*self.labels, *(v for edge in self.edges for v in edge)})
        factors = [f"E[v{u},v{v}]" for u, v in self.edges]
        factors += [f"L{label}[v{v}]" for v, label in self.labels.items()]
        return f"count = sum[{','.join(f'v{v}' for v in vertices)}]({' * '.join(factors)})"


@dataclass
class Patterns:
    """A labelled graph, and the patterns to count in it."""

    adjacency: Any
    members: dict[int, Any]
    """The vertices of each label."""
    patterns: list[Pattern]

    @cached_property
    def tensors(self) -> dict[str, gm.Tensor]:
        shape = self.adjacency.shape[:1]
        vectors = {f"L{x}": gm.from_coords([each], 1, shape) for x, each in self.members.items()}
        return {"E": gm.tensor(self.adjacency), **vectors}

    def call(self, pattern: Pattern, threads: int = 1, **options: Any) -> Call:
        program, tensors = pattern.program, self.tensors
        return lambda: gm.run(program, tensors, threads=threads, **options).item()

    def sample(self, step: int) -> Patterns:
        return replace(self, patterns=self.patterns[::step])


def yeast() -> Patterns:
    """The 120 patterns of the paper."""
    vertices, edges = _read(data.data_path("subgraph", "yeast", "yeast.graph"))
    left, right = np.transpose(edges)
    adjacency = data.adjacency(np.r_[left, right], np.r_[right, left], len(vertices))
    members = _members({vertex: fields[:1] for vertex, fields in vertices.items()})
    return Patterns(adjacency, members, _patterns("yeast"))


def human() -> Patterns:
    vertices, edges = _read(data.data_path("subgraph", "human", "human.txt.gz"))
    sources, targets = np.transpose(edges)
    adjacency = data.adjacency(sources, targets, len(vertices))
    return Patterns(adjacency, _members(vertices), _patterns("human"))


def enron() -> Patterns:
    """A skewed graph: email-Enron with random labels, and yeast's patterns with theirs folded."""
    adjacency = data.graph("email-Enron")
    labels = np.random.default_rng(0).integers(RANDOM_LABELS, size=adjacency.shape[0])
    members = {label: np.flatnonzero(labels == label) for label in range(RANDOM_LABELS)}
    patterns = [
        replace(x, labels={v: label % RANDOM_LABELS for v, label in x.labels.items()}, count=None)
        for x in _patterns("yeast")
    ]
    return Patterns(adjacency, members, patterns)


def _patterns(graph: str) -> list[Pattern]:
    folder = data.data_path("subgraph", graph)
    patterns = []
    for row in csv.DictReader((folder / "counts.csv").read_text().splitlines()):
        if row["in_paper"] == "1":
            vertices, edges = _read(folder / "queries" / row["query"])
            labels = {vertex: fields[0] for vertex, fields in vertices.items() if fields[0] >= 0}
            name = Path(row["query"]).stem.removeprefix("query_")
            patterns.append(Pattern(name, labels, edges, int(row["homomorphisms"])))
    return patterns


def _read(path: Path) -> tuple[dict[int, list[int]], list[tuple[int, int]]]:
    """The numbers that follow each vertex, and the edges."""
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    vertices, edges = {}, []
    for line in content.decode().splitlines():
        match line.split():
            case ["v", vertex, *fields]:
                vertices[int(vertex)] = list(map(int, fields))
            case ["e", source, target, *_]:
                edges.append((int(source), int(target)))
    return vertices, edges


def _members(labels_of: dict[int, list[int]]) -> dict[int, Any]:
    members = defaultdict(list)
    for vertex, labels in labels_of.items():
        for label in set(labels):
            members[label].append(vertex)
    return {label: np.array(vertices) for label, vertices in members.items()}
