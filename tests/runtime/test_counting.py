"""The compiled count of coordinates, and NumPy's count in blocks."""

import numpy as np
import pytest

from galley_mlir.runtime import counting


@pytest.mark.parametrize("is_ready", [False, True])
def test_both_ways_give_bincount(is_ready, monkeypatch):
    monkeypatch.setattr(counting, "helper_is_ready", lambda *_: is_ready)
    coordinates = np.random.default_rng(0).integers(0, 990, 600_001, np.int32)
    counts = counting.count_coordinates(coordinates, 1000)
    np.testing.assert_array_equal(counts, np.bincount(coordinates, minlength=1000))
