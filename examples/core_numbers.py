"""Core numbers, by peeling off vertices of too few neighbours. Checked against a plain loop."""

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm

n = 2000
half = sp.triu(sp.random_array((n, n), density=12 / n, rng=4), 1).astype(bool)
A = (half + half.T).tocsr()

core = gm.run(
    """
    k = 0
    while any[i](alive[i]):
        k = k + 1
        while changed(alive):
            alive[i] = alive[i] & (sum[j](A[i,j] * alive[j]) >= k)
        core[i] = where(alive[i], k, core[i])
    """,
    {"A": A, "alive": np.ones(n, bool), "core": np.zeros(n, int)},
).to_numpy()

degree, expected, k = A.sum(axis=1).astype(float), np.zeros(n, int), 0
for _ in range(n):
    v = degree.argmin()
    expected[v] = k = max(k, degree[v])
    degree[A.indices[A.indptr[v] : A.indptr[v + 1]]] -= 1
    degree[v] = np.inf
np.testing.assert_array_equal(core, expected)
print("Vertices with each core number:", np.bincount(core))
