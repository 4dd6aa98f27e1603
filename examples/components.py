"""Connected components in NumPy style, by passing on the least label. Checked against SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import galley_mlir as gm

n = 5000
edges = sp.random_array((n, n), density=0.6 / n, format="csr", rng=3).astype(bool)


@gm.jit
def components(E):
    neighbours = E | E.T

    def step(label):
        return np.minimum(label, np.where(neighbours, label, n).min(axis=1))

    return gm.fixpoint(step, np.arange(n))


found = np.unique(components(edges).to_numpy(), return_inverse=True)[1]

count, expected = connected_components(edges, directed=False)
np.testing.assert_array_equal(found, expected)
print("There are", count, "components")
