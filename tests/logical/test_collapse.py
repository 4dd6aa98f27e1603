"""A self join on a key collapses only where that keeps the result."""

import numpy as np
import pytest

import galley_mlir as gm
from tests.logical.planning import run_both_ways

RANDOM = np.random.default_rng(0)
FACTS = np.zeros((9, 4, 4), np.int64)
FACTS[np.arange(8), RANDOM.integers(0, 4, 8), RANDOM.integers(0, 4, 8)] = RANDOM.integers(-3, 4, 8)


@pytest.mark.parametrize(
    "text",
    [
        "R = sum[i,s,p,t,q](L[i,s,p] * L[i,t,q] * M[s,q] * x[t])",
        "R = sum[i,s,p,t,q](L[i,s,p] * L[i,t,q] * M[s,t])",
        "R = sum[i,s,p,t](L[i,s,p] * L[i,t,s] * x[p])",
        "R = sum[i,m,s,p,t](L[i,s,p] * L[m,t,p] * x[t])",
        "R = sum[i,s,p,t,q](L[i,s,p] * L[i,t,q] * (s <= t) * (x[p] + x[q]))",
        "R = sum[i,s,p,t,q](L[i,s,p] + L[i,t,q])",
        "R = sum[i,s,p,t,q](L[i,s,p] * L[i,t,q] * 0.5)",
        "R = sum[i,s,p,t,q,u](L[i,s,p] * L[i,t,q] * L[i,u,q] * x[u])",
        "R[s,t] = sum[i,p,q](L[i,s,p] * L[i,t,q])",
        "R[t] = sum[i,s,p,q](L[i,s,p] * L[i,t,q] * x[s])",
        "R[i,s,p] = sum[t,q](L[i,s,p] * L[i,t,q] * M[t,q])",
        "R[i,s,p] = min[t,q](L[i,s,p] * L[i,t,q])",
        "R[i,s,p] = any[t,q]((L[i,s,p] > 0) & (L[i,t,q] < 1))",
    ],
)
def test_the_meaning_is_kept(text):
    inputs = {"L": FACTS, "M": np.arange(16).reshape(4, 4), "x": np.array([2, -3, 5, 7])}
    for seed in range(3):
        expected, found, _ = run_both_ways(text, inputs, ["R"], seed, 0, singletons={"L": (1, 2)})
        np.testing.assert_array_equal(found, expected)


def test_a_collapsed_plan_is_not_reused_once_the_key_is_lost():
    program = "R = sum[i,s,t](L[i,s] * L[i,t] * x[s] * x[t])"
    rows, x = np.arange(100), np.arange(1.0, 8.0)
    keyed = gm.from_coords([rows, rows % 7], 2.0, (100, 7))
    doubled = gm.from_coords([rows // 2 * 2, rows % 7], 2.0, (100, 7))
    assert ",t]" not in gm.compile(program, {"L": keyed, "x": x}).logical_plan
    filled = gm.from_coords([rows, rows % 7], 2.0, (100, 7), fill_value=1)
    for table in (keyed, doubled, filled, gm.tensor(doubled, format="coo")):
        expected = np.sum((table.to_numpy() @ x) ** 2)
        assert gm.run(program, {"L": table, "x": x}).item() == pytest.approx(expected)
