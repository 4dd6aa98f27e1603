"""Random programs on badly conditioned inputs. GALLEY_MLIR_CONDITIONED sets how many."""

import os

import pytest

from tests.programs.conditioning import BadlyConditioned
from tests.programs.worker import Worker
from tests.reference.rounding import IS_EXTENDED

PROGRAMS = int(os.environ.get("GALLEY_MLIR_CONDITIONED", "80"))
SHARES = 2


@pytest.mark.skipif(not IS_EXTENDED, reason="needs a long double that is wider than float64")
@pytest.mark.parametrize("share", range(SHARES))
def test_the_error_is_of_the_order_of_the_program_as_written(share):
    faults = []
    with Worker() as worker:
        for seed in range(share, PROGRAMS, SHARES):
            more = {0: {"backend": "duckdb"}, 1: {"memory_limit": "60kB"}}.get(seed % 7, {})
            case = BadlyConditioned(seed, {"expand": seed} | more)
            if fault := worker.fault(case):
                faults.append(f"{fault}\n{case!r}")
                print(faults[-1], flush=True)
    print(dict(worker.paths))
    assert not faults, faults[0]
    assert worker.paths["redo"], "no check condemned an entry, so little was tested"
