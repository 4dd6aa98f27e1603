"""A dense vector that is mostly fills leads a product without being converted."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm

ROWS = 5003


@pytest.mark.parametrize("dtype", [bool, np.int16, np.float32, np.float64])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_mostly_zero_vector_times_a_matrix(dtype, threads):
    A = sp.random_array((ROWS, 4000), density=0.005, rng=0, format="csr")
    A.data = np.ceil(A.data * 8)
    x = np.zeros(ROWS, dtype)
    x[[0, 31, 32, 63, 1000, ROWS - 12, ROWS - 11, ROWS - 1]] = 3
    program = gm.compile("y[j] = sum[i](x[i] * A[i,j])", {"A": A, "x": x}, threads=threads)
    assert "x[i::test]" in str(program.physical_plan)
    np.testing.assert_array_equal(program().to_numpy(), x @ A)


def test_a_fill_of_infinity_and_a_nan():
    A = sp.random_array((ROWS, 300), density=0.05, rng=0, format="csr")
    d = np.full(ROWS, np.inf)
    d[[5, 700, ROWS - 2]] = 1, np.nan, 2
    tensors = {"W": gm.tensor(A, np.inf), "d": gm.tensor(d, np.inf)}
    result = gm.run("e[j] = min[i](d[i] + W[i,j])", tensors).to_numpy()
    expected = (d[:, None] + tensors["W"].to_numpy()).min(axis=0)
    np.testing.assert_array_equal(result, expected)
