"""What NumPy-style code lowers to: the right values, with nothing large stored."""

import math
import random

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.ir.input import Query, Rearrange
from tests.arrays import verb_cases
from tests.arrays.compositions import ALL_DTYPES, Composer, assert_matches, check_einsum

pytestmark = pytest.mark.usefixtures("interpreted")
generators = st.integers(0, 2**32).map(random.Random)
N = 10**6


@settings(max_examples=1000)
@given(generators, st.integers(1, 8))
def test_random_compositions_match_numpy(generator, steps):
    Composer(generator, ALL_DTYPES).check(steps)


@settings(max_examples=500)
@given(generators)
def test_random_einsums_match_numpy(generator):
    check_einsum(generator, ALL_DTYPES)


@pytest.mark.parametrize("verb", verb_cases.VERBS)
def test_random_calls_of_a_verb_match_numpy(verb):
    for seed in range(80):
        verb_cases.check(verb, seed)


def test_a_search_for_many_values_takes_a_step_for_each_halving():
    rng = np.random.default_rng(0)
    values = rng.integers(-1, 101, 5000)
    for length in (33, 64, 100):
        ordered = np.sort(rng.integers(0, 100, length))
        assert_matches(
            gm.compute(np.searchsorted(ordered, gm.lazy(values))), ordered.searchsorted(values)
        )


def largest_stored_formula(lazy):
    statements = lower_to_inputs([lazy])[0].statements
    sizes = {
        query.name: math.prod(index.extent for index in query.indices)
        for query in statements
        if isinstance(query, Query)
    }
    rearranges = [statement for statement in statements if isinstance(statement, Rearrange)]
    return max((sizes.get(name, 0) for step in rearranges for name in step.sources), default=0)


@pytest.mark.parametrize(
    "code",
    [
        lambda A, u: (A - u[:, None] * u[None, :]).sum(),
        lambda A, u: A / A.sum(axis=1, keepdims=True),
        lambda A, u: np.trace(A @ A),
        lambda A, u: (A @ A)[0],
        lambda A, u: (A @ A @ A).T[5:10, ::-2][1],
        lambda A, u: (A @ A)[[3, 1, 4]],
        lambda A, u: np.tril(np.outer(u, u))[-1],
        lambda A, u: (A + 1).reshape(N, 1, N).squeeze().sum(),
        lambda A, u: (lambda P: P - P[0] + np.diagonal(P))(np.outer(u, u)) * A,
        lambda A, u: np.diff(np.outer(u, u)) * A[:, 1:],
    ],
)
def test_selections_store_no_formula(code):
    A, u = gm.lazy(scipy.sparse.coo_array((N, N))), gm.lazy(np.zeros(N))
    assert largest_stored_formula(code(A, u)) == 0


def test_a_long_shared_chain_gives_a_statement_an_operation():
    x = gm.lazy(np.ones((2, 2)))
    for _ in range(5000):
        x = x * x
    assert len(lower_to_inputs([x[0]])[0].statements) == 5001
    assert_matches(gm.compute(x[0]), np.ones(2))


def test_stencils_and_pivots_do_not_multiply_statements():
    def relax(x):
        for _ in range(30):
            x = x[1:, 1:] + x[:-1, 1:] - x[1:, :-1]
        for k in range(10):
            x = np.minimum(x, x[:, k, None] + x[None, k, :])
        return x

    start = np.random.default_rng(0).integers(0, 9, (40, 40))
    result = relax(gm.lazy(start))
    assert len(lower_to_inputs([result])[0].statements) < 400
    assert_matches(gm.compute(result), relax(start))


def test_the_same_code_gives_an_equal_program_whatever_the_scalars():
    def program(rate):
        x = gm.lazy(np.ones(3))
        return lower_to_inputs([x - rate * (x**2).sum()])[0]

    assert program(0.1) == program(0.25)
    assert hash(program(0.1)) == hash(program(0.25))


def test_repeated_work_is_written_once():
    A = np.ones((3, 3))
    program, inputs = lower_to_inputs([(gm.lazy(A) @ A).sum(), (gm.lazy(A) @ A).max()])
    assert len(program.statements) == 3
    assert [node.value for node in inputs.values()] == [A]


def test_a_hundred_operands_make_one_statement():
    arguments = [x for k in range(100) for x in (gm.lazy(np.eye(2)), [k, k + 1])]
    result = gm.einsum(*arguments)
    assert result.shape == (2, 2)
    assert len(lower_to_inputs([result])[0].statements) == 1
