"""A user's own operators and estimators, from the program's text to its result."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp

import galley_mlir as gm

A = sp.random_array((30, 30), density=0.15, format="csr", rng=0)
DENSE = A.toarray()


def assert_close(result, expected):
    np.testing.assert_allclose(result.to_numpy(), expected, atol=1e-12)


def test_an_operator_of_four_arguments_is_never_called_at_run_time():
    calls = []

    def blend(a, b, weight, floor):
        calls.append(None)
        return np.maximum(weight * a + (1 - weight) * b, floor)

    gm.define_operator("blend", blend)
    x = np.linspace(0, 1, 30)
    result = gm.run("C[i,j] = blend(A[i,j], A[j,i], x[i], 0.1)", {"A": A, "x": x})
    assert len(calls) == 1
    assert_close(result, blend(DENSE, DENSE.T, x[:, None], 0.1))


def test_defining_a_name_again_replaces_its_plans_and_kernels():
    gm.define_operator("scaled", lambda a: 2 * a)
    program = gm.compile("y[i] = sum[j](scaled(A[i,j]))", {"A": A})
    assert_close(program({"A": A}), 2 * DENSE.sum(1))
    gm.define_operator("scaled", lambda a: 3 * a + 1)
    assert_close(gm.run("y[i] = sum[j](scaled(A[i,j]))", {"A": A}), 3 * DENSE.sum(1) + 30)
    assert_close(program({"A": A}), 3 * DENSE.sum(1) + 30)


@pytest.mark.parametrize("laws", [{}, {"identity": -np.inf}], ids=["no identity", "identity"])
@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_an_aggregate_counts_the_unstored_entries(laws, passes):
    gm.define_operator("soft", np.logaddexp, commutative=True, associative=True, **laws)
    assert_close(gm.run("y[j] = soft[i](A[i,j])", {"A": A}, passes=passes), logsumexp(DENSE, 0))


def test_a_declared_semiring_stays_sparse_and_is_reordered():
    laws = {"commutative": True, "associative": True}
    gm.define_operator("best", np.maximum, idempotent=True, **laws)
    gm.define_operator("worst", np.minimum, distributes_over="best", **laws)
    gm.define_operator("both", lambda a, b: a * b, annihilator=0, distributes_over="+", **laws)
    n = 10**9
    G = gm.from_coords([[0, 1, 2], [1, 2, 3]], [2, 3, 5], (n, n))
    assert gm.run("t = sum[i,j,k,l](both(G[i,j], G[j,k], G[k,l]))", {"G": G}).item() == 30
    text = "y[i] = best[j,k,l](worst(D[i,j], D[j,k], D[k,l]))"
    D = np.random.default_rng(0).random((300, 300))
    program = gm.compile(text, {"D": D})
    assert len(str(program.logical_plan).splitlines()) == 3
    expected = D.max(1)
    for _ in range(2):
        expected = np.minimum(D, expected).max(1)
    assert_close(program({"D": D}), expected)


class Guesser:
    """Keeps no statistics, and answers with its guesses in turn."""

    def __init__(self, *guesses):
        self.guesses, self.asked = itertools.cycle(guesses), 0

    def from_tensor(self, tensor, indices):
        return "statistics"

    def annihilating_map(self, args):
        return args[0]

    non_annihilating_map = annihilating_map

    def aggregate(self, stats, indices):
        return stats

    def estimate(self, stats):
        self.asked += 1
        return next(self.guesses)


@pytest.mark.parametrize("guesses", [(0,), (1,), (math.inf,), (1e30, 0, 7)], ids=str)
def test_a_wrong_estimate_is_no_wrong_answer(guesses):
    estimator = Guesser(*guesses)
    text = "C[i,l] = sum[j,k](A[i,j] * A[k,j] * A[k,l]) + A[l,i]"
    assert_close(gm.run(text, {"A": A}, estimator=estimator), DENSE @ DENSE.T @ DENSE + DENSE.T)
    assert estimator.asked
