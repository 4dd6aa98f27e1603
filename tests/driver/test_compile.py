import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.counters import COUNTERS

CHAIN = "y[i] = sum[j,k](A[i,j] * A[j,k] * x[k])"


def inputs(n, seed=0):
    A = sp.random_array((n, n), density=6 / n, format="csr", rng=seed)
    return {"A": A, "x": np.random.default_rng(seed).random(n)}


def chain(A, x):
    return A @ (A @ x)


def test_compile_builds_the_kernels_that_the_first_call_needs(new_kernels):
    tensors = inputs(800)
    program = gm.compile("y[i] = sum[j,k](log1p(A[i,j]) * tanh(A[j,k]) * x[k])", tensors)
    plans, kernels = COUNTERS.logical_plans, new_kernels()
    A, x = tensors.values()
    np.testing.assert_allclose(program().to_numpy(), A.log1p() @ (A.tanh() @ x))
    assert COUNTERS.logical_plans == plans and not kernels


def test_a_program_takes_new_tensors_of_any_size_and_keeps_the_others():
    first, larger, x = inputs(300), inputs(700, 1), np.ones(300)
    program = gm.compile(CHAIN, first)
    np.testing.assert_allclose(program(larger).to_numpy(), chain(**larger))
    np.testing.assert_allclose(program(x=x).to_numpy(), chain(first["A"], x))
    np.testing.assert_allclose(program().to_numpy(), chain(**first))
    with pytest.raises(gm.ProgramError, match="extent"):
        program(x=larger["x"])
    with pytest.raises(gm.ProgramError, match="dict"):
        program(x)


def test_a_program_keeps_its_options():
    tensors = inputs(300)
    program = gm.compile(
        "B[i,j] = 2 * A[i,j]; s = sum[i](x[i])", tensors, outputs=["B", "s"], format={"B": "csc"}
    )
    results = program()
    assert results["B"].format.order == (1, 0)
    assert float(results["s"]) == pytest.approx(tensors["x"].sum())


def test_a_program_shows_each_stage():
    program = gm.compile(CHAIN, inputs(300))
    assert len(program.logical_plan.splitlines()) == 2
    assert program.physical_plan.count("loops ") == 2
    assert program.mlir.count("= linalg.generic") == 2


def test_a_plan_names_a_scalar_that_is_yet_to_be_computed():
    program = gm.compile("t = sum[i](x[i]); y[i] = x[i] * t", inputs(300), outputs=["t", "y"])
    assert "y[i] = x[i::locate] * t\n" in program.physical_plan


@pytest.mark.parametrize(
    "options",
    [{"thread": 2}, {"threads": 0}, {"memory_limit": "lots"}, {"passes": "fast"}, {"dump_dir": 3}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(gm.ProgramError, match=next(iter(options))):
        gm.compile(CHAIN, inputs(300), **options)
