"""`any` and `all` of a long dense tensor leave early, and miss nothing at the edges of a strip."""

import numpy as np
import pytest

import galley_mlir as gm

LENGTH = 10_007


@pytest.mark.parametrize("place", [None, 0, 31, 2047, 2048, 8192, LENGTH - 1])
def test_one_entry_decides(place):
    x = np.ones(LENGTH)
    x[place if place is not None else []] = -1
    assert gm.run("m = any[i](x[i] < 0)", {"x": x}).item() == (place is not None)
    assert gm.run("m = all[i](x[i] > 0)", {"x": x}).item() == (place is None)
    rows = np.tile(x, (3, 1)) + np.array([[5], [0], [5]])
    assert gm.run("m = any[i,j](X[i,j] < 0)", {"X": rows}).item() == (place is not None)
