"""The Dask backend on a real cluster of two worker processes."""

import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from tests.programs import Language, check, random_case

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
sparse = pytest.importorskip("sparse")

CUT_EVERYTHING = {"galley-mlir.task-overhead": "0ms", "galley-mlir.bandwidth": "100000PB"}
rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_queries_are_cut_too(client):
    with dask.config.set(CUT_EVERYTHING):
        yield


def matrix(rows, columns, density=0.05, seed=0):
    return scipy.sparse.random_array((rows, columns), density=density, rng=seed, format="csr")


def chunked(array, chunks, kind):
    return da.from_array(array, chunks).map_blocks(kind, dtype=array.dtype)


def assert_same_as_here(program, tensors, **held):
    expected = gm.run(program, tensors)
    result = gm.run(program, tensors | held, backend="dask")
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result.to_numpy(), expected.to_numpy(), rtol=1e-10)


@pytest.mark.parametrize(
    "program",
    [
        "t = sum[i,j,k](A[i,j] * A[j,k] * A[i,k] * (i < j) * (j < k))",
        "t = sum[a,b,c,d](A[a,b] * A[b,c] * A[c,d] * A[d,a] * A[a,c])",
        "C[i,k] = A[i,j] * A[j,k]",
        "m[j] = argmax[i](A[i,j] * (i % 7))",
        "C[i,j] = exp(A[i,j]) / sum[k](exp(A[k,j]))",
    ],
)
def test_graph_programs(program):
    edges = matrix(200, 200)
    assert_same_as_here(program, {"A": ((edges + edges.T) > 0).astype(np.int64)})


def test_the_parts_run_on_both_workers(client):
    tensors = {"A": matrix(3000, 3000, 0.01)}
    assert (
        "parts (" in gm.compile("C[i,k] = A[i,j] * A[j,k]", tensors, backend="dask").physical_plan
    )
    with dask.config.set({"galley-mlir.fetch-below": 0}):
        result = gm.run("C[i,k] = A[i,j] * A[j,k]", tensors, backend="dask")
    held = result.to_dask()
    holders = client.who_has(distributed.futures_of(held))
    assert len({worker for workers in holders.values() for worker in workers}) == 2
    expected = tensors["A"] @ tensors["A"]
    assert result.nnz == expected.nnz and not result._storage._derived
    assert gm.run("t = sum[i,k](C[i,k])", {"C": result}, backend="dask").item() == pytest.approx(
        expected.sum()
    )
    assert not result._storage._derived
    assert abs(held.compute().tocsr() - expected).max() < 1e-12
    assert abs(result.to_scipy() - expected).max() < 1e-12


@pytest.mark.parametrize(
    "model",
    [
        "y[i] = sigmoid(sum[j](X[i,j] * theta[j]))",
        "C[j,k] = sum[i](X[i,j] * X[i,k])",
        "y[i] = sum[h](relu(sum[j](X[i,j] * W[j,h])))",
    ],
)
def test_models_over_a_star_join(model):
    keys = [np.arange(500), rng.integers(10, size=500), rng.integers(40, size=500)]
    L = np.zeros((500, 10, 40))
    L[tuple(keys)] = 1
    tensors = {"L": L, "S": matrix(10, 12, 0.3), "P": matrix(40, 12, 0.3)}
    tensors |= {"theta": rng.random(12), "W": rng.normal(size=(12, 5))}
    program = f"X[i,j] = sum[s,p](L[i,s,p] * (S[s,j] + P[p,j]))\n{model}"
    assert_same_as_here(program, tensors, L=chunked(L, (200, -1, -1), scipy.sparse.coo_array))


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, sparse.COO.from_numpy])
def test_dask_arrays_are_cut_again_where_they_do_not_fit(kind):
    A = matrix(60, 60, 0.3).toarray()
    with dask.config.set({"galley-mlir.part-memory": "12kB"}):
        assert_same_as_here("C[i,k] = A[i,j] * A[k,j]", {"A": A}, A=chunked(A, (25, 40), kind))


def test_numpy_style_code():
    @gm.jit(backend="dask")
    def loss(X, u, v):
        return ((X[1::2] - u[:, None] * v[None, :]) ** 2).sum()

    X, u, v = matrix(40, 30).toarray(), rng.random(20), rng.random(30)
    result = loss(chunked(X, (15, 30), scipy.sparse.csr_array), u, v)
    assert result.item() == pytest.approx(loss.__wrapped__(X, u, v))


@pytest.mark.parametrize("seed", range(15))
def test_random_programs(seed):
    check(random_case(random.Random(seed), Language(options=False)).with_options(backend="dask"))


def test_user_operators_reach_the_workers():
    laws = {"identity": 0, "commutative": True, "associative": True}
    gm.define_operator("either_of", lambda a, b: a + b - a * b, **laws)
    assert_same_as_here("t = either_of[i,j](A[i,j] / 50)", {"A": matrix(50, 50)})


def test_an_error_on_a_worker_reaches_the_caller():
    tensors = {"u": rng.random(3000)}
    with pytest.raises(gm.MemoryLimitError):
        gm.run("C[i,j] = sin(u[i] * u[j])", tensors, backend="dask", memory_limit="1MB")
    with pytest.raises(gm.TensorError, match="declares"):
        gm.run("t = sum[i](u[i])", {"u": chunked(tensors["u"], 1000, np.diff)}, backend="dask")


def test_what_cannot_fit_is_refused_before_any_work(client):
    with (
        distributed.get_task_stream(client) as stream,
        dask.config.set({"galley-mlir.part-memory": 100}),
        pytest.raises(gm.MemoryLimitError, match="more memory"),
    ):
        gm.run("C[i,k] = A[i,j] * A[j,k]", {"A": np.ones((400, 400))}, backend="dask")
    assert not stream.data


def test_a_worker_may_die_in_mid_run(client, tmp_path):
    def fatal_once(chunk, folder):
        """The first call gathers statistics, and the second is a part of the run."""
        calls = len(list(Path(folder).iterdir()))
        Path(folder, str(calls)).touch()
        if calls == 1:
            os._exit(1)
        return chunk

    tensors = {"A": matrix(300, 300), "x": rng.random(300)}
    x = da.from_array(tensors["x"]).map_blocks(fatal_once, str(tmp_path), meta=np.empty(0))
    program = "P[i,k] = sqrt(sum[j](A[i,j] * A[j,k]))\ny[i] = sum[k](sin(P[i,k] * x[k]))"
    assert_same_as_here(program, tensors, x=x)
    assert len(list(tmp_path.iterdir())) >= 3
    client.wait_for_workers(2, timeout=60)


def run_script(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    return done.stdout + done.stderr


def test_without_a_client_a_local_cluster_starts():
    script = (
        "import galley_mlir as gm, numpy as np\n"
        "print(gm.run('t = sum[i](x[i])', {'x': np.arange(5)}, backend='dask'))"
    )
    assert run_script(script) == "10\n"
