"""Derivatives that were once wrong."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm


def assert_both_modes(function, x, expected):
    np.testing.assert_allclose(gm.grad(function)(x).to_numpy(), expected)
    tangent = np.arange(1.0, len(x) + 1)
    assert float(gm.jvp(function, (x,), (tangent,))[1]) == pytest.approx(tangent @ expected)


def test_a_system_that_is_not_taken_may_hold_nan():
    def total(x):
        solutions = np.linalg.solve(np.sqrt(x)[:, None, None] * np.eye(2), np.ones((2, 2, 1)))
        return np.where(x[:, None] > 0, solutions[:, :, 0], 0).sum()

    assert_both_modes(total, np.array([1.0, -1.0]), [-1, 0])


def test_a_solve_with_a_cotangent_of_zeros_has_a_second_derivative():
    gradient = gm.grad(lambda b: np.where(b > -1, gm.solve(2 * np.eye(2), b) ** 2, 0).sum())
    curvature = gm.jvp(gradient, (np.zeros(2),), (np.ones(2),))[1]
    np.testing.assert_allclose(curvature.to_numpy(), [0.5, 0.5])


def test_a_running_maximum_ignores_the_infinite_slopes_of_what_it_passed():
    def total(x):
        return np.maximum.accumulate(np.log(x))[2:].sum()

    assert_both_modes(total, np.array([0.0, 0.0, 2.0, 0.0, 2.0]), [0, 0, 1.25, 0, 0.25])


@pytest.mark.parametrize("variance", [np.var, np.nanvar])
def test_a_variance_has_slopes_at_zeros(variance):
    x = np.array([0.0, 1.0, 5.0])
    assert_both_modes(variance, x, 2 * (x - x.mean()) / 3)
    curvature = gm.jvp(gm.grad(variance), (x,), (np.array([1.0, 0, 0]),))[1]
    np.testing.assert_allclose(curvature.to_numpy(), [4 / 9, -2 / 9, -2 / 9])


@pytest.mark.parametrize("keys", [[9], [-6], [0, 5]])
def test_a_key_out_of_range_is_an_error_though_the_loss_is_not_computed(keys):
    with pytest.raises(IndexError):
        gm.grad(lambda x, keys: x[keys].sum())(np.ones(5), np.array(keys))


def test_a_dictionary_of_keys_is_an_array():
    A = sp.dok_array(np.diag([2.0, 3.0]))
    assert gm.grad(lambda A: (A * A).sum())(A).to_numpy().tolist() == [[4, 0], [0, 6]]


@pytest.mark.parametrize(
    "make",
    [
        lambda w, X: np.zeros_like(w),
        lambda w, X: w - 0.1 * X[0],
        lambda w, X: gm.keep_top_k(w + X[0], 1),
        lambda w, X: gm.fori_loop(0, 2, lambda _, w: w + X[0], w),
    ],
)
def test_a_dense_parameter_has_a_whole_gradient_however_it_is_stored(make):
    n = 100_000
    w = gm.jit(make)(np.zeros(n), sp.eye_array(2, n, format="csr"))
    for own in (w, pickle.loads(pickle.dumps(w))):
        assert gm.grad(lambda w: (w + 1).sum())(own).to_numpy().all()
