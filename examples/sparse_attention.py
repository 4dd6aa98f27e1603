"""Attention with a softmax over a sparse mask, checked against dense NumPy and SciPy."""

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

import galley_mlir as gm

n, width = 1000, 16
rng = np.random.default_rng(4)
Q, K, V = rng.standard_normal((3, n, width))
mask = (sp.random_array((n, n), density=0.01, rng=rng) + sp.eye_array(n)).astype(bool)

attended = gm.run(
    """
    score[i,j]  = where(M[i,j], sum[d](Q[i,d] * K[j,d]) * scale, -inf)
    weight[i,j] = M[i,j] * exp(score[i,j] - max[k](score[i,k]))
    out[i,d]    = sum[j](weight[i,j] * V[j,d]) / sum[j](weight[i,j])
    """,
    {"M": mask, "Q": Q, "K": K, "V": V, "scale": width**-0.5},
)

scores = np.where(mask.toarray(), Q @ K.T * width**-0.5, -np.inf)
np.testing.assert_allclose(attended.to_numpy(), softmax(scores, axis=1) @ V, atol=1e-12)
print(attended)
