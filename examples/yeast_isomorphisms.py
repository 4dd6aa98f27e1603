"""Counts embeddings of labelled 4-vertex patterns in yeast, checked against published counts.

Usage: python yeast_isomorphisms.py FOLDER [QUERIES], where FOLDER has yeast.graph, counts.csv and
queries/. The factors `(i != j)` keep the vertices of an embedding distinct.
"""

import csv
import itertools
import sys
from pathlib import Path

import numpy as np

import galley_mlir as gm


def read_graph(path):
    """The label of each vertex, and the edges."""
    rows = [line.split() for line in path.read_text().splitlines()]
    labels = [int(row[2]) for row in rows if row[0] == "v"]
    return labels, [(int(row[1]), int(row[2])) for row in rows if row[0] == "e"]


def counting_program(labels, edges):
    indices = "ijkl"
    factors = [f"L[{label},{index}]" for index, label in zip(indices, labels, strict=True)]
    factors += [f"E[{indices[u]},{indices[v]}]" for u, v in edges]
    factors += [f"({u} != {v})" for u, v in itertools.combinations(indices, 2)]
    return f"count = sum[i,j,k,l]({' * '.join(factors)})"


if len(sys.argv) < 2:
    sys.exit(__doc__)
folder, limit = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None
labels, edges = read_graph(folder / "yeast.graph")
n = len(labels)
tensors = {
    "E": gm.from_coords(np.hstack([np.transpose(edges), np.transpose(edges)[::-1]]), 1, (n, n)),
    "L": gm.from_coords([labels, range(n)], 1, (max(labels) + 1, n)),
}

published = csv.DictReader((folder / "counts.csv").read_text().splitlines())
for row in itertools.islice((row for row in published if row["vertices"] == "4"), limit):
    program = counting_program(*read_graph(folder / "queries" / row["query"]))
    count = int(gm.run(program, tensors))
    assert count == int(row["isomorphisms"]), (row, count)
    print(row["query"], count)
