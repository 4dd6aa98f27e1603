"""What the driver does with a loop: what it hoists, keeps, frees and reports."""

import gc
import json
import pickle
import signal
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.backends.mlir import MlirBackend
from galley_mlir.driver.layered import LayeredStorage
from galley_mlir.runtime import progress
from galley_mlir.runtime.counters import COUNTERS

rng = np.random.default_rng(0)
N = 3000
A = scipy.sparse.random_array((N, N), density=20 / N, rng=0, format="csr")

RANK = """
d[i] = sum[j](A[i,j])
for t in range(n):
    r[j] = 0.15 + 0.85 * sum[i](A[i,j] * r[i] / max(d[i], 1))
"""
RIDGE = """
M[i,j] = sum[k](X[k,i] * X[k,j]) + (i == j)
for t in range(20):
    x[i] = x[i] - 1e-5 * (sum[j](M[i,j] * x[j]) - b[i])
"""


def ranks(passes, r):
    for _ in range(passes):
        r = 0.15 + 0.85 * (A.T @ (r / np.maximum(A.sum(axis=1), 1)))
    return r


def steps_of(text, tensors, **options):
    return gm.explain(text, tensors, **options).to_dict()["steps"]


def in_each_pass(steps):
    return [x for x in steps if x["depth"] and not x["hoisted"]]


@pytest.mark.parametrize("backend", ["mlir", "duckdb"])
def test_a_loop_gives_what_numpy_does(backend):
    pytest.importorskip("duckdb")
    found = gm.run(RANK, {"A": A, "r": np.ones(N), "n": 6}, backend=backend)
    np.testing.assert_allclose(found.to_numpy(), ranks(6, np.ones(N)))


def test_what_does_not_change_runs_once():
    steps = steps_of(RANK, {"A": A, "r": np.ones(N), "n": 7}, analyze=True)
    (loop,) = (x for x in steps if x["kind"] == "loop")
    assert loop["actual"]["passes"] == 7
    assert {x["actual"]["passes"] for x in steps if x["hoisted"]} == {1}
    (product,) = (x for x in in_each_pass(steps) if "A" in x["reads"])
    assert product["actual"]["passes"] == 7
    assert "/" not in product["formula"]


def test_a_costly_part_of_a_product_is_kept():
    text = "for t in range(30):\n    x[i] = sum[j](log1p(A[i,j]) * x[j]) / 8"
    tensors, x = {"A": A, "x": np.ones(N)}, np.ones(N)
    assert [x["hoisted"] for x in steps_of(text, tensors) if "log1p" in x["formula"]] == [True]
    for _ in range(30):
        x = A.log1p() @ x / 8
    np.testing.assert_allclose(gm.run(text, tensors).to_numpy(), x)


@pytest.mark.parametrize(("shape", "is_formed"), [((3000, 40), True), ((40, 3000), False)])
def test_a_definition_is_formed_only_if_that_pays_over_all_passes(shape, is_formed):
    X, b, x = rng.random(shape), rng.random(shape[1]), np.zeros(shape[1])
    tensors = {"X": X, "b": b, "x": x}
    assert any("X" in step["reads"] for step in in_each_pass(steps_of(RIDGE, tensors))) != is_formed
    for _ in range(20):
        x = x - 1e-5 * (X.T @ (X @ x) + x - b)
    np.testing.assert_allclose(gm.run(RIDGE, tensors).to_numpy(), x)


def test_an_invariant_that_does_not_fit_is_not_kept():
    text = "K[i,j] = exp(-abs(u[i] - u[j]))\nfor t in range(8):\n    x[i] = sum[j](K[i,j] * x[j])"
    u, x = rng.random(600), np.ones(600)
    expected = np.linalg.matrix_power(np.exp(-abs(u[:, None] - u)), 8) @ x
    for limit, is_kept in [(None, True), ("1MB", False)]:
        steps = steps_of(text, {"u": u, "x": x}, memory_limit=limit)
        assert any(step["hoisted"] and len(step["shape"]) == 2 for step in steps) == is_kept
        found = gm.run(text, {"u": u, "x": x}, memory_limit=limit)
        np.testing.assert_allclose(found.to_numpy(), expected)


def test_an_invariant_raises_its_error_only_in_a_pass():
    text = "for t in range(n):\n    x[i] = x[i] + v[p[i]]"
    tensors = {"x": np.ones(3), "v": np.ones(3), "p": np.array([0, 1, 2])}
    for _ in range(2):
        assert gm.run(text, tensors | {"n": 9}).to_numpy().tolist() == [10, 10, 10]
    tensors["p"] = np.array([0, 1, 3])
    assert gm.compile(text, tensors | {"n": 0})().to_numpy().tolist() == [1, 1, 1]
    with pytest.raises(IndexError):
        gm.run(text, tensors | {"n": 1})


def test_a_later_call_hoists_from_its_own_inputs():
    scaled = A.copy()
    for scale in (1, 1, 1, 2, 3):
        scaled.data[:] = scale * A.data
        r = np.ones(N)
        for _ in range(12):
            r = 0.15 + 0.85 * (scaled.T @ (r / np.maximum(scaled.sum(axis=1), 1)))
        found = gm.run(RANK, {"A": scaled, "r": np.ones(N), "n": 12})
        np.testing.assert_allclose(found.to_numpy(), r)


