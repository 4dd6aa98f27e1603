"""Large dense results start on a cache line, and are taken over only if nothing else sees them."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.ir.formats import dense_format
from galley_mlir.runtime.launch.updates import is_unshared
from galley_mlir.storage import aligned
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage


@pytest.mark.parametrize("dtype", [bool, np.int16, np.float32, np.float64, np.complex128])
def test_a_large_copy_starts_on_a_cache_line(dtype):
    array = (np.arange(300 * 301) % 7).astype(dtype).reshape(300, 301).T
    copy = aligned.flat_copy(array)
    assert copy.ctypes.data % 64 == 0
    np.testing.assert_array_equal(copy, array.flatten())


def test_a_view_is_unshared_only_while_it_is_the_only_one():
    size = aligned.LEAST_BYTES
    values = aligned.allocated(size, np.dtype(float))
    named = {"x": Storage((size,), dense_format(1), (Level(size),), values, np.float64(0), False)}
    other = values[:3]
    del values
    while_seen = is_unshared([named["x"]], 0)
    del other
    afterwards = is_unshared([named["x"]], 0)
    assert (while_seen, afterwards) == (False, True)


def test_earlier_results_survive_later_steps():
    rng = np.random.default_rng(0)
    start, mix = rng.random((3000, 16)), rng.random((16, 16)) / 16

    def step(x):
        return x * (x @ mix) + 0.25

    compiled, found, expected = gm.jit(step), [start.copy()], [start]
    for _ in range(6):
        found.append(compiled(found[-1]))
        expected.append(step(expected[-1]))
    np.testing.assert_allclose([np.asarray(x) for x in found], expected)
