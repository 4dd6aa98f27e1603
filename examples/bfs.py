"""Breadth-first search as masked or-and products, checked against SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import galley_mlir as gm

n = 5000
edges = sp.random_array((n, n), density=3 / n, format="csr", rng=2).astype(bool)

E = gm.tensor(edges)
frontier = gm.from_coords([[0]], [True], (n,))
level = gm.from_coords([[0]], [0], (n,), fill_value=-1)
STEP = """
    next[j]  = any[i](frontier[i] & E[i,j]) & (level[j] < 0)
    level[j] = where(next[j], depth, level[j])
"""
depth = 0
while frontier.nnz:
    depth += 1
    tensors = {"E": E, "frontier": frontier, "level": level, "depth": depth}
    step = gm.run(STEP, tensors, outputs=["next", "level"])
    frontier, level = step["next"], step["level"]

hops = shortest_path(edges, unweighted=True, indices=0)
np.testing.assert_array_equal(level.to_numpy(), np.where(np.isinf(hops), -1, hops))
print("The farthest vertex is", depth - 1, "steps away")