def test_an_inner_loop_hoists_anew_only_what_the_outer_one_changes():
    text = """
    for s in range(4):
        for t in range(5):
            x[i] = x[i] / 2 + sum[j](A[i,j])
        for u in range(5):
            y[i] = y[i] / 2 + sum[j](A[i,j] * x[j])
    """
    x, y = np.ones(N), np.ones(N)
    tensors = {"A": A, "x": x, "y": y}
    for _ in range(4):
        for _ in range(5):
            x = x / 2 + A.sum(axis=1)
        for _ in range(5):
            y = y / 2 + A @ x
    np.testing.assert_allclose(gm.run(text, tensors).to_numpy(), y)
    steps = steps_of(text, tensors, analyze=True)
    assert [x["actual"]["passes"] for x in steps if "A" in x["reads"]] == [1, 4]


def test_results_share_nothing_with_the_callers_arrays():
    text = "for t in range(n):\n    B[i,j] = B[i,j] * 2\n    x[i] = x[i] + 1\n    y[i] = v[i]"
    for passes in (0, 5):
        given = {"B": A.copy(), "x": np.ones(N), "y": np.ones(N), "v": np.ones(N)}
        found = gm.run(text, given | {"n": passes}, outputs=["B", "x", "y"])
        assert (given["x"] == 1).all() and (given["B"] != A).nnz == 0
        for array in (given["B"].indices, given["B"].data, given["x"], given["y"], given["v"]):
            array[:] = 0
        assert (found["B"].to_scipy() != A * 2**passes).nnz == 0
        assert (found["x"].to_numpy() == 1 + passes).all() and (found["y"].to_numpy() == 1).all()


def test_a_raw_input_is_not_remembered():
    raw = A.copy()
    gm.run(RANK, {"A": raw, "r": np.ones(N), "n": 20})
    values = weakref.ref(raw.data if raw.data.base is None else raw.data.base)
    del raw
    gc.collect()
    assert values() is None


def test_dense_state_is_planned_once_however_it_starts():
    text = "for t in range(n):\n    z[i] = z[i] / 3 + sum[j](A[i,j] * (z[j] + 1)) / 64"
    gm.run(text, {"A": A, "z": np.zeros(N), "n": 1})
    before = COUNTERS.logical_plans, COUNTERS.physical_plans
    gm.run(text, {"A": A, "z": np.zeros(N), "n": 9})
    assert (COUNTERS.logical_plans, COUNTERS.physical_plans) == before
    (product,) = (
        x for x in steps_of(text, {"A": A, "z": np.zeros(N), "n": 9}) if "A" in x["reads"]
    )
    assert product["format"] == "dense"


def test_a_dense_vector_stays_dense_though_few_rows_have_entries():
    B = scipy.sparse.block_diag([A[:200, :200], scipy.sparse.csr_array((20000, 20000))], "csr")
    text, x = "for t in range(9):\n    x[i] = 0.5 + sum[j](B[i,j] * x[j])", np.ones(20200)
    found = gm.run(text, {"B": B, "x": x})
    for _ in range(9):
        x = 0.5 + B @ x
    assert found.format.is_dense
    np.testing.assert_allclose(found.to_numpy(), x)


def test_state_may_change_its_format_and_fill():
    text = "for t in range(5):\n    B[i,j] = where(t == 2, B[i,j] + 1, B[i,j] * C[i,j] + C[i,j])"
    B, C = (scipy.sparse.random_array((40, 40), density=0.1, rng=k, format="csr") for k in (1, 2))
    expected = B.toarray()
    for t in range(5):
        expected = expected + 1 if t == 2 else (expected + 1) * C.toarray()
    np.testing.assert_allclose(gm.run(text, {"B": B, "C": C}).to_numpy(), expected)


def test_a_result_over_a_background_is_read_and_carried():
    B, m = A[:1200, :1200], np.zeros(1200)
    m[:3] = np.nan
    Z = gm.run("Z[i,j] = B[i,j] - m[j]", {"B": B, "m": m})
    assert isinstance(Z._storage, LayeredStorage)
    text = "for t in range(4):\n    x[i] = sum[j](fmax(Z[i,j], 0) * x[j]) / 20"
    x, dense = np.ones(1200), B.toarray() - m
    for _ in range(4):
        x = np.fmax(dense, 0) @ x / 20
    np.testing.assert_allclose(gm.run(text, {"Z": Z, "x": np.ones(1200)}).to_numpy(), x)
    doubled = gm.run("for t in range(2):\n    Z[i,j] = 2 * abs(Z[i,j])", {"Z": Z})
    np.testing.assert_allclose(doubled.to_numpy(), 4 * abs(dense))


