"""The Dask backend on a real cluster of two worker processes."""

import csv
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.backends.mlir import physical_plans
from galley_mlir.cache import BoundedCache
from tests.programs import Language, check, random_case
from tests.programs.conditioning import BadlyConditioned
from tests.reference.rounding import IS_EXTENDED

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

from tests.backends.chunked import CUT_EVERYTHING, chunked, small_cluster, with_chunked_inputs  # noqa: E402

PROGRAMS = int(os.environ.get("GALLEY_MLIR_PROGRAMS", "120")) // 10
STAR_JOIN = "X[i,j] = sum[s,p](L[i,s,p] * (S[s,j] + P[p,j]))"
SELF_JOIN = "X[i,m,j] = sum[s,t,p](L[i,s,p] * L[m,t,p] * (S[s,j] + S[t,j] + P[p,j]))"
rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def client():
    with small_cluster(2, processes=True) as client:
        yield client


@pytest.fixture(autouse=True)
def small_queries_are_cut_too(client):
    with dask.config.set(CUT_EVERYTHING):
        yield


def matrix(rows, columns, density=0.05, seed=0):
    return scipy.sparse.random_array((rows, columns), density=density, rng=seed, format="csr")


def assert_same_as_here(program, tensors, **held):
    expected = gm.run(program, tensors)
    result = gm.run(program, tensors | held, backend="dask")
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result.to_numpy(), expected.to_numpy(), rtol=1e-10)


@pytest.mark.parametrize(
    "program",
    [
        "t = sum[i,j,k](A[i,j] * A[j,k] * A[i,k] * (i < j) * (j < k))",
        "C[i,k] = A[i,j] * A[j,k]",
        "m[j] = argmax[i](A[i,j] * (i % 7))",
        "C[i,j] = exp(A[i,j]) / sum[k](exp(A[k,j]))",
    ],
)
def test_graph_programs(program):
    edges = matrix(200, 200)
    assert_same_as_here(program, {"A": ((edges + edges.T) > 0).astype(np.int64)})


def test_the_parts_of_a_long_join_keep_the_loop_order_of_the_whole(client):
    program = "t = U[a,b] * U[a,c] * U[a,d] * U[b,c] * U[b,d] * U[c,d]"
    tensors = {"U": gm.tensor(scipy.sparse.triu(matrix(300, 300, 0.6), 1, "csr"))}
    whole = re.search(r"loops +(.*)", str(gm.explain(program, tensors)))[1]
    cut = gm.compile(program, tensors, backend="dask").physical_plan
    assert f"along {whole[0]})" in cut and f"each with loops {whole}" in cut
    client.run(_forget_plans)
    assert_same_as_here(program, tensors)
    assert set().union(*client.run(_orders_of_joins).values()) == {whole}


def _forget_plans():
    physical_plans._SCHEDULED = BoundedCache(4096)


def _orders_of_joins():
    plans = (query for query, _ in physical_plans._SCHEDULED.values())
    return {", ".join(i.name for i in query.loops) for query in plans if len(query.loops) == 4}


def test_subgraph_counts_on_yeast_are_the_published_ones(data_dir):
    def read(path):
        rows = [line.split() for line in path.read_text().splitlines()]
        edges = [(int(row[1]), int(row[2])) for row in rows if row[0] == "e"]
        return [int(row[2]) for row in rows if row[0] == "v"], edges

    folder = data_dir / "subgraph" / "yeast"
    labels, edges = read(folder / "yeast.graph")
    n, ends = len(labels), np.transpose(edges)
    tensors = {
        "E": gm.from_coords(np.hstack([ends, ends[::-1]]), 1, (n, n)),
        "L": gm.from_coords([labels, range(n)], 1, (max(labels) + 1, n)),
    }
    published = csv.DictReader((folder / "counts.csv").read_text().splitlines())
    for row in [row for row in published if row["in_paper"] == "1"][:70:69]:
        labels, edges = read(folder / "queries" / row["query"])
        factors = [f"L[{label},v{v}]" for v, label in enumerate(labels)]
        factors += [f"E[v{u},v{v}]" for u, v in edges]
        count = gm.run(f"t = {' * '.join(factors)}", tensors, backend="dask")
        assert count.item() == int(row["homomorphisms"])


