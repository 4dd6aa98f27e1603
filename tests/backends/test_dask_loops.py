"""Loops on Dask: the state stays on the workers, and nothing grows from pass to pass."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm

dask = pytest.importorskip("dask")
pytest.importorskip("distributed")

from galley_mlir.backends.dask import executor  # noqa: E402
from galley_mlir.driver.loops import passes  # noqa: E402
from galley_mlir.storage.held import is_held  # noqa: E402
from tests.backends.chunked import CUT_EVERYTHING, never_fetched, small_cluster  # noqa: E402

N = 400
A = scipy.sparse.random_array((N, N), density=0.05, rng=0, format="csr")
TEXT = """
d[i] = sum[j](A[i,j]) + 1
for t in range(n):
    x[i] = sum[j](A[i,j] * x[j]) / d[i] + 1
    if max[i](x[i]) > 1e9: break
"""


@pytest.fixture(scope="module")
def client():
    with small_cluster() as client, dask.config.set(CUT_EVERYTHING):
        yield client


def expected(count):
    x = np.ones(N)
    for _ in range(count):
        x = A @ x / (A.sum(axis=1) + 1) + 1
    return x


def test_only_the_conditions_come_back(client):
    with never_fetched(), dask.config.set({"galley-mlir.fetch-below": 0}):
        found = gm.run(TEXT, {"A": A, "x": np.ones(N), "n": 3}, backend="dask")
    assert is_held(found._storage)
    np.testing.assert_allclose(found.to_numpy(), expected(3))


def test_invariants_are_sent_once_and_tasks_do_not_pile_up(client, monkeypatch):
    sent, tasks, upload, run = [], [], executor.upload, executor.Execution.run

    def counting(self, inputs):
        tasks.append(len(client.cluster.scheduler.tasks))
        return run(self, inputs)

    monkeypatch.setattr(executor, "upload", lambda x: sent.append(x.storage.stored) or upload(x))
    monkeypatch.setattr(executor.Execution, "run", counting)
    monkeypatch.setattr(passes, "_LONGEST_LINEAGE", 2)
    found = gm.run(TEXT, {"A": A, "x": np.ones(N), "n": 10}, backend="dask")
    assert not is_held(found._storage)
    np.testing.assert_allclose(found.to_numpy(), expected(10))
    assert sum(sent) <= 2 * A.nnz
    assert min(tasks[-6:]) <= max(tasks[4:10])


def test_explain_shows_the_parts_of_a_pass(client):
    for analyze in (False, True):
        shown = gm.explain(TEXT, {"A": A, "x": np.ones(N), "n": 2}, analyze, backend="dask")
        assert any(x["depth"] and x["kind"] == "parts" for x in shown.to_dict()["steps"])


def test_a_state_with_a_fill_keeps_it_through_to_dask(client):
    pytest.importorskip("sparse")
    start = gm.from_coords([[1, 3], [0, 2]], [2.0, 4.0], (5, 4), fill_value=7.0)
    result = gm.run("for t in range(2): X[i,j] = X[i,j] * 2", {"X": start}, backend="dask")
    for tensor, factor in ((start, 1), (result, 4)):
        found = gm.tensor(tensor.to_dask().compute())
        np.testing.assert_array_equal(found.to_numpy(), factor * start.to_numpy())