def test_totals_that_two_stages_read_are_computed_once():
    text = "H[i,k] = sum[j](A[i,j] * X[j,k])\ns[i] = max[k](H[i,k])\nfor t in range(2):\n"
    text += "    s[i] = s[i] + min[k](H[i,k] * s[i])"
    steps = steps_of(text, {"A": A, "X": rng.random((N, 4))})
    assert sum("A" in x["reads"] for x in steps) == 1


@pytest.mark.parametrize("options", [{}, {"memory_limit": "4MB"}, {"backend": "duckdb"}])
def test_memory_does_not_grow_with_the_passes(options):
    def peak(passes):
        tracemalloc.start()
        gm.run(RANK, {"A": A, "r": np.ones(N), "n": passes}, **options)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    few = 2 if "backend" in options else 20
    gm.run(RANK, {"A": A, "r": np.ones(N), "n": few}, **options)
    assert peak(5 * few) < peak(few) + 8 * N * 8


def test_state_counts_against_the_memory_limit():
    text = "for t in range(5):\n    X[i,j] = X[j,i] + 1"
    with pytest.raises(gm.MemoryLimitError):
        gm.run(text, {"X": np.ones((300, 300))}, memory_limit="1MB")
    assert gm.run(text, {"X": np.ones((300, 300))}, memory_limit="3MB").to_numpy().min() == 6


def test_a_body_is_sliced_to_fit_the_limit():
    text = """
    for t in range(4):
        P[i,k] = sum[j](U[i,j] * U[k,j] * w[j])
        w[j] = sum[i](U[i,j] * max[k](P[i,k]) / sum[k](P[i,k]))
    """
    U, w = rng.random((1000, 8)), np.ones(8)
    found = gm.run(text, {"U": U, "w": w}, memory_limit="2MB")
    for _ in range(4):
        P = U * w @ U.T
        w = U.T @ (P.max(axis=1) / P.sum(axis=1))
    np.testing.assert_allclose(found.to_numpy(), w)


def test_the_bar_counts_passes(monkeypatch):
    shown = []
    monkeypatch.setattr(progress.PassBar, "show", lambda self, passes: shown.append(passes))
    gm.run(RANK, {"A": A, "r": np.ones(N), "n": 30}, progress=True)
    assert shown == sorted(shown) and shown[-1] == 30


def test_ctrl_c_ends_a_loop_that_would_not():
    text = "while x > 0:\n    x = x + 1"
    gm.run(text, {"x": 2**63 - 50})
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        gm.run(text, {"x": 1})
    timer.join()


def test_a_back_end_may_hand_a_pass_back_at_any_step(monkeypatch):
    def first_steps(round, tensors, context, most):
        test, run = round.steps[:2]
        if not test.holds(tensors[test.name]):
            return 0, 0
        scope = {name: tensors[name] for name in run.inputs}
        for name in run.frees:
            del tensors[name]
        MlirBackend.run(run.prepared, scope, context)
        tensors.update({name: scope[name] for name in run.outputs})
        resumed.append(most)
        return 0, 2

    resumed = []
    monkeypatch.setattr(MlirBackend, "repeat", staticmethod(first_steps))
    text = "while x < 1000:\n    x = x * 2\n    if x > 300: break\n    x = x + 1"
    assert gm.run(text, {"x": 1.0}).to_numpy() == 510 and resumed


def test_a_dump_has_each_kernel_once(tmp_path):
    names = []
    for passes in (3, 40):
        gm.run(RANK, {"A": A, "r": np.ones(N), "n": passes}, dump_dir=tmp_path)
        names.append(sorted(path.name for path in tmp_path.iterdir()))
        assert (tmp_path / "logical_plan.txt").read_text().count("sum[i](A[i,j]") == 1
    assert names[0] == names[1]


def test_compile_builds_the_kernels_of_a_pass(new_kernels):
    text = "for t in range(9):\n    x[i] = tanh(sum[j](A[i,j] * x[j]) - sum[j](A[j,i]))"
    program = gm.compile(text, {"A": gm.tensor(A), "x": np.ones(N)})
    before, _, body = program.logical_plan.partition(":\n")
    assert (
        "sum[" in before
        and body.count("sum[") == 1
        and "    next " in body
        and "linalg.generic" in program.mlir
    )
    built = new_kernels()
    program()
    assert not built


@pytest.mark.parametrize("backend", ["mlir", "duckdb"])
@pytest.mark.parametrize("analyze", [False, True])
def test_explain_shows_a_loop_in_every_form(backend, analyze):
    text = RANK + "    if max[i](r[i]) > 99: break\ny[i] = r[p[i]]"
    tensors = {"A": A, "r": np.ones(N), "n": 3, "p": np.arange(5)}
    shown = gm.explain(text, tensors, analyze=analyze, backend=backend)
    kinds = [x["kind"] for x in json.loads(shown.to_json())["steps"]]
    assert kinds.index("loop") < kinds.index("break") < kinds.index("next")
    assert "runs once" in str(shown) and ("3 made" in str(shown)) == analyze
    assert "loop while" in shown.to_html()
    assert max(map(len, str(shown).splitlines())) <= 80
    assert pickle.loads(pickle.dumps(shown)).to_dict() == shown.to_dict()