def test_a_large_result_stays_on_the_workers(client):
    tensors = {"A": matrix(1000, 1000, 0.01)}
    assert (
        "parts (" in gm.compile("C[i,k] = A[i,j] * A[j,k]", tensors, backend="dask").physical_plan
    )
    with dask.config.set({"galley-mlir.fetch-below": 0}):
        result = gm.run("C[i,k] = A[i,j] * A[j,k]", tensors, backend="dask")
    held = result.to_dask()
    holders = client.who_has(distributed.futures_of(held))
    assert len(holders) == 4 and all(holders.values())
    expected = tensors["A"] @ tensors["A"]
    assert result.nnz == expected.nnz and not result._storage._derived
    assert gm.run("t = sum[i,k](C[i,k])", {"C": result}, backend="dask").item() == pytest.approx(
        expected.sum()
    )
    assert not result._storage._derived
    assert abs(gm.tensor(held.compute()).to_scipy() - expected).max() < 1e-12
    assert abs(result.to_scipy() - expected).max() < 1e-12


@pytest.mark.parametrize(
    ("join", "model"),
    [
        (STAR_JOIN, "y[i] = sum[j](X[i,j] * theta[j])"),
        (STAR_JOIN, "C[j,k] = sum[i](X[i,j] * X[i,k])"),
        (STAR_JOIN, "y[i] = sigmoid(sum[h](relu(sum[j](X[i,j] * W[j,h]))))"),
        (SELF_JOIN, "y[i,m] = sigmoid(sum[j](X[i,m,j] * theta[j]))"),
    ],
    ids=["linear", "covariance", "network", "logistic over a self-join"],
)
def test_models_over_joins(join, model):
    keys = [np.arange(500), rng.integers(10, size=500), rng.integers(40, size=500)]
    L = np.zeros((500, 10, 40))
    L[tuple(keys)] = 1
    tensors = {"L": L, "S": matrix(10, 12, 0.3), "P": matrix(40, 12, 0.3)}
    tensors |= {"theta": rng.random(12), "W": rng.normal(size=(12, 5))}
    held = chunked(L, (200, -1, -1), scipy.sparse.coo_array)
    tensors["L"] = scipy.sparse.coo_array(L)
    assert_same_as_here(f"{join}\n{model}", tensors, L=held)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_dask_arrays_are_cut_again_where_they_do_not_fit(kind):
    A = matrix(60, 60, 0.3).toarray()
    program, held = "C[i,k] = A[i,j] * A[k,j]", gm.tensor(chunked(A, (25, 40), kind))
    with dask.config.set({"galley-mlir.part-memory": "20kB"}):
        plan = gm.compile(program, {"A": held}, backend="dask").physical_plan
        assert plan.count(" along ") >= 2
        assert_same_as_here(program, {"A": A}, A=held)
    assert not held._storage._derived, "the input was fetched"


def test_a_tensor_keeps_the_chunks_of_a_persisted_array(client):
    x = gm.tensor(da.arange(6.0, chunks=2).persist())
    client.submit(int, pure=False).result()  # the scheduler has heard of any release by now
    assert float(gm.run("t = sum[i](x[i])", {"x": x}, backend="dask")) == 15


def test_numpy_style_code():
    @gm.jit(backend="dask")
    def loss(X, u, v):
        return ((X[1::2] - u[:, None] * v[None, :]) ** 2).sum()

    X, u, v = matrix(40, 30).toarray(), rng.random(20), rng.random(30)
    result = loss(chunked(X, (15, 30), scipy.sparse.csr_array), u, v)
    assert result.item() == pytest.approx(loss.__wrapped__(X, u, v))


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_random_programs(seed, monkeypatch):
    source = random.Random(seed)
    if seed % 2:
        monkeypatch.setattr("galley_mlir.backends.dask.costs.LEAST_COST_A_BYTE", 0)
    case = with_chunked_inputs(random_case(source, Language(options=False)), source)
    check(case.with_options(backend="dask"))


def test_user_operators_reach_the_workers():
    laws = {"identity": 0, "commutative": True, "associative": True}
    for function in (lambda a, b: a + b - a * b, lambda a, b: a + b + a * b):
        gm.define_operator("combined", function, **laws)
        assert_same_as_here("t = combined[i,j](A[i,j] / 50)", {"A": matrix(50, 50)})


def test_explain_shows_the_cut_and_what_it_took():
    tensors = {"A": scipy.sparse.eye_array(50)}
    report = gm.explain("C[i,k] = A[i,j] * A[j,k]", tensors, analyze=True, backend="dask")
    assert "4 parts" in str(report)
    assert report.to_dict()["steps"][-1]["actual"]["entries"] == 50


