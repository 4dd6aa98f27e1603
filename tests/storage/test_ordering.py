import numpy as np
import pytest

from galley_mlir.storage.sorts import ordering

SHAPES = [(50,), (300, 200), (2**31, 2**31), (2**20, 2**21, 2**12), (10**12, 10**12), (1, 9, 1)]


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("skew", [1, 8])
@pytest.mark.parametrize("shape", SHAPES)
def test_entries_are_sorted_and_duplicates_added_in_order(monkeypatch, shape, skew, in_place):
    monkeypatch.setattr(ordering, "_run_length", lambda: 512)
    rng = np.random.default_rng(0)
    chosen = rng.integers(3000, size=5000)
    coords = [(rng.random(3000) ** skew * size).astype(np.int64)[chosen] for size in shape]
    values = rng.standard_normal(5000).astype(np.float32)
    expected = {}
    for place, value in zip(zip(*(x.tolist() for x in coords), strict=True), values, strict=True):
        expected[place] = expected.get(place, 0) + value
    before = [x.copy() for x in (*coords, values)]

    columns, sums = ordering.sorted_and_summed(shape, coords, values, 2, in_place=in_place)
    assert list(zip(zip(*columns, strict=True), sums, strict=True)) == sorted(expected.items())
    assert in_place or all(map(np.array_equal, before, (*coords, values)))
