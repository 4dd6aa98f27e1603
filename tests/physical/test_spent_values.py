"""A sparse result with a spent operand's levels is written over that operand's values."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

STEPS = {
    "W[i,j] * x[j]": lambda W, x: W * x,
    "W[i,j] * (x[j] - 1)": lambda W, x: W * (x - 1),  # some entries vanish
    "sqrt(W[i,j])": lambda W, x: np.sqrt(W),
}


@pytest.mark.parametrize("formula", STEPS)
@pytest.mark.parametrize("holder", [sp.csr_array, gm.tensor])
def test_a_loop_overwrites_its_own_values_and_not_those_it_is_given(formula, holder):
    rng = np.random.default_rng(0)
    A = sp.random_array((1000, 500), density=0.024, format="csr", rng=rng)
    x, expected = rng.integers(1, 20, 500) * 1.0, A.toarray()
    tensors = {"W": holder(A.copy())} | ({"x": x} if "x[" in formula else {})
    text = f"for t in range(12):\n    W[i,j] = {formula}"
    for _ in range(12):
        expected = STEPS[formula](expected, x)
    assert "update" in str(gm.compile(text, tensors, outputs=["W"]).physical_plan)
    np.testing.assert_allclose(gm.run(text, tensors, outputs=["W"])["W"].to_numpy(), expected)
    np.testing.assert_array_equal(gm.tensor(tensors["W"]).to_numpy(), A.toarray())
