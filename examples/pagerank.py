"""PageRank by power iteration, checked against a direct solve with SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import galley_mlir as gm

n, alpha = 1000, 0.85
links = sp.random_array((n, n), density=0.004, format="csr", rng=0)

result = gm.run(
    """
    d[i] = sum[j](A[i,j])
    for passes in range(1, 1000):
        share[i] = where(d[i] > 0, r[i] / d[i], 0)
        dangling = sum[i](r[i] * (d[i] == 0))
        next[j]  = alpha * sum[i](share[i] * A[i,j]) + (alpha * dangling + 1 - alpha) / n
        change   = sum[i](abs(next[i] - r[i]))
        r[i]     = next[i]
        if change < 1e-12: break
    """,
    {"A": links, "r": np.full(n, 1 / n), "alpha": alpha, "n": n},
    outputs=["r", "passes"],
)
rank = result["r"].to_numpy()

out = links.sum(axis=1)
walk = sp.diags_array(1 / np.where(out > 0, out, 1)) @ links
expected = spsolve((sp.eye_array(n) - alpha * walk.T).tocsc(), np.ones(n))
np.testing.assert_allclose(rank, expected / expected.sum(), rtol=1e-8)
print("After", result["passes"], "passes, the best pages are", np.argsort(-rank)[:5])
