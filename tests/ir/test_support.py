import numpy as np
import pytest

from galley_mlir.ir.algebra import distributes, may_distribute
from galley_mlir.ir.build import apply
from galley_mlir.ir.expr import Access, Index
from galley_mlir.ir.operators import ADD, MAXIMUM, MULTIPLY, SUBTRACT
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds
from galley_mlir.ir.support import NO_SUPPORT, map_support

FLOAT = np.dtype(float)
A, B = (Access(name, (Index("i", 3),), FLOAT) for name in "AB")
INF = np.float64(np.inf)


@pytest.mark.parametrize(
    ("fills", "other", "support"),
    [
        ((-INF, None), Bounds(0, np.inf, False), (-INF, (0,), True)),
        ((-INF, None), Bounds(-np.inf, 0, False), NO_SUPPORT),
        ((None, -INF), Bounds(0, np.inf, False), (INF, (1,), True)),
        ((None, INF), Bounds(0, np.inf, False), NO_SUPPORT),
        ((INF, None), Bounds(0, 1, True), NO_SUPPORT),
    ],
)
def test_an_infinite_fill_fixes_a_difference_unless_it_may_cancel(fills, other, support):
    assert map_support(apply(SUBTRACT, A, B), fills, lambda _: other) == support


def test_a_conditional_law_may_hold_though_it_need_not():
    assert may_distribute(MULTIPLY, MAXIMUM, FLOAT, 0)
    assert not distributes(MULTIPLY, MAXIMUM, FLOAT, 0, lambda: UNBOUNDED)
    assert not may_distribute(ADD, MULTIPLY, FLOAT, 0)
