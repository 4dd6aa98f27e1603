"""A back end that follows CONTRIBUTING.md works with no change to the driver or to `explain`."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends import options
from galley_mlir.backends.by_query import QueryBackend, run_queries
from galley_mlir.backends.description import Record
from galley_mlir.ir.queries.redo import if_nothing_cancels
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.ingest import as_storage
from tests.frontend.interpret import _over


class DenseBackend(QueryBackend):
    """Evaluates each logical query on dense arrays."""

    kind = "dense"

    def check(self, program):
        if len(program.statements) > 5:
            raise gm.BackendError("backend='dense' takes at most five statements; use 'mlir'")

    def run(self, plan, tensors, context):
        def run_one(query):
            arrays = {name: to_numpy(x, True) for name, x in tensors.items()}
            values = np.array(_over(query.indices, query.expr, arrays), query.dtype)
            tensors[query.name] = as_storage(values)
            return tensors[query.name].nnz

        steps = run_queries(plan, context, run_one, lambda: tensors, tensors.__setitem__)
        for _, finished in steps:
            for name in set(finished).difference(plan.outputs):
                tensors.pop(name, None)

    def translate(self, plan, tensors, context):
        return [Record(query, note="on dense arrays") for query in if_nothing_cancels(plan.queries)]


@pytest.fixture(autouse=True)
def dense_backend(monkeypatch):
    package = SimpleNamespace(BACKEND=DenseBackend())
    monkeypatch.setitem(sys.modules, "galley_mlir.backends.dense", package)
    monkeypatch.setitem(options._CHOICES, "backend", (*options.BACKENDS, "dense"))


A, x = sp.random_array((300, 300), density=0.1, format="csr", rng=0), np.arange(300.0)
TWO_STAGES = "t[i] = sum[j](A[i,j] * x[j])\ny = t[3] * sum[i](t[i])"


def test_it_runs_text_in_stages_and_lazy_arrays():
    result = gm.run(TWO_STAGES, {"A": A, "x": x}, backend="dense")
    np.testing.assert_allclose(result.item(), (A @ x)[3] * (A @ x).sum())
    product = gm.compute((gm.lazy(A) @ x).reshape(20, 15).sum(0), backend="dense")
    np.testing.assert_allclose(product, (A @ x).reshape(20, 15).sum(0))


def test_it_is_explained_dumped_and_compiled(tmp_path):
    text, tensors = "y[i] = sum[j](A[i,j] * x[j])", {"A": A, "x": x}
    plan = gm.explain(text, tensors, analyze=True, backend="dense", dump_dir=tmp_path)
    (step,) = plan.to_dict()["steps"]
    assert (step["kind"], step["note"]) == ("dense", "on dense arrays")
    assert step["actual"]["entries"] == 300 and "on dense arrays" in str(plan) + plan.to_html()
    program = gm.compile(text, tensors, backend="dense")
    assert program.physical_plan + "\n" == (tmp_path / "physical_plan.txt").read_text()
    np.testing.assert_allclose(program(x=2 * x), 2 * (A @ x))


def test_it_refuses_before_any_work():
    with pytest.raises(gm.BackendError, match="five statements"):
        gm.run("a = x + 1\n" + "a = a * x\n" * 6, {"x": np.float64(2)}, backend="dense")
