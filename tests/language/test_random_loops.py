"""Random loops against the dense reference. GALLEY_MLIR_LOOPS sets how many in each test."""

import os
from random import Random

import pytest

from tests.programs import check
from tests.programs.loops import random_loop
from tests.programs.numpy_style import can_translate
from tests.programs.worker import Worker

LOOPS = int(os.environ.get("GALLEY_MLIR_LOOPS", "9"))


def test_in_text_and_in_numpy_style():
    with Worker() as worker:
        for seed in range(LOOPS):
            case = random_loop(Random(seed))
            is_numpy = seed % 3 == 0 and can_translate(case.text)
            check(case.with_options(numpy_style=is_numpy), worker.fault)
    assert worker.paths.keys() >= {"changes", "tapes"}


def test_on_duckdb():
    pytest.importorskip("duckdb")
    for seed in range(LOOPS // 3):
        check(random_loop(Random(seed), options=False).with_options(backend="duckdb"))


def test_on_dask():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    from tests.backends.chunked import CUT_EVERYTHING, small_cluster, with_chunked_inputs

    with small_cluster(2, processes=False), dask.config.set(CUT_EVERYTHING):
        for seed in range(LOOPS // 4):
            random = Random(seed)
            case = with_chunked_inputs(random_loop(random, options=False), random)
            check(case.with_options(backend="dask", max_steps=3))
