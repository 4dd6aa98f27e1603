"""A two-layer graph convolutional network on Cora, with random weights, checked against SciPy.

Usage: python gcn_cora.py FOLDER, which has cora_adjacency.mtx.gz and cora_features.mtx.gz.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.io import mmread

import galley_mlir as gm

if len(sys.argv) != 2:
    sys.exit(__doc__)
A = sp.csr_array(mmread(Path(sys.argv[1], "cora_adjacency.mtx.gz"), spmatrix=False))
X = sp.csr_array(mmread(Path(sys.argv[1], "cora_features.mtx.gz"), spmatrix=False))
A = A + sp.eye_array(A.shape[0])
rng = np.random.default_rng(5)
W1, W2 = rng.standard_normal((X.shape[1], 16)), rng.standard_normal((16, 7))

result = gm.run(
    """
    s[i]     = 1 / sqrt(sum[j](A[i,j]))
    N[i,j]   = s[i] * A[i,j] * s[j]
    H[i,h]   = relu(sum[j,f](N[i,j] * X[j,f] * W1[f,h]))
    Z[i,c]   = sum[j,h](N[i,j] * H[j,h] * W2[h,c])
    label[i] = argmax[c](Z[i,c])
    """,
    {"A": A, "X": X, "W1": W1, "W2": W2},
    outputs=["Z", "label"],
)

scale = sp.diags_array(A.sum(axis=1) ** -0.5)
N = scale @ A @ scale
Z = N @ np.maximum(N @ (X @ W1), 0) @ W2
np.testing.assert_allclose(result["Z"].to_numpy(), Z, atol=1e-10)
np.testing.assert_array_equal(result["label"].to_numpy(), Z.argmax(axis=1))
print("Papers in each class:", np.bincount(result["label"].to_numpy()))
