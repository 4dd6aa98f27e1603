"""Queries that share their outermost loop run as one kernel, and give what NumPy gives."""

import re
import subprocess
import sys
from random import Random

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.launch import costs as launch_costs
from galley_mlir.runtime.tapes.player import player
from tests.programs.strain import SkewedEstimator

ROWS, COLUMNS = 20_011, 12


def inputs(dtype=np.float64):
    rng = np.random.default_rng(0)
    Z = rng.integers(-4, 9, (ROWS, COLUMNS)).astype(dtype)
    A = Z * (rng.random(Z.shape) < 0.2)
    A[5], A[6] = -3, 0  # a row with no unstored entry, and an empty one
    vectors = {name: rng.integers(-9, 9, ROWS).astype(dtype) for name in "xprq"}
    return {"A": A, "Z": Z, "w": rng.integers(1, 5, COLUMNS).astype(dtype), **vectors}


def given(text, dense, **scalars):
    tensors = {name: x for name, x in dense.items() if re.search(rf"\b{name}\[", text)}
    return tensors | scalars | ({"A": sp.csr_array(dense["A"])} if "A" in tensors else {})


def kernels(text, tensors, outputs, **options):
    program = gm.compile(text, tensors, outputs=list(outputs), **options)
    return len(re.findall(r"^module", program.mlir, re.MULTILINE))


def check(text, tensors, expected, **options):
    results = gm.run(text, tensors, outputs=list(expected), **options)
    for name, value in expected.items():
        np.testing.assert_allclose(np.asarray(results[name]), value, 1e-11, 1e-11, err_msg=name)
    return results


def softmax(Z):
    E = np.exp(Z - Z.max(axis=1, keepdims=True))
    return E / E.sum(axis=1, keepdims=True)


PROGRAMS = {
    "s[i] = sum[j](A[i,j])\nm[i] = max[j](A[i,j])": lambda A, **_: {
        "s": A.sum(axis=1),
        "m": A.max(axis=1),
    },
    "m[i] = min[j](A[i,j])": lambda A, **_: {"m": A.min(axis=1)},
    "s[j] = sum[i](A[i,j])\nt[j] = sum[i](A[i,j] * A[i,j])": lambda A, **_: {
        "s": A.sum(axis=0),
        "t": (A * A).sum(axis=0),
    },
    "y[i] = sum[j](A[i,j] * w[j]) + 2\nd = sum[i](abs(y[i] - r[i]))": lambda A, w, r, **_: {
        "y": A @ w + 2,
        "d": abs(A @ w + 2 - r).sum(),
    },
    "m[i] = max[j](Z[i,j])\nE[i,j] = exp(Z[i,j] - m[i])\nP[i,j] = E[i,j] / sum[k](E[i,k])": (
        lambda Z, **_: {"P": softmax(Z)}
    ),
}
STEP = "y[i] = x[i] + a * p[i]\ns[i] = r[i] - a * q[i]\nd = sum[i](s[i] * s[i])"


def step(a, x, p, r, q, **_):
    return {"y": x + a * p, "s": r - a * q, "d": ((r - a * q) ** 2).sum()}


@pytest.mark.parametrize("text", PROGRAMS)
def test_queries_over_the_same_rows_make_one_kernel(text):
    dense = inputs()
    expected = PROGRAMS[text](**dense)
    assert kernels(text, given(text, dense), expected) == 1
    check(text, given(text, dense), expected)


@pytest.mark.parametrize("text", PROGRAMS)
def test_threads_share_a_fused_kernel_and_keep_its_bits(text, monkeypatch):
    monkeypatch.setattr(launch_costs, "THREAD", 100.0)
    monkeypatch.setattr(launch_costs, "LEAST_SLICE", 100.0)
    dense = {name: x / 7 for name, x in inputs().items()}
    expected, options = PROGRAMS[text](**dense), {"threads": 3, "estimator": SkewedEstimator(1)}
    first, second = (check(text, given(text, dense), expected, **options) for _ in range(2))
    for name in expected:
        np.testing.assert_array_equal(np.asarray(first[name]), np.asarray(second[name]))


def test_a_tape_cuts_shared_slices_by_each_call_s_matrix(monkeypatch):
    monkeypatch.setattr(launch_costs, "THREAD", 100.0)
    monkeypatch.setattr(launch_costs, "LEAST_SLICE", 100.0)
    player(wait=True)
    text, options = list(PROGRAMS)[3], {"threads": 3, "estimator": SkewedEstimator(1)}
    dense = {name: x / 7 for name, x in inputs().items()}
    skewed = dense | {"A": dense["A"][np.argsort((dense["A"] != 0).sum(axis=1))]}

    def total(dense):
        return float(check(text, given(text, dense), PROGRAMS[text](**dense), **options)["d"])

    by_python, played = [total(dense), total(skewed)], COUNTERS.tapes_played
    assert all([total(dense), total(skewed)] == by_python for _ in range(6))
    assert COUNTERS.tapes_played > played


def test_a_nan_reaches_every_result_of_its_row():
    text, dense = next(iter(PROGRAMS)), inputs()
    dense["A"][9, 3] = np.nan
    check(text, given(text, dense), PROGRAMS[text](**dense))


