"""The bounds of many integers, which may come from the scan that checks them as keys."""

import numpy as np
import pytest

from galley_mlir.storage.assemble import dense_storage


@pytest.mark.parametrize("dtype", [np.int8, np.int64])
@pytest.mark.parametrize(("low", "last"), [(0, 5), (0, 99), (0, -3), (2, 0), (2, 4), (-1, 4)])
def test_bounds_and_limit_are_exact(dtype, low, last):
    keys = np.append(np.arange(600_000) % 9 + low, last).astype(dtype)
    storage = dense_storage(keys)
    assert storage.bounds == (keys.min(), keys.max(), False)
    assert storage.key_limit == (np.inf if keys.min() < 0 else keys.max() + 1)
