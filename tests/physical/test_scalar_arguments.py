"""A plan is reused for new values of its scalars only where they cannot change it."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir import physical_plans

A = sp.random_array((40, 40), density=0.2, format="csr", rng=np.random.default_rng(0))
D, x = A.toarray(), np.linspace(0.5, 2, 40)
PROGRAMS = {
    "y[i] = x[i] - a * x[i] / b": lambda a, b: x - a * x / b,
    "y[i,j] = a * b * A[i,j]": lambda a, b: a * b * D,
    "y[i,j] = A[i,j] / b + a": lambda a, b: D / b + a,
    "y[i,j] = b / A[i,j]": lambda a, b: b / D,
    "y[i,j] = A[i,j] > a": lambda a, b: np.greater(D, a),
    "y[i] = sum[j](max(A[i,j], a) * b * x[j])": lambda a, b: np.maximum(D, a) @ x * b,
    "y[i] = x[i] ** a * (1 - b) + 0.5": lambda a, b: x**a * (1 - b) + 0.5,
}
VALUES = [(0.5, 0.5), (0.3, 0.4), (0.6, 0.7), (-0.2, 0.1), (0.0, 2.0), (0.25, 1.0), (-3.0, -5.0)]


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_value_gives_its_own_result(program):
    tensors = {"A": gm.tensor(A), "x": gm.tensor(x)}
    for a, b in VALUES:
        with np.errstate(all="ignore"):
            expected = PROGRAMS[program](a, b)
        result = gm.run(program, {**tensors, "a": a, "b": b})
        np.testing.assert_allclose(result.to_numpy(), expected, err_msg=f"{a=} {b=}")


def test_a_new_learning_rate_is_not_specialized_again(monkeypatch):
    program, tensors = "w[i] = x[i] - rate * x[i] * x[i]", {"x": gm.tensor(x)}
    gm.run(program, {**tensors, "rate": 0.25})
    monkeypatch.delattr(physical_plans, "rewrite_query")
    result = gm.run(program, {**tensors, "rate": 0.125})
    np.testing.assert_allclose(result.to_numpy(), x - 0.125 * x * x)
