"""Shortest paths as repeated min-plus products, checked against SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import galley_mlir as gm

n = 5000
lengths = sp.random_array((n, n), density=3 / n, format="csr", rng=1)

W = gm.tensor(lengths, fill_value=np.inf)  # where there is no edge, the way is infinitely long
distance = gm.from_coords([[0]], [0.0], (n,), fill_value=np.inf)
STEP = """
    next[j] = min(d[j], min[i](d[i] + W[i,j]))
    changed = any[j](next[j] < d[j])
"""
changed = True
while changed:
    step = gm.run(STEP, {"W": W, "d": distance}, outputs=["next", "changed"])
    distance, changed = step["next"], step["changed"]

np.testing.assert_allclose(distance.to_numpy(), dijkstra(lengths, indices=0))
print(np.isfinite(distance.to_numpy()).sum(), "of", n, "vertices can be reached")
