"""A three-way embedding of a knowledge graph, with the logistic loss of its stored triples."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.workloads import data
from benchmarks.workloads.gradients import autograd
from benchmarks.workloads.gradients.autograd import Losses
from benchmarks.workloads.gradients.objective import RANK, Objective, normal
from benchmarks.workloads.libraries import pytorch, to_pytorch

LOSS = """
score[h,r,t] = sum[k](H[h,k] * R[r,k] * T[t,k])
loss = sum[h,r,t](X[h,r,t] * log1p(exp(-score[h,r,t])))
"""


def three_way(name: str = "FB15k-237") -> Objective:
    X = data.knowledge_graph(name).astype(np.float32)
    factors = {x: normal(X.shape[n], RANK, seed=n, scale=0.5) for n, x in enumerate("HRT")}
    return Objective(LOSS, factors, {"X": X}, partial(_formulations, X))


def _formulations(X: Any) -> Losses:
    """Every stored value is 1, so these do not read them."""
    torch = pytorch()
    softplus = torch.nn.functional.softplus
    coords = [to_pytorch(x).long() for x in X.coords]
    blocks = list(zip(*(x.split(2**15) for x in coords), strict=True))

    def gathered(H: Any, R: Any, T: Any, triples: Any = coords) -> Any:
        h, r, t = triples
        products = H.index_select(0, h) * R.index_select(0, r) * T.index_select(0, t)
        return softplus(-products.sum(1)).sum()

    pairs, pair_of = torch.stack(coords[1:]).unique(dim=1, return_inverse=True)
    where = pair_of.int().numpy(), X.coords[0]
    heads = to_pytorch(sp.csr_array((X.data, where), (pairs.shape[1], X.shape[0])))

    def sampled(H: Any, R: Any, T: Any) -> Any:
        """A relation and a tail are multiplied once for all the heads that they have."""
        products = R.index_select(0, pairs[0]) * T.index_select(0, pairs[1])
        return softplus(-torch.sparse.sampled_addmm(heads, products, H.T, beta=0).values()).sum()

    yield "sampled_addmm", sampled
    yield "gathers in blocks", lambda *factors: sum(gathered(*factors, x) for x in blocks)
    yield from autograd.compiled(gathered)
