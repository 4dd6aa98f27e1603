"""Threads share a kernel whose outermost loop is a reduction and whose result is sparse."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.physical import costs
from galley_mlir.runtime.launch.sparse_result import SparseLaunch

FACTS, CUSTOMERS, PARTS, FEATURES, USED = 400_000, 4000, 100_000, 300, 6


@pytest.fixture(scope="module")
def star():
    """A fact table and a dimension, with each fact's customer and its row of the dense join."""
    rng = np.random.default_rng(0)
    part, customer = rng.integers(PARTS, size=FACTS), rng.integers(CUSTOMERS, size=FACTS)
    weight = rng.integers(1, 9, FACTS)
    features = rng.integers(1, 99, (PARTS, USED)) * (rng.random((PARTS, USED)) < 0.3)
    P = sp.csr_array(np.pad(features, ((0, 0), (0, FEATURES - USED))))
    L = gm.from_coords([np.arange(FACTS), part, customer], weight, (FACTS, PARTS, CUSTOMERS))
    return {"L": L, "P": P}, customer, weight[:, None] * features[part]


@pytest.fixture(autouse=True)
def dear_transpositions(monkeypatch):
    """As for a table many times this size, which the plan would leave in its order."""
    monkeypatch.setattr(costs, "REUSE", 10.0)


@pytest.fixture
def shares(monkeypatch):
    counts, original = [], SparseLaunch.run_shares

    def counted(launch, tensors, budget):
        counts.append(len(parts := original(launch, tensors, budget)))
        return parts

    monkeypatch.setattr(SparseLaunch, "run_shares", counted)
    return counts


def by_customer(aggregate):
    return f"G[c,j] = {aggregate}[i,p](L[i,p,c] * P[p,j])"


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("format", [None, "csr"])
@pytest.mark.parametrize(("aggregate", "ufunc"), [("sum", np.add), ("max", np.maximum)])
def test_the_shares_combine_by_the_aggregate(star, shares, aggregate, ufunc, threads, format):
    tensors, customer, joined = star
    expected = np.zeros((CUSTOMERS, FEATURES), np.int64)
    ufunc.at(expected[:, :USED], customer, joined)
    for _ in range(3):
        G = gm.run(by_customer(aggregate), tensors, threads=threads, format=format)
        assert np.array_equal(G.to_numpy(), expected)
        assert format is None or G.format == gm.tensor(G, format=format).format
    assert len(shares) >= 3
    assert set(shares) == {threads}


def test_explain_counts_the_threads(star):
    assert "2 threads" in str(gm.explain(by_customer("sum"), star[0], threads=2, analyze=True))
