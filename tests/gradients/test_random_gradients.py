"""Derivatives of random programs. GALLEY_MLIR_GRADIENTS sets how many in each test.

A larger draw may raise a false alarm where ties share a slope though the loss is flat on both
sides, as `min(max(x, 0), 0)` is at 0.
"""

import os

import pytest

from tests.gradients.random_checks import check
from tests.gradients.random_steps import FAMILIES

MORE = int(os.environ.get("GALLEY_MLIR_GRADIENTS", "0"))


def seeds(usual):
    return range(MORE or usual)


@pytest.mark.parametrize("family", [*FAMILIES, "loops"])
def test_small_programs(family):
    smooth = [check(seed, family) for seed in seeds(2)]
    assert any(smooth)


@pytest.mark.parametrize("family", ["masks", "moves", "sweeps"])
def test_medium_programs(family):
    for seed in seeds(1):
        check(1001 + seed, family, medium=True)


@pytest.mark.parametrize("family", ["pointwise", "aggregates", "masks"])
def test_second_derivatives(family):
    for seed in seeds(1):
        check(2000 + seed, family, second=True)


def test_on_duckdb():
    pytest.importorskip("duckdb")
    for seed in seeds(2):
        check(3000 + seed, [*FAMILIES, "loops"][(seed + 2) % 7], backend="duckdb")


def test_on_dask():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    from tests.backends.chunked import CUT_EVERYTHING, small_cluster

    with small_cluster(2, processes=False), dask.config.set(CUT_EVERYTHING):
        for seed in seeds(1):
            check(4000 + seed, [*FAMILIES, "loops"][(seed + 2) % 7], backend="dask")
