"""The MLIR back end's prepared plan is data that a call only looks up, and `explain` prints."""

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.api import read_program
from galley_mlir.backends.mlir.prepare import MOST_CASES
from galley_mlir.driver.optimize import optimize
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.memory import UNLIMITED
from galley_mlir.runtime.traits import traits_of

RAW = sp.random_array((3000, 3000), density=0.004, format="csr", rng=0)
A, x = gm.tensor(RAW), np.linspace(1, 2, 3000)
TWICE = "y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])"


def prepared(text, tensors):
    program, inputs = optimize(*read_program(text, tensors))
    return program.first_plan.prepared, inputs


def test_it_can_be_replayed_from_its_data_alone():
    gm.run(TWICE, {"A": A, "x": x})
    plan, buffers = prepared(TWICE, {"A": A, "x": x[::-1].copy()})
    for entry in plan.entries:
        query = entry.prepared
        case = query.cases[tuple(traits_of(buffers[name]) for name in query.operands)]
        assert case.conditions.facts_hold(buffers)
        operands = [buffers[name] for name in case.action.arguments]
        buffers[query.name] = case.action.launch.run(operands, UNLIMITED)
        for name in entry.frees:
            del buffers[name]
    assert buffers.keys() == {"A", "x", "y"}
    np.testing.assert_allclose(buffers["y"].values, RAW @ (RAW @ x[::-1]))


def test_explain_prints_its_buffers_and_conditions():
    for analyze in (False, True):
        first, second = gm.explain(TWICE, {"A": A, "x": x}, analyze).to_dict()["steps"]
        assert (first["frees"], second["frees"]) == ([], ["$1"])
        assert first["conditions"] == ["A csr, 32,768 to 65,535 entries, finite", "x dense"]


def test_explain_prints_the_facts_that_a_plan_relies_on():
    plan = gm.explain("y[i] = max[j](u[i] * v[j])", {"u": x, "v": x[:300]})
    assert any(text.startswith("u from 0 to ") for text in plan.to_dict()["conditions"])
    assert "holds while" in str(plan) and "u from 0 to " in plan.to_html()


def test_new_scalars_keep_the_cases_bounded_and_push_out_no_plan():
    text, tensors = "w[i] = x[i] - rate * x[i] * x[i]", {"x": gm.tensor(x), "rate": 0.5}
    gm.run(text, tensors)
    before = COUNTERS.planning_seconds
    for rate in np.linspace(0.01, 0.4, 4 * MOST_CASES).tolist():
        gm.run(text, tensors | {"rate": rate})
    assert COUNTERS.planning_seconds == before
    (entry,) = prepared(text, tensors)[0].entries
    assert len(entry.prepared.cases) <= MOST_CASES


def test_run_compile_and_explain_share_one_plan():
    text, tensors = "shared[i] = sum[j](A[i,j] * x[j]) + x[i]", {"A": A, "x": x}
    gm.run(text, tensors)
    before = COUNTERS.logical_plans
    gm.compile(text, tensors)()
    gm.explain(text + "  # the same program", tensors)
    gm.define_operator("unrelated_to_the_plan", lambda a: a + 1)
    gm.run(text, tensors, outputs=["shared"])
    assert COUNTERS.logical_plans == before