def test_a_new_scalar_needs_no_plan_and_a_tape_keeps_the_bits():
    player(wait=True)
    dense = {name: x / 7 for name, x in inputs().items()}
    assert kernels(STEP, given(STEP, dense, a=0.3), "ysd") == 1
    first = check(STEP, given(STEP, dense, a=0.3), step(0.3, **dense))
    planned, played = COUNTERS.physical_plans, COUNTERS.tapes_played
    for a in [*np.linspace(-2, 2, 12).tolist(), 0.3]:
        last = check(STEP, given(STEP, dense, a=a), step(a, **dense))
    assert COUNTERS.physical_plans == planned
    assert COUNTERS.tapes_played > played
    assert float(last["d"]) == float(first["d"])
    for a in (0.0, np.inf):
        with np.errstate(invalid="ignore"):
            check(STEP, given(STEP, dense, a=a), step(a, **dense))


@pytest.mark.parametrize(
    ("reader", "reference"),
    [
        ("z[i] = y[i] / sum[k](y[k])", lambda y, S: y / y.sum()),
        ("z[i] = sum[k](S[i,k] * y[k])", lambda y, S: S @ y),
    ],
)
def test_a_reader_of_other_rows_waits_for_the_whole_result(reader, reference):
    dense = inputs()
    S = sp.eye_array(ROWS, k=7000, format="csr") + sp.eye_array(ROWS, k=-1, format="csr")
    text, y = f"y[i] = sum[j](A[i,j] * w[j])\n{reader}", dense["A"] @ dense["w"]
    tensors = given(text, dense) | ({"S": S} if "S[" in text else {})
    check(text, tensors, {"y": y, "z": reference(y, S)})


def test_a_long_float32_sum_is_not_cut_into_blocks():
    x = np.full(3_000_000, 0.1, np.float32)
    result = gm.run("y[i] = x[i] * x[i]\nd = sum[i](y[i])", {"x": x}, outputs=["y", "d"])
    assert float(result["d"]) == pytest.approx(float(x[0] * x[0]) * len(x), rel=1e-6)


def test_upstream_alone_fuses_nothing():
    text, dense = next(iter(PROGRAMS)), inputs()
    assert kernels(text, given(text, dense), "sm", passes="stock") == 4
    check(text, given(text, dense), PROGRAMS[text](**dense), passes="stock")


def test_a_kernel_that_does_not_fit_gives_way_to_slices():
    dense = inputs()
    text = "E[i,j] = exp(Z[i,j])\ns[i] = sum[j](E[i,j])\nt[j] = sum[i](E[i,j] / s[i])"
    check(text, given(text, dense), {"t": softmax(dense["Z"]).sum(axis=0)}, memory_limit=40_000)


@pytest.mark.parametrize("analyze", [False, True])
def test_explain_tells_which_queries_share_a_kernel(analyze):
    text = next(iter(PROGRAMS))
    report = gm.explain(text, given(text, inputs()), outputs=["s", "m"], analyze=analyze)
    steps = report.to_dict()["steps"]
    assert [x["name"] for x in steps] == ["s", "m$1", "m$2", "m"]
    assert "in one kernel with s, m$2, m; sharing i, j with s" in steps[1]["note"]


def test_a_dumped_kernel_has_a_generic_for_each_member(tmp_path):
    text = next(iter(PROGRAMS))
    gm.run(text, given(text, inputs()), outputs=["s", "m"], dump_dir=str(tmp_path))
    (path,) = tmp_path.glob("*.mlir")
    assert path.read_text().count("linalg.generic") == 4
    command = [sys.executable, "-m", "galley_passes.opt", "--passes", "sparsification", path]
    assert "= linalg.generic" not in subprocess.check_output(command, text=True)


@pytest.mark.parametrize("seed", range(10))
def test_random_queries_over_rows(seed):
    """Each query reads inputs and earlier results, by rows or not. All values stay integers."""
    random = Random(seed)
    dense = inputs(random.choice((np.float64, np.int64)))
    known, lines = dict(dense), []
    for number in range(random.randint(3, 5)):
        u, v = (random.choice([x for x in known if known[x].shape == (ROWS,)][-3:]) for _ in "uv")
        M = random.choice([x for x in known if known[x].ndim == 2])
        a, b, C = known[u], known[v], known[M]
        indices, formula, value = random.choice(
            [
                ("[i]", f"{u}[i] - 2 * {v}[i]", a - 2 * b),
                ("[i]", f"where({u}[i] < {v}[i], {u}[i], 1)", np.where(a < b, a, 1)),
                ("[i]", f"sum[j]({M}[i,j] * w[j])", C @ dense["w"]),
                ("[i]", f"max[j]({M}[i,j])", C.max(axis=1)),
                ("[j]", f"sum[i]({M}[i,j] * {u}[i])", a @ C),
                ("[i,j]", f"Z[i,j] + {u}[i]", dense["Z"] + a[:, None]),
                ("", f"sum[i]({u}[i] * {v}[i])", a @ b),
                ("", f"min[i]({u}[i] + {v}[i])", (a + b).min()),
            ]
        )
        lines.append(f"t{number}{indices} = {formula}")
        known[f"t{number}"] = value
    text = "\n".join(lines)
    names = [x for x in known if x not in dense]
    outputs = [x for x in names if text.count(x) == 1 or random.random() < 0.3]
    check(text, given(text, dense), {name: known[name] for name in outputs})
