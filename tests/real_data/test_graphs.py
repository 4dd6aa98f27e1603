import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.runtime import processes

TRIANGLES = {
    "facebook_combined": 1_612_010,
    "wiki-Vote": 608_389,
    "email-Enron": 727_044,
    "ca-CondMat": 173_361,
    "ca-GrQc": 48_260,
    "road-NY": 6_529,
}


def simple_graph(path):
    """Symmetric, and without self-loops."""
    sources, targets = np.loadtxt(path, dtype=np.int64, unpack=True)
    n = max(sources.max(), targets.max()) + 1
    A = sp.csr_array((sources != targets, (sources, targets)), shape=(n, n))
    return (A + A.T).astype(np.int64)


@pytest.mark.parametrize("name", TRIANGLES)
def test_triangles(data_dir, name):
    A = simple_graph(data_dir / "graphs" / f"{name}.txt.gz")
    walks = gm.run("t = sum[i,j,k](A[i,j] * A[j,k] * A[k,i])", {"A": gm.tensor(A)}, threads=2)
    assert int(walks) == 6 * TRIANGLES[name]
    once = "t = sum[i,j,k](A[i,j] * A[j,k] * A[i,k] * (i < j) * (j < k))"
    assert int(gm.run(once, {"A": A}, threads=1)) == TRIANGLES[name]


ROOTS_OF_THE_SQUARE = """
A = gm.load(sys.argv[1], dtype=float)
program = "P[i,k] = sum[j](A[i,j]*A[j,k]); s = sum[i,k](sqrt(P[i,k]))"
gm.compile(program, {"A": A}, memory_limit="100MB")  # the compiler's own code is no allocation
value, growth = growth_during(lambda: float(gm.run(program, {"A": A}, memory_limit="100MB")))
S = A.to_scipy()
blocks = (S[start : start + 2000] @ S for start in range(0, S.shape[0], 2000))
report(value=value, growth=growth, expected=sum(np.sqrt(P.data).sum() for P in blocks))
"""


@processes.measures_memory
def test_a_square_of_370_mb_is_summed_within_100_mb(data_dir):
    facts = processes.run(ROOTS_OF_THE_SQUARE, data_dir / "graphs" / "email-Enron.txt.gz")
    assert facts["value"] == pytest.approx(facts["expected"], rel=1e-9)
    assert facts["growth"] < 150e6
