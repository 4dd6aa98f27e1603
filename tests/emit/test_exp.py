"""Tuned kernels work out `exp` by their own arithmetic."""

import numpy as np
import pytest

import galley_mlir as gm


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 112), (np.float64, 760)])
def test_exp_is_within_two_units_in_the_last_place(dtype, reach):
    """The range runs past overflow and through the subnormal results. One unit is NumPy's."""
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    special = [0, -0.0, np.inf, -np.inf, np.nan, limits.max, limits.min, limits.tiny]
    drawn = [rng.uniform(-scale, scale, 50_000) for scale in (reach, 2, 1e-6)]
    x = np.concatenate([special, *drawn]).astype(dtype)
    with np.errstate(over="ignore"):
        expected = np.exp(x.astype(np.float64)).astype(dtype)
    found = gm.run("y[i] = exp(x[i])", {"x": x}).to_numpy()
    np.testing.assert_array_equal(found[: len(special)], expected[: len(special)], strict=True)
    np.testing.assert_array_max_ulp(found[len(special) :], expected[len(special) :], 2)
