"""The warning before a long step. As an error, it keeps the step from starting."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.backends import long_steps

pytestmark = pytest.mark.filterwarnings("error::galley_mlir.PerformanceWarning")

N = 3_000_000
DISTANCES = "s[i] = sum[j](w[j] * abs(x[i] - y[j]) + 1)"


def vectors(n):
    rng = np.random.default_rng(0)
    return {name: gm.tensor(rng.random(n) + 1) for name in "xyw"}


@pytest.fixture(params=["mlir", "duckdb", "dask"])
def backend(request):
    if request.param != "mlir":
        pytest.importorskip(request.param)
    if request.param != "dask":
        yield request.param
        return
    from tests.backends.chunked import small_cluster

    with small_cluster():
        yield request.param


def test_it_names_the_dense_part_and_explain_shows_it(backend):
    tensors, options = vectors(N), {"backend": backend, "threads": 2}
    named = r"because `abs\(x\[i\] - y\[j\]\)` is dense, with 9e\+12 cells .*sparse mask"
    for _ in range(2):
        with pytest.raises(gm.PerformanceWarning, match=named):
            gm.run(DISTANCES, tensors, **options)
    shown = " ".join(str(gm.explain(DISTANCES, tensors, **options)).split())
    assert "because `abs(x[i] - y[j])` is dense" in shown


@pytest.mark.parametrize("options", [{}, {"memory_limit": "300kB"}])
def test_it_comes_once_for_a_plan_and_points_at_the_caller(backend, options, monkeypatch):
    monkeypatch.setattr(long_steps, "LONG_SECONDS", 1e-9)
    tensors = vectors(301)
    program = "D[i,j] = cos(x[i] * y[j]); s[i] = max[j](D[i,j] * sum[k](D[k,j] * D[k,i]))"
    if backend != "mlir":
        program, options = "s[i] = max[j](cos(x[i] * y[j]))", {"progress": bool(options)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            gm.run(program, tensors, backend=backend, **options)
    assert [x.filename for x in caught if x.category is gm.PerformanceWarning] == [__file__]


def test_a_product_that_goes_in_batches_is_judged_whole():
    U = gm.lazy(np.ones((N, 4)) + np.arange(4))
    with pytest.raises(gm.PerformanceWarning, match=r"is dense, with 3.6e\+13 cells"):
        gm.compute((U @ U.T).max(axis=1), threads=1)


@pytest.mark.parametrize(
    "program",
    [
        "s[i] = sum[j](abs(x[i] - y[j] / sum[k](w[k] * y[k]))) + x[i]",
        "s[i] = sum[j](exp((x[i] > 1.1) * (y[j] > 1.1) * w[j] * x[i]))",
    ],
)
def test_it_quotes_no_name_that_the_planner_made(program):
    with pytest.raises(gm.PerformanceWarning) as caught:
        gm.run(program, vectors(N), threads=1)
    assert "$" not in str(caught.value) and "_" not in str(caught.value)


@pytest.mark.parametrize("backend", ["mlir", "duckdb"], indirect=True)
def test_a_result_that_is_refused_gets_no_warning_too(backend):
    with pytest.raises(gm.MemoryLimitError, match="The tensor C"):
        gm.run("C[i,j] = x[i] + y[j] + i * j", vectors(N), backend=backend)


def test_a_loose_bound_is_no_alarm():
    """A hub's row and column do not meet, but the chain bound cannot know that."""
    n = 1_000_000
    spokes, hub = np.arange(2, n), np.zeros(n - 2, int)
    A = scipy.sparse.csr_array((np.ones(n - 2), (spokes, hub)), (n, n))
    B = scipy.sparse.csr_array((np.ones(n - 2), (hub + 1, spokes)), (n, n))
    program = "C[i,k] = sum[j](A[i,j] * B[j,k])"
    assert "warning" not in str(gm.explain(program, {"A": A, "B": B}))
    assert gm.run(program, {"A": A, "B": B}).nnz == 0


def test_a_mask_that_turns_out_sparse_is_no_alarm():
    x = np.arange(1_000_000.0)
    program = "m[i] = cumsum[i](x[i]) < 10; t = sum[i,j](m[i] * m[j] * abs(x[i] - x[j]))"
    assert gm.run(program, {"x": x}).item() == 20
