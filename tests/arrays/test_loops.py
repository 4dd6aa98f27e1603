"""`while_loop`, `fori_loop` and `fixpoint`, and what the callers of any loop see."""

import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import galley_mlir as gm
from galley_mlir.cli import main
from galley_mlir.runtime.counters import COUNTERS

W = gm.tensor(sp.eye_array(5, k=1), fill_value=np.inf)
START = np.array([0, np.inf, np.inf, np.inf, np.inf])
PATHS = "k = 0\nwhile changed(d):\n    k = k + 1\n    d[j] = min(d[j], min[i](d[i] + W[i,j]))"
x = np.arange(4, dtype=np.float32)


class Pair(NamedTuple):
    d: Any
    k: Any


@dataclass
class Box:
    inside: Any
    note: str


def relax(d):
    return np.minimum(d, (d[:, None] + W).min(axis=0))


def at_once(function, *args):
    return function(*args)


def jitted(function, *args):
    return gm.jit(function)(*args)


def lazily(function, first):
    return gm.compute(pickle.loads(pickle.dumps(function(gm.lazy(first)))))


def compiled(function, first):
    return pickle.loads(pickle.dumps(gm.compile(function(gm.lazy(first)))))()


WAYS = pytest.mark.parametrize("way", [at_once, jitted, lazily, compiled])


@WAYS
def test_each_form(way):
    assert_array_equal(way(lambda d: gm.fixpoint(relax, d), START), range(5))
    found = way(lambda d: gm.while_loop(lambda d: np.isinf(d[2]), relax, d), START)
    assert_array_equal(found, [0, 1, 2, np.inf, np.inf])
    found = way(lambda x: gm.fori_loop(1, 4, lambda i, x: x * i, x), x)
    assert isinstance(found, gm.Tensor) and found.dtype == np.float32
    assert_array_equal(found, 6 * x)


@WAYS
def test_an_error_has_the_state_in_its_own_structure(way):
    def step(box):
        d, k = box.inside["pair"]
        return Box({"pair": (relax(d[0])[None], k + 1)}, box.note)

    def run(d):
        state = Box({"pair": Pair(d[None], 0)}, "kept")
        box = gm.while_loop(lambda box: True, step, state, max_steps=2)
        return box.inside["pair"].d

    with pytest.raises(gm.ConvergenceError, match="max_steps=2") as caught:
        way(run, START)
    box = pickle.loads(pickle.dumps(caught.value)).state
    pair = box.inside["pair"]
    assert box.note == "kept" and type(pair) is Pair and pair.k.item() == 2
    assert_array_equal(pair.d.to_numpy(), [[0, 1, 2, np.inf, np.inf]], strict=True)


