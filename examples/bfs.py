"""Breadth-first search as masked or-and products, checked against SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

import galley_mlir as gm

n = 5000
edges = sp.random_array((n, n), density=3 / n, format="csr", rng=2).astype(bool)

level = gm.run(
    """
    depth = 0
    while changed(level):
        depth    = depth + 1
        found[j] = any[i]((level[i] >= 0) & E[i,j]) & (level[j] < 0)
        level[j] = where(found[j], depth, level[j])
    """,
    {"E": edges, "level": gm.from_coords([[0]], [0], (n,), fill_value=-1)},
).to_numpy()

hops = shortest_path(edges, unweighted=True, indices=0)
np.testing.assert_array_equal(level, np.where(np.isinf(hops), -1, hops))
print("The farthest vertex is", level.max(), "steps away")
