"""A plan is kept under the weakest conditions that give it, and is the same whatever ran before."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.facts import Fact
from galley_mlir.runtime.conditions import Conditions, coarse_bounds
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.storage.ingest import as_storage

rng = np.random.default_rng(0)
A = scipy.sparse.random_array((1500, 1500), density=0.002, format="csr", rng=0) + (
    scipy.sparse.eye_array(1500)
)
u = rng.random(1500) + 0.5
SCALES = (1.0, 1e-9, 3e-4, 700.0, 1e6)
_names = itertools.count()


def fresh(text):
    """The program under a name that no cache knows."""
    return f"y{next(_names)}{text}"


def counted(text, inputs):
    """The results, and how many plans were made after the first call."""
    results = [gm.run(text, inputs[0])]
    before = COUNTERS.logical_plans + COUNTERS.physical_plans
    results += [gm.run(text, each) for each in inputs[1:]]
    return results, COUNTERS.logical_plans + COUNTERS.physical_plans - before


@pytest.mark.parametrize("sign", [1, rng.choice([-1, 1], 1500)], ids=["proved", "refused"])
def test_magnitudes_may_drift(sign):
    inputs = [{"u": u * sign * scale, "v": u * sign} for scale in SCALES]
    results, plans = counted(fresh("[i] = max[j](u[i] * v[j])"), inputs)
    assert plans == 0
    for result, given in zip(results, inputs, strict=True):
        np.testing.assert_allclose(result, np.outer(given["u"], given["v"]).max(axis=1))


def test_a_stage_that_measures_bounds_holds_still():
    text = fresh("[i,j] = A[i,j] / sum[k](A[i,k])")
    results, plans = counted(text, [{"A": A * scale} for scale in SCALES])
    assert plans == 0
    for result in results:
        np.testing.assert_allclose(result.to_scipy().sum(axis=1), 1)


def test_a_stage_keeps_a_plan_for_each_answer():
    inputs = [{"u": x, "v": x} for x in (u, u - 1, np.where(u > 1, np.nan, u))]
    text = fresh("[i] = max[j](u[i] * v[j])")
    assert counted(text, inputs)[1] > 0
    assert counted(text, inputs)[1] == 0


@pytest.mark.parametrize(
    "text",
    [
        "[i] = max[j](x[i] * x[j])",
        "[i] = sum[j](A[i,j] / x[i] * x[j])",
        "[i,j] = A[i,j] / x[i]",
        "[i] = min[j](x[i] + x[j])",
    ],
)
def test_the_plan_does_not_depend_on_earlier_calls(text):
    odd = (np.where(np.arange(1500) == 7, value, u) for value in (0, -1e-30, np.inf, np.nan))
    vectors = [u, -u, u - 1, u * 1e30, u * 1e-30, *odd]
    plans = []
    for order in (vectors, vectors[::-1]):
        program = fresh(text)
        made = (gm.compile(program, {"A": A, "x": x}).logical_plan for x in order)
        plans.append([str(plan).replace(program.partition("[")[0], "y") for plan in made])
    assert plans[0] == plans[1][::-1]
    assert len(set(plans[0])) > 1


@pytest.mark.parametrize(
    "text",
    [
        "q[i] = sum[j](A[i,j] * x[j])\ns = sum[i]((x[i] - q[i] / sum[j](x[j] * q[j])) ** 2)",
        "r[i] = sum[j](A[i,j] * x[j]) + 0.15\nchange = sum[i](abs(r[i] - x[i]))",
        "w[j] = x[j] - 0.1 * sum[i](A[i,j] * (sigmoid(sum[k](A[i,k] * x[k])) - x[i]))",
        "loss = sum[i]((sum[j](A[i,j] * x[j]) - x[i]) ** 2)",
        "y[i] = min(x[i], min[j](where(A[i,j] > 0, x[j], 9.0)))",
    ],
)
def test_an_ordinary_step_relies_on_no_fact_of_what_changes(text):
    conditions = gm.explain(text, {"A": gm.tensor(A), "x": u - 1}).to_dict()["conditions"]
    assert not [fact for fact in conditions if fact.startswith("x ")]


def test_what_traits_tell_is_not_tested_again():
    def steps(text, **tensors):
        return gm.explain(text, tensors, analyze=True).to_dict()["steps"][-1]["conditions"]

    assert len(steps("y = any[i,j](A[i,j] != B[i,j])", A=A, B=A.T.tocsr())) == 2
    text, distances = "y[i] = min[j](A[i,j] + x[j])", gm.tensor(A, fill_value=np.inf)
    assert len(steps(text, A=distances, x=u)) > len(steps(text, A=distances, x=gm.tensor(u)))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int64", "complex128"])
def test_the_quick_tests_of_facts_agree_with_the_bounds(dtype):
    ranges = [(0, np.inf), (0, 2.0**24), (-(2.0**24), 2.0**24), (2.0**-24, 16), (-1, 0), (0, 0)]
    facts = [
        Fact(**{part: Bounds(*ends, nan)})
        for part, ends, nan in itertools.product(("within", "spans"), ranges, (False, True))
    ]
    odd = [0, -1, 1e9] + [-0.0, -1e-30, np.nan, np.inf, -np.inf] * (dtype != "int64")
    for value, place, fact in itertools.product(odd, (0, 7), facts):
        vector = np.ones(300, dtype)
        vector[place] = value
        for array in (vector, vector[place], scipy.sparse.csr_array(np.stack([vector, vector]))):
            expected = fact.holds(coarse_bounds(as_storage(array, "x")), vector.dtype)
            assert Conditions({}, {"x": fact}).facts_hold({"x": as_storage(array, "x")}) == expected
