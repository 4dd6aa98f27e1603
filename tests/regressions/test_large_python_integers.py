"""A Python integer from 2**63 up, such as a hash mask, is held as uint64 and is still weak."""

import numpy as np
import pytest

import galley_mlir as gm

LARGE = 2**63 + 5


@pytest.mark.parametrize(
    ("body", "dtype"), [("x & s", "uint64"), ("x * s", "float32"), ("x < s", "int64")]
)
def test_it_promotes_as_in_numpy(body, dtype):
    x = np.arange(8, dtype=dtype)
    expected = eval(body, {"x": x, "s": LARGE})
    result = gm.run(f"y[i] = {body.replace('x', 'x[i]')}", {"x": x, "s": LARGE})
    np.testing.assert_array_equal(result.to_numpy(), expected, strict=True)


def test_it_can_be_the_result():
    assert gm.run("t = s", {"s": LARGE}).item() == LARGE


@pytest.mark.parametrize("program", ["t = s + 1", "t = s > n", "y[i] = x[i] + s"])
def test_it_never_wraps_into_int64(program):
    with pytest.raises(gm.ProgramError, match="does not fit in int64"):
        gm.run(program, {"x": np.arange(3), "s": LARGE, "n": 1})
