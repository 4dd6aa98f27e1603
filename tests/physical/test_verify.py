"""Forms that would abort inside MLIR are refused in Python."""

from dataclasses import replace

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.ir.kernel import (
    Apply,
    KernelForm,
    Narrowing,
    OperandForm,
    Read,
    ResultForm,
    SweepForm,
)
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.verbs import Keep, Scan
from galley_mlir.physical.verify import verify

FLOAT = np.dtype(float)
CSR = ("dense", "compressed"), ("locate", "iterate")
LEFT, RIGHT = OperandForm(FLOAT, (0, 1), *CSR), OperandForm(FLOAT, (1, 2), *CSR)
READS = Read(0, FLOAT, -1), Read(1, FLOAT, -1)
PRODUCT = Apply(MULTIPLY, READS, FLOAT, -1, (0, 1), True)
RESULT = ResultForm(FLOAT, (0, 2), ("dense", "bytemap"))
SPGEMM = KernelForm(3, (LEFT, RIGHT), (), PRODUCT, ADD, RESULT)
TOP = Keep(largest=True)


def with_right(**changes):
    return {"operands": (LEFT, replace(RIGHT, **changes))}


def with_result(**changes):
    return {"result": replace(RESULT, **changes)}


def with_sweep(verb=TOP, loop=2, count=0):
    return {
        "constants": (np.dtype(np.int64), FLOAT),
        "sweep": SweepForm(verb, loop, count, 1, False),
    }


FAULTS = {
    "not finished one at a time": with_sweep(loop=0),
    "count is no int64": with_sweep(count=1),
    "a scan takes in an aggregate": with_sweep(Scan(ADD)),
    "upstream cannot sweep": {**with_sweep(), "tuned": False},
    "stored against the loop order": with_right(loops=(2, 1)),
    "repeats a loop": with_right(loops=(1, 1)),
    "does not exist": with_right(loops=(1, 3)),
    "locate on a compressed level": with_right(protocols=("locate", "locate")),
    "search on a compressed level": {**with_right(protocols=("locate", "search")), "tuned": False},
    "read as another dtype": with_right(dtype=np.dtype("float32")),
    "operand 1 is missing": {"operands": (LEFT,)},
    "has no fill": {"body": replace(PRODUCT, args=(READS[0], Read(1, FLOAT, None)))},
    "has 1 arguments": {"body": replace(PRODUCT, args=READS[:1])},
    "must have an aggregate": {"op": None},
    "neither a bytemap nor a hash": with_result(levels=("dense", "compressed")),
    "dense blocks are not written in order": with_result(loops=(1, 2), levels=("hash", "dense")),
    "upstream cannot write": {**with_result(loops=(1, 2)), "tuned": False},
    "does not enclose": {"narrowings": (Narrowing(1, "<", 2, 0),)},
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    verify(SPGEMM)
    with pytest.raises(gm.BackendError, match=message):
        verify(replace(SPGEMM, **FAULTS[message]))
