"""A tight limit takes hundreds of slices, and not one for each row or each empty stretch."""

import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir.slicing.sliced_run import SlicedRun
from galley_mlir.backends.mlir.slicing.width import SliceWidth


@pytest.fixture
def windows(monkeypatch):
    tried, at_once = [], SlicedRun._at_once

    def counted(self, query, window):
        tried.append(window)
        assert len(tried) < 1000
        return at_once(self, query, window)

    monkeypatch.setattr(SlicedRun, "_at_once", counted)
    return tried


def test_where_one_row_does_not_fit_both_indices_are_cut_into_blocks(windows):
    A = sp.random_array((3000, 3000), density=3e-4, format="csr", rng=0)
    A = A + A.T
    program = "s = sum[i,j](A[i,j] * A[j,i] * (i < j))"
    total = gm.run(program, {"A": gm.tensor(A)}, memory_limit="60kB")
    assert float(total) == pytest.approx(sp.triu(A * A, 1).sum())
    assert any(len(x) == 2 and min(map(len, x.values())) > 1 for x in windows)


def outcomes(extent, fits):
    """Every slice that fits uses more than the aim, as under a large workspace."""
    width, start, results = SliceWidth(extent), 0, []
    while start < extent and len(results) < 10_000:
        results.append(fits(start, width.value))
        if results[-1]:
            start += width.value
            width.fitted(0.9, could_be_wider=True)
        else:
            width.failed(width.value)
    assert start >= extent
    return results


def test_slices_widen_again_after_a_crowded_coordinate():
    assert len(outcomes(10**12, lambda start, width: start > 0 or width == 1)) < 100


def test_slices_get_past_widths_that_need_more_than_wider_ones():
    def fits(start, width):
        return width == 1 if start == 0 else not 2048 < width <= 8192

    assert len(outcomes(10**12, fits)) < 200


def test_trials_that_keep_failing_become_rare():
    results = outcomes(2**20, lambda _, width: width <= 256)
    assert results.count(True) == 4096
    assert results.count(False) < 15
