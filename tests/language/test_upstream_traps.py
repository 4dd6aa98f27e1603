"""Kernels on which upstream's sparsifier aborts or stalls unless they are emitted with care."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.programs import dumps
from tests.reference import evaluate, mismatch

RNG = np.random.default_rng(0)
DENSE = {
    "A": RNG.integers(-3, 4, (20, 20)) * (RNG.random((20, 20)) < 0.2) * 1.0,
    "B": RNG.integers(-3, 4, (20, 20)) * (RNG.random((20, 20)) < 0.2) * 1.0,
    "x": RNG.integers(1, 4, 20) * 1.0,
    "z": RNG.integers(1, 4, (20, 20)) * 1j,
}
TENSORS = DENSE | {name: sp.csr_array(DENSE[name]) for name in "AB"}


def nested(template, innermost, depth):
    for _ in range(depth):
        innermost = template.format(innermost)
    return innermost


@pytest.mark.parametrize("passes", ["tuned", "stock"])
@pytest.mark.parametrize(
    "text",
    [
        pytest.param("y[i] = max[j](A[i,j] - B[j,i])", id="an identity that is an argument"),
        pytest.param("y[i] = sum[j](z[i,j])", id="an identity that is complex"),
        pytest.param("y[i,j] = A[i,j] + x[i]", id="a merge that counts"),
        pytest.param("y[i] = sum[j](sin(A[i,j] + x[i]))", id="an aggregate that counts"),
        pytest.param(
            "y[i,k] = sum[j](A[i,j] * k * (B[0,k] == B[0,k]))", id="a loop without an operand"
        ),
        pytest.param("y[i] = " + nested("sign(1 - {})", "x[i]", 40), id="a value used twice"),
        pytest.param(
            "y[i,j] = " + nested("where({} > 1, x[j], x[i])", "x[i]", 40), id="a struct read twice"
        ),
    ],
)
def test_a_kernel_runs_and_its_dump_sparsifies(text, passes, tmp_path):
    result = gm.run(text, TENSORS, passes=passes, dump_dir=tmp_path)
    assert mismatch(result.to_numpy(), evaluate(text, DENSE)["y"]) is None
    assert dumps.fault(tmp_path) is None
