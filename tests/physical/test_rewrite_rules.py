import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.physical.rewrites.pipeline import RULES
from galley_mlir.rules import observing


def test_each_rule_is_reported_until_one_ends_the_rewriting():
    seen, names = [], [rule.__name__ for rule in RULES]
    with observing(lambda applied: applied.stage == "physical" and seen.append(applied)):
        gm.explain("reported[i] = sum[j](exp(A[i,j]))", {"A": sp.csr_array(np.eye(50))})
    reported = [applied.rule for applied in seen if applied.rule in names]
    assert reported[: 3 + len(names)] == [*names[: names.index("count_fills") + 1], *names]
    assert not any("Index(" in str(applied.result) for applied in seen)
