"""PageRank by power iteration, checked against a direct solve with SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import galley_mlir as gm

n, alpha = 1000, 0.85
links = sp.random_array((n, n), density=0.004, format="csr", rng=0)

A = gm.tensor(links)
degree = gm.run("d[i] = sum[j](A[i,j])", {"A": A})
STEP = """
    share[i] = where(d[i] > 0, r[i] / d[i], 0)
    dangling = sum[i](r[i] * (d[i] == 0))
    next[j]  = alpha * sum[i](share[i] * A[i,j]) + (alpha * dangling + 1 - alpha) / n
    change   = sum[i](abs(next[i] - r[i]))
"""
rank, change = np.full(n, 1 / n), 1.0
while change > 1e-12:
    tensors = {"A": A, "d": degree, "r": rank, "alpha": alpha, "n": n}
    step = gm.run(STEP, tensors, outputs=["next", "change"])
    rank, change = step["next"], float(step["change"])

out = links.sum(axis=1)
walk = sp.diags_array(1 / np.where(out > 0, out, 1)) @ links
expected = spsolve((sp.eye_array(n) - alpha * walk.T).tocsc(), np.ones(n))
np.testing.assert_allclose(rank.to_numpy(), expected / expected.sum(), rtol=1e-8)
print("The best pages are", np.argsort(-rank.to_numpy())[:5])
