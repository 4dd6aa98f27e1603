"""The paper's subgraph queries against their published counts.

A sample runs by default. With GALLEY_MLIR_ALL_QUERIES=1, all 600 of yeast and 49 of human do.
"""

import csv
import gzip
import os

import numpy as np
import pytest

import galley_mlir as gm

ANY_LABEL = -1


def read_graph(text):
    """What follows each vertex's id, and the edges."""
    rows = [line.split() for line in text.splitlines() if line.strip()]
    vertices = {int(row[1]): list(map(int, row[2:])) for row in rows if row[0] == "v"}
    return vertices, [(int(row[1]), int(row[2])) for row in rows if row[0] == "e"]


def tensors_of(labels, edges):
    members = {}
    for vertex, its_labels in labels.items():
        for label in its_labels:
            members.setdefault(label, []).append(vertex)
    n = len(labels)
    tensors = {f"L{label}": gm.from_coords([x], 1, (n,)) for label, x in members.items()}
    return tensors | {"E": gm.from_coords(np.transpose(edges), 1, (n, n))}


def counting_program(text):
    vertices, edges = read_graph(text)
    factors = [f"L{rest[0]}[v{v}]" for v, rest in vertices.items() if rest[0] != ANY_LABEL]
    factors += [f"E[v{u},v{v}]" for u, v in edges]
    return f"count = sum[{','.join(f'v{v}' for v in vertices)}]({' * '.join(factors)})"


def assert_published_counts(folder, tensors, every, **options):
    """Other options keep to the sample, since a weak plan can take minutes on one query."""
    rows = list(csv.DictReader((folder / "counts.csv").read_text().splitlines()))
    if options or not os.environ.get("GALLEY_MLIR_ALL_QUERIES"):
        rows = rows[every // 2 :: every]
    programs = {
        x["query"]: counting_program((folder / "queries" / x["query"]).read_text()) for x in rows
    }
    counts = {query: int(gm.run(text, tensors, **options)) for query, text in programs.items()}
    assert rows and counts == {row["query"]: int(row["homomorphisms"]) for row in rows}


@pytest.fixture(scope="module")
def yeast(data_dir):
    vertices, edges = read_graph((data_dir / "subgraph/yeast/yeast.graph").read_text())
    labels = {vertex: rest[:1] for vertex, rest in vertices.items()}
    return tensors_of(labels, edges + [(v, u) for u, v in edges])


def test_yeast(data_dir, yeast):
    assert_published_counts(data_dir / "subgraph/yeast", yeast, 30)


def test_yeast_with_the_other_search_estimator_and_passes(data_dir, yeast):
    options = {"search": "greedy", "estimator": "uniform", "passes": "stock"}
    assert_published_counts(data_dir / "subgraph/yeast", yeast, 200, **options)


def test_human(data_dir):
    text = gzip.decompress((data_dir / "subgraph/human/human.txt.gz").read_bytes()).decode()
    assert_published_counts(data_dir / "subgraph/human", tensors_of(*read_graph(text)), 3)
