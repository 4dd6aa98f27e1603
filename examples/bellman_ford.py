"""Shortest paths as min-plus products until nothing changes, checked against SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import galley_mlir as gm

n = 5000
lengths = sp.random_array((n, n), density=3 / n, format="csr", rng=1)

W = gm.tensor(lengths, fill_value=np.inf)  # where there is no edge, the way is infinitely long
start = gm.from_coords([[0]], [0.0], (n,), fill_value=np.inf)
distance = gm.run(
    """
    while changed(d):
        d[j] = min(d[j], min[i](d[i] + W[i,j]))
    """,
    {"W": W, "d": start},
).to_numpy()

np.testing.assert_allclose(distance, dijkstra(lengths, indices=0))
print(np.isfinite(distance).sum(), "of", n, "vertices can be reached")
