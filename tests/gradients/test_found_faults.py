"""Derivatives that were once wrong."""

import numpy as np
import pytest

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