def test_max_steps_of_a_program_reaches_its_loops_but_not_past_their_own():
    def two_loops(d, limit):
        first = gm.fori_loop(0, 3, lambda _, d: relax(d), d, max_steps=limit)
        return gm.fixpoint(lambda state: [state[0] // 2], [first * 100.0])

    for limit, kind in ((None, gm.Tensor), (3, list)):
        with pytest.raises(gm.ConvergenceError) as caught:
            gm.jit(two_loops, max_steps=2)(START, limit)
        assert type(caught.value.state) is kind


def test_max_steps_in_text_counts_the_pass_that_changes_nothing():
    tensors = {"W": W, "d": START}
    assert gm.run(PATHS, tensors, outputs=["k"], max_steps=5)["k"].item() == 5
    with pytest.raises(gm.ConvergenceError) as caught:
        pickle.loads(pickle.dumps(gm.compile(PATHS, tensors, max_steps=4)))()
    assert caught.value.state["k"].item() == 4
    assert_array_equal(caught.value.state["d"], range(5))


@pytest.mark.parametrize("limit", [-1, 2.0, True, "3"])
def test_max_steps_is_checked(limit):
    gm.run("y = n", {"n": 1}, max_steps=1)
    gm.run("y = n", {"n": 1}, max_steps=2)
    with pytest.raises(gm.ProgramError, match="max_steps must be"):
        gm.run("y = n", {"n": 1}, max_steps=limit)
    with pytest.raises(gm.ProgramError, match="max_steps must be"):
        gm.fixpoint(relax, START, max_steps=limit)


def test_loops_nest_and_read_outer_state_and_traced_bounds():
    @gm.jit
    def triangle(x, n):
        return gm.fori_loop(0, n, lambda i, s: gm.fori_loop(0, i, lambda j, u: u + x[j] * i, s), 0)

    for n in (4, 0, 3):
        found = triangle(x, np.int64(n))
        assert found.dtype == np.float32
        assert found.item() == sum(x[j] * i for i in range(n) for j in range(i))


def test_values_can_swap_and_no_result_shares_an_input():
    y = -x
    for passes in (0, 3):
        a, b = gm.fori_loop(0, passes, lambda _, state: state[::-1], (x, y))
        assert_array_equal([a, b], [y, x] if passes else [x, y])
        assert not any(np.shares_memory(r.to_numpy(copy=False), z) for r in (a, b) for z in (x, y))


def test_a_body_is_traced_once_and_another_call_plans_nothing():
    calls = []

    def run(scale, passes):
        return gm.fori_loop(0, passes, lambda _, x: calls.append(x) or x * scale, x)

    run(2.0, 6)
    before = COUNTERS.logical_plans
    assert_array_equal(run(3.0, 7), x * 3**7)
    assert len(calls) == 2
    assert COUNTERS.logical_plans == before


def test_a_body_that_needs_values_runs_in_python_outside_jit():
    def halve(x):
        return x // 2 if x.max() > 1 else x

    assert_array_equal(gm.fixpoint(halve, x), [0, 0, 1, 1])
    total = gm.fori_loop(0, 4, lambda i, s: s + x[i], 0)
    assert (total.dtype, total.item()) == (np.float32, 6)
    doubled = gm.fori_loop(0, 2, lambda i, x: gm.run("y[i] = 2 * x[i]", {"x": x}), x)
    assert_array_equal(doubled, 4 * x)
    assert gm.fori_loop(0, 3, lambda i, s: s + gm.tensor(x)[i : i + 2].sum(), 0).item() == 9
    with pytest.raises(gm.ConvergenceError) as caught:
        gm.while_loop(lambda s: int(s["k"]) < 9, lambda s: {"k": s["k"] + 1}, {"k": 0}, max_steps=3)
    assert caught.value.state["k"].item() == 3
    with pytest.raises(gm.ProgramError, match="keeps its shape and dtype"):
        gm.fixpoint(lambda x: halve(x)[1:], x)
    with pytest.raises(gm.ProgramError, match="no value while its body is traced"):
        gm.jit(lambda x: gm.fixpoint(halve, x))(x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.fixpoint(lambda s: (s[0][1:],), (x,)), r"state\[0\] has shape \(4,\) before"),
        (lambda: gm.fixpoint(lambda s: s / 2, np.arange(3)), "state is int64 before a pass"),
        (lambda: gm.fixpoint(lambda s: s[0], (x, x)), "state is a tuple of 2 before a pass"),
        (lambda: gm.fixpoint(lambda s: None, x), "but None after"),
        (lambda: gm.fixpoint(lambda s: {"b": s["a"]}, {"a": x}), r"keys \['a'\] before"),
        (lambda: gm.fixpoint(lambda s: (s[0], "b"), (x, "a")), "change only arrays and numbers"),
        (lambda: gm.fixpoint(lambda s: 300, np.int8(1)), "carries 300 as int8"),
        (lambda: gm.fixpoint(x, x), "takes a function as step"),
        (lambda: gm.fixpoint(abs, x, thread=1), "Did you mean threads"),
        (lambda: gm.while_loop(lambda s: s > 0, abs, x), "must be a scalar"),
        (lambda: gm.while_loop(lambda s: None, abs, x), "must return a scalar"),
        (lambda: gm.fori_loop(0, 2.5, max, x), "upper bound of fori_loop must be an integer"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(gm.ProgramError, match=message):
        call()


def test_an_array_from_a_body_has_no_value_outside_it():
    kept = []
    gm.fixpoint(lambda x: kept.append(x + 1) or x, x)
    with pytest.raises(gm.ProgramError, match="nor outside that body"):
        gm.compute(kept[0])


def test_a_name_that_a_loop_only_assigns_need_not_be_given():
    text = "for t in range(n): y[i] = x[i] + 1"
    program = gm.compile(text, {"x": x, "n": 1})
    assert_array_equal(program(), x + 1)
    assert_array_equal(program(n=0, y=x), x)
    with pytest.raises(gm.ProgramError, match="'y' has no value"):
        program(n=0)


def test_the_command_line_limits_loops(capsys):
    words = ["run", "while k < 10: k = k + 1", "k=0", "--max-steps"]
    assert main([*words, "10"]) == 0
    assert capsys.readouterr().out == "10\n"
    assert main([*words, "9"]) == 1
    assert "max_steps=9" in capsys.readouterr().err