def test_a_held_result_moves_to_another_client_until_its_own_is_closed(client):
    with (
        dask.config.set({"galley-mlir.fetch-below": 0}),
        distributed.Client(client.scheduler.address, set_as_default=False) as other,
    ):
        with other.as_current():
            y, z = (gm.run("y[i] = 2 * x[i]", {"x": np.ones(9)}, backend="dask") for _ in range(2))
        assert gm.run("t = sum[i](y[i])", {"y": y}, backend="dask").item() == 18
    with pytest.raises(gm.BackendError, match="closed"):
        z.to_numpy()


@pytest.mark.parametrize("name", ["bandwidth", "task-overhead", "parts-a-thread", "fetch-below"])
@pytest.mark.parametrize("value", ["lots", -1, None])
def test_a_bad_setting_is_named(name, value):
    with (
        dask.config.set({f"galley-mlir.{name}": value}),
        pytest.raises(gm.BackendError, match=name),
    ):
        gm.run("t = sum[i](x[i])", {"x": np.ones(3)}, backend="dask")


def test_an_error_on_a_worker_reaches_the_caller():
    tensors = {"u": rng.random(3000)}
    with pytest.raises(gm.MemoryLimitError, match="The tensor C needs") as caught:
        gm.run("C[i,j] = sin(u[i] * u[j])", tensors, backend="dask", memory_limit="1MB")
    (started,) = (x.locals["started"] for x in caught.traceback if x.name == "_result")
    assert all(future.cancelled() for future in distributed.futures_of(started))
    with pytest.raises(gm.TensorError, match="declares"):
        gm.run("t = sum[i](u[i])", {"u": chunked(tensors["u"], 1000, np.diff)}, backend="dask")


def test_a_part_too_large_for_its_worker_raises_and_the_worker_lives(client):
    workers = client.nthreads().keys()
    with (
        dask.config.set({"galley-mlir.part-memory": "1TB"}),
        pytest.raises(gm.MemoryLimitError, match="worker's memory_limit"),
    ):
        gm.run("C[i,j] = sin(u[i] * u[j])", {"u": rng.random(30_000)}, backend="dask")
    assert client.nthreads().keys() == workers


def test_what_cannot_fit_is_refused_before_any_work(client, monkeypatch):
    monkeypatch.setattr(client, "persist", lambda tasks: pytest.fail("work was started"))
    program = "s = sum[i](x[i]); C[i,k] = sum[j](sin(s * A[i,j] * A[j,k]))"
    with (
        dask.config.set({"galley-mlir.part-memory": 100}),
        pytest.raises(gm.MemoryLimitError, match="more memory"),
    ):
        gm.run(program, {"x": np.ones(2), "A": np.ones((400, 400))}, backend="dask")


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
        "import dask, galley_mlir as gm, numpy as np\n"
        "dask.config.set({'galley-mlir.fetch-below': 0})\n"
        "y = gm.run('y[i] = 2 * x[i]', {'x': np.arange(5)}, backend='dask')\n"
        "print(y.to_dask().sum().compute())"
    )
    assert run_script(script) == "20\n"


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_badly_conditioned_programs(seed):
    case = BadlyConditioned(seed, {"expand": seed, "backend": "dask"})
    assert not IS_EXTENDED or case.fault() is None, repr(case)


def test_a_held_column_far_from_zero_is_redone_on_the_workers():
    times, w = 1.7e9 + rng.standard_normal((20_000, 1)), rng.random(20_000)
    X = scipy.sparse.hstack([times, matrix(20_000, 10_000, 1e-4)], format="csr")
    tensors = {"X": gm.tensor(X).to_dask(), "m": X.mean(axis=0), "w": w}
    text = "v[j] = sum[i](w[i] * (X[i,j] - m[j]) ** 2)"
    found = gm.run(text, tensors, backend="dask").to_numpy()[0]
    assert found == pytest.approx(w @ (times[:, 0] - tensors["m"][0]) ** 2, rel=1e-11)
    assert "1 entry redone" in str(gm.explain(text, tensors, analyze=True, backend="dask"))


def test_a_long_float32_sum():
    x = da.full((2_000_000, 3), np.float32(0.1), chunks=(50_000, 3))
    found = gm.run("y[j] = sum[i](x[i,j])", {"x": x}, backend="dask")
    np.testing.assert_allclose(found.to_numpy(), 2e6 * float(np.float32(0.1)), rtol=2e-6)
