"""A spare buffer is reused, but never while an array reads it."""

import numpy as np

from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.launch.spare import Spare, empty

FLOAT = np.dtype(float)


def test_a_view_keeps_the_buffer_lent():
    with Spare().in_use():
        view = empty((4, 50), FLOAT).reshape(-1)[:9].view(np.int64)
        start = address(view)
        assert not np.shares_memory(empty((4, 50), FLOAT), view)
        del view
        assert address(empty((3, 50), FLOAT)) == start
        assert empty((9, 50), FLOAT).shape == (9, 50)
    assert empty((3, 50), FLOAT).base.flags.owndata
