"""A sum over a sparse factor whose fill is not zero, beside other factors, on real kernels."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm


@pytest.mark.parametrize(
    ("factor", "function", "dtype"),
    [("exp(A[i,j])", np.exp, np.float64), ("(A[i,j] == 0)", lambda x: x == 0, np.uint8)],
)
def test_the_result_is_that_of_the_dense_sum(factor, function, dtype):
    random = np.random.default_rng(0)
    A = sp.random_array((1500, 1500), density=0.001, format="csr", rng=random)
    tensors = {"A": A, "x": random.integers(1, 200, 1500).astype(dtype)}
    program = gm.compile(f"y[i] = sum[j]({factor} * x[j])", tensors)
    assert len(program.logical_plan.splitlines()) > 1
    expected = (function(A.toarray()) * tensors["x"]).sum(axis=1)
    np.testing.assert_allclose(program().to_numpy(), expected, rtol=1e-12)


def test_the_shift_follows_a_scalar():
    A = sp.random_array((1500, 1500), density=0.001, format="csr", rng=0)
    x = np.linspace(1, 2, 1500)
    program = gm.compile("y[i] = sum[j](exp(A[i,j] - c) * x[j])", {"A": A, "x": x, "c": 2.0})
    assert len(program.logical_plan.splitlines()) > 1
    for c in (2.0, 70.0, -np.inf):
        np.testing.assert_allclose(program(c=c).to_numpy(), np.exp(A.toarray() - c) @ x, rtol=1e-12)
