import pytest

from tests.runtime import processes

LOSS = """
import scipy.sparse as sp
n, rng = 1_000_000, np.random.default_rng(0)
columns = np.arange(0, n, n // 5, dtype=np.int32) + rng.integers(0, n // 5, (n, 5), np.int32)
X = sp.csr_array((rng.random(5 * n), columns.ravel(), np.arange(0, 5 * n + 1, 5)), (n, n))
u, v = rng.random((2, n)) / 30
program = "loss = sum[i,j]((X[i,j] - u[i]*v[j]) * (X[i,j] - u[i]*v[j]))"
report(loss=float(gm.run(program, {"X": X, "u": u, "v": v})), peak=resident("VmHWM"))
report(expected=X.data @ X.data - 2 * u @ (X @ v) + (u @ u) * (v @ v))
"""


@processes.measures_memory
def test_the_loss_at_a_million_rows_fits_the_whole_process_in_1_gb():
    facts = processes.run(LOSS)
    assert facts["loss"] == pytest.approx(facts["expected"], rel=1e-10)
    assert facts["peak"] < 1e9
