"""The loss of a low-rank model over all 10^10 entries of a sparse matrix, checked against NumPy.

The optimizer expands the square, so the dense difference is never formed.
"""

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm

n, rank = 100_000, 4
rng = np.random.default_rng(3)
X = sp.random_array((n, n), density=5 / n, format="csr", rng=rng)
U, V = rng.random((n, rank)) / 100, rng.random((n, rank)) / 100

loss = gm.run(
    "loss = sum[i,j]((X[i,j] - sum[k](U[i,k] * V[j,k])) ** 2)", {"X": X, "U": U, "V": V}
).item()

expected = (X.data**2).sum() - 2 * (U * (X @ V)).sum() + ((U.T @ U) * (V.T @ V)).sum()
np.testing.assert_allclose(loss, expected)
print(f"The loss is {loss:.3f}")
