"""Tapes give the bits that Python gives, and hand over to it wherever a guard fails."""

import itertools
import threading
import tracemalloc
from random import Random

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.ir import build
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.expr import Access
from galley_mlir.ir.operators import OPERATORS
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.tapes import player
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_mlir.runtime.tapes.scalars import bits_of, record_formula
from galley_passes.tape_codes import Code
from tests.programs import Language, random_case
from tests.programs.loops import random_loop
from tests.programs.taped import bits, tape_fault, with_tapes, without_tapes

N = 300
rng = np.random.default_rng(0)
A = sp.random_array((N, N), density=0.03, format="csr", rng=0)
STEP = """
    q[i] = sum[j](A[i,j] * p[j])
    a = s / sum[i](p[i] * q[i])
    x[i] = p[i] + a * q[i]
"""
DTYPES = ("float64", "float32", "int64", "int32", "int8", "uint16", "bool")


def edge_values(dtype):
    if dtype.kind == "f":
        return np.array([0.0, -0.0, 1, -2.5, 1 / 3, 3e38, 1e-40, np.inf, -np.inf, np.nan], dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    return np.array([0, 1, -1, 7, -100, np.iinfo(dtype).max, np.iinfo(dtype).min]).astype(dtype)


def check_formula(expr):
    """How many values the tape gave, each NumPy's. It may refuse a formula, or exit at a value."""
    tape = Assembler()
    words = {x.name: tape.once(Code.ARGUMENT, n) for n, x in enumerate(expr.args)}
    tape.exit = 1
    try:
        word = record_formula(tape, expr, words)
    except NotRecordableError:
        return 0
    tape.exit = 0
    code, arena, given = tape.finish(repeats=False), player.Arena(4096), 0
    for values in itertools.product(*(edge_values(x.dtype) for x in expr.args)):
        arguments = np.array(list(map(bits_of, values)), np.uint64).tobytes()
        if player.player(wait=True)(code, arguments, arena.address) == 0:
            expected = fold(expr.op, values, expr.dtype)
            found = np.uint64(arena.words[word]).tobytes()
            is_nan = expected != expected and np.isnan(np.frombuffer(found, expr.dtype)[0])
            assert is_nan or arena.words[word] == bits_of(expected), (expr, values)
            given += 1
    return given


@pytest.mark.parametrize("dtype", [*map(np.dtype, DTYPES)], ids=str)
def test_scalar_arithmetic_has_numpys_bits(dtype):
    covered = set()
    for op in OPERATORS.values():
        args = [Access(str(n), (), dtype) for n in range(op.arity)]
        if op.name == "where":
            args[0] = Access("0", (), np.dtype(bool))
        try:
            exprs = (
                [build.cast(args[0], np.dtype(to)) for to in DTYPES if to != dtype]
                if op.name == "cast"
                else [build.apply(op, *args)]
            )
        except (TypeError, gm.GalleyError):
            continue
        for expr in exprs:
            if getattr(expr, "args", None) == tuple(args) and check_formula(expr):
                covered.add(op.name)
    assert covered >= {"less", "equal", "where", "cast"} | ({"add"} if dtype.kind != "b" else set())
    assert "exp" not in covered


def same_with_tapes(text, calls, **options):
    """Run each call twice with tapes, compare with Python's bits, and count the plays."""
    with without_tapes():
        expected = [bits(gm.run(text, tensors, **options)) for tensors in calls]
    before = COUNTERS.tapes_played
    with with_tapes():
        for tensors, wanted in [*zip(calls, expected, strict=True)] * 2:
            assert bits(gm.run(text, tensors, **options)) == wanted
    return COUNTERS.tapes_played - before


def test_a_step_with_new_scalars_is_one_play_and_plans_nothing():
    T, calls = gm.tensor(A), 20
    with with_tapes():
        for _ in range(3):
            gm.run(STEP, {"A": T, "p": rng.random(N), "s": 2.0})
        before = COUNTERS.tapes_played, COUNTERS.planning_seconds
        for s in rng.standard_normal(calls):
            p = rng.random(N)
            x = gm.run(STEP, {"A": T, "p": p, "s": float(s)}).to_numpy()
            np.testing.assert_allclose(x, p + s / (p @ (A @ p)) * (A @ p))
    assert (COUNTERS.tapes_played - calls, COUNTERS.planning_seconds) == before


def test_special_scalars_and_emptier_vectors_leave_the_tape():
    T, p = gm.tensor(A), rng.random(N)
    calls = [{"A": T, "p": p, "s": s} for s in (2.0, 2.0, 0.0, np.inf, np.nan, -1.0, 3.0)]
    calls += [{"A": T, "p": p * (rng.random(N) < x), "s": 2.0} for x in (0, 0.01, 0.24, 0.26, 1)]
    assert same_with_tapes(STEP, calls) >= len(calls)


def test_sparse_intermediates_of_any_size():
    text = "f[j] = sum[i](v[i] * A[i,j]) * (w[j] > k)\ng[j] = sum[i](f[i] * A[i,j]) * 2"
    big = gm.tensor(sp.random_array((20_000, 20_000), density=2e-4, format="csr", rng=1))
    w, calls = rng.random(20_000), []
    for count, k in ((9, 0.5), (9, 0.4), (9, 0.1), (30, 0.0), (0, 0.5), (60, 0.9), (9, 2.0)):
        v = gm.from_coords([rng.choice(20_000, count, replace=False)], rng.random(count), (20_000,))
        calls.append({"A": big, "v": v, "w": w, "k": k})
    assert same_with_tapes(text, calls, threads=1) > 0


def test_results_own_their_memory_and_inputs_stay():
    p = rng.random(N)
    tensors, kept = {"A": gm.tensor(A), "p": p, "s": 2.0}, p.copy()
    with with_tapes():
        results = [gm.run(STEP, tensors | {"s": float(s)}) for s in range(1, 8)]
    for s, x in enumerate(results, 1):
        np.testing.assert_allclose(x.to_numpy(), p + s / (p @ (A @ p)) * (A @ p))
    np.testing.assert_array_equal(p, kept)


def test_threads_play_one_tape_at_once():
    T, starts, wrong = gm.tensor(A), rng.random((4, N)), []
    expected = [bits(gm.run(STEP, {"A": T, "p": p, "s": 2.0})) for p in starts]

    def work(number):
        for _ in range(200):
            if bits(gm.run(STEP, {"A": T, "p": starts[number], "s": 2.0})) != expected[number]:
                wrong.append(number)

    with with_tapes():
        threads = [threading.Thread(target=work, args=(n,)) for n in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert not wrong


ROTATE = """
    for t in range(n):
        c[i] = 0.5 * a[i] + sum[j](A[i,j] * b[j]) / (t + 20)
        a[i] = b[i]
        b[i] = c[i]
"""


@pytest.mark.parametrize("options", [{}, {"memory_limit": "64MB"}, {"progress": True}], ids=str)
def test_a_steady_loop_goes_round_natively(options, monkeypatch):
    from galley_mlir.backends.mlir import MlirBackend

    a, b = rng.random((2, N))
    tensors, runs, run = {"A": gm.tensor(A), "a": a, "b": b, "n": 2000}, [], MlirBackend.run
    monkeypatch.setattr(MlirBackend, "run", staticmethod(lambda *x: runs.append(run(*x))))
    with without_tapes():
        expected = bits(gm.run(ROTATE, tensors | {"n": 60}, **options))
    with with_tapes():
        assert bits(gm.run(ROTATE, tensors | {"n": 60}, **options)) == expected
        runs.clear()
        gm.run(ROTATE, tensors, **options)
    assert len(runs) < 20


def test_a_long_loop_takes_no_more_memory_than_a_short_one():
    tensors = {"A": gm.tensor(A), "a": rng.random(N), "b": rng.random(N)}

    def peak(passes):
        tracemalloc.start()
        gm.run(ROTATE, tensors | {"n": passes})
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    with with_tapes():
        peak(100), peak(100)
        assert peak(50_000) < peak(100) + 50_000


def test_the_pool_keeps_a_bounded_number_of_bytes():
    arenas = [player.take_arena(player.MOST_BYTES // 3) for _ in range(5)]
    for arena in arenas:
        player.give_back(arena)
    assert sum(x.size for x in player._idle) <= player.MOST_BYTES


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_keep_their_bits(seed):
    assert tape_fault(random_case(Random(seed), Language(strain=0.3)), seed) is None


@pytest.mark.parametrize("seed", range(8))
def test_random_loops_keep_their_bits(seed):
    assert tape_fault(random_loop(Random(seed)), seed) is None


def test_a_loop_that_writes_to_place_t_plans_nothing_for_each_t():
    text = """
        for t in range(n):
            x[i] = x[i] / 2 + 1
            seen[k] = where(k == t, sum[i](x[i]), seen[k])
    """
    x = rng.random(N)
    tensors = {"x": x, "seen": np.zeros(500)}
    with with_tapes():
        gm.run(text, tensors | {"n": 10})
        before = COUNTERS.planning_seconds
        seen = gm.run(text, tensors | {"n": 500}).to_numpy()
    assert COUNTERS.planning_seconds == before
    np.testing.assert_allclose(seen, 2 * N + (x.sum() - 2 * N) * 0.5 ** np.arange(1, 501))


def test_a_step_fed_its_own_result_plans_once():
    step, T = gm.jit(lambda A, x: x - 0.25 * (A @ x)), gm.tensor(A)
    x = step(T, rng.random(N))
    before = COUNTERS.planning_seconds
    step(T, step(T, x))
    assert COUNTERS.planning_seconds == before


def test_new_complex_scalars_plan_nothing():
    text, x = "y[i] = x[i] + a / b * x[i]", rng.random(N) + 1j
    with with_tapes():
        gm.run(text, {"x": x, "a": 1j, "b": 2.0})
        before = COUNTERS.physical_plans, COUNTERS.planning_seconds
        for a in (2 + 1j, -3j, 0.5 + 0j, 2 + 1j, 2 + 1j, 7j):
            np.testing.assert_allclose(gm.run(text, {"x": x, "a": a, "b": 2.0}), x + a / 2 * x)
    assert (COUNTERS.physical_plans, COUNTERS.planning_seconds) == before
