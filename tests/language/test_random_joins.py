"""Random joins, which reach the lookups, workspaces, threads and slices of large inputs.

GALLEY_MLIR_JOINS sets how many of each size.
"""

import os
from random import Random

from tests.programs.joins import random_join
from tests.programs.worker import Worker

JOINS = int(os.environ.get("GALLEY_MLIR_JOINS", "8"))
PATHS = {
    *(f"{protocol} lookup" for protocol in ("search", "scatter", "bytemap", "hash")),
    *(f"{level} result" for level in ("dense", "compressed", "bytemap", "hash")),
    *("short_sides", "narrowings", "threads", "memory slices"),
    *("crowded hint", "stream hint"),
}


def check(worker, join):
    fault = worker.fault(join)
    assert fault is None, f"{fault}\n{join!r}"


def test_small_joins_under_bent_costs_take_every_path():
    with Worker() as worker:
        for seed in range(JOINS + 200):
            check(worker, random_join(Random(seed), strain=True).with_options(dump_dir="dump"))
            if seed >= JOINS and worker.paths.keys() >= PATHS:
                break
    assert not PATHS - worker.paths.keys()


def test_joins_of_thousands_of_entries():
    with Worker() as worker:
        for seed in range(JOINS):
            check(worker, random_join(Random(seed), strain=False))
