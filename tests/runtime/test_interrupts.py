"""Each program would run for hours, so an interrupt that is missed is a timeout."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.physical.schedule import hints
from tests.runtime import processes

PAIRS = "s = sum[i,j,k](sin(hub[i,j] * hub[i,k]))"
ENDLESS = {
    "nested loops": ("s = sum[i,j,k](sin(u[i] * u[j] + u[k]))", {"threads": 1}),
    "two threads": ("s = sum[i,j,k](sin(u[i] * u[j] + u[k]))", {"threads": 2}),
    "the only loop": ("s = sum[i](sin(i + vast[i]))", {"threads": 1}),
    "a sparse result": ("y[i] = sum[j,k](sin(wide[i] * u[j] * u[k]))", {"threads": 2}),
    "a top-k of one fiber": ("y[i] = top[i](sin(i + vast[i]), 3)", {"threads": 1}),
    "a top-k of sums": ("T[i,j] = top[j](sum[k](sin(u[i] * u[j] + u[k])), 3)", {"threads": 2}),
    "stock": ("s = sum[i,j,k](sin(u[i] * u[j] + u[k]))", {"passes": "stock"}),
    "stock, sparse": ("y[i] = sum[j,k](sin(wide[i] * u[j] * u[k]))", {"passes": "stock"}),
    "one long row": (PAIRS, {"threads": 1}),
    "one long row, uniform": (PAIRS, {"threads": 2, "estimator": "uniform"}),
    "a key to the long row": ("y[i] = sum[p,k](sin(keys[i,p] * hub[p,k]))", {"threads": 1}),
    "one long row, stock": (PAIRS, {"passes": "stock", "estimator": "uniform"}),
}

INTERRUPT = """
import signal, threading, time

def interrupt(program):
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        program()
    except KeyboardInterrupt:
        return True

signal.signal(signal.SIGINT, signal.default_int_handler)
entries = np.arange(10**6)
tensors = {
    "hub": gm.from_coords([entries * (entries % 2), entries], 1.0 + entries, (10**6, 10**6)),
    "keys": gm.from_coords([entries, 0 * entries], 1.0 + entries, (10**6, 10**6)),
    "u": np.linspace(1, 2, 50_000),
    "vast": random_tensor((10**15,), 3),
    "wide": random_tensor((10**12,), 10_000),
}
for name, (text, options) in json.loads(sys.argv[1]).items():
    program = gm.compile(text, tensors, **options)
    interrupted = interrupt(program) and interrupt(program)
    start = time.process_time()
    time.sleep(0.1)
    is_idle = time.process_time() - start < 0.05
    total = float(gm.run("s = sum[i](u[i])", tensors, **options))
    report(**{name: [interrupted, is_idle, round(total)]})
"""

LEAK = """
import gc, signal, threading, tracemalloc

signal.signal(signal.SIGINT, signal.default_int_handler)
u = np.linspace(1, 2, 2_000_000)
program = gm.compile("v[i] = sin(u[i]); y[i] = sum[j](sin(v[i] * v[j]))", {"u": u}, threads=2)
gc.disable()
tracemalloc.start()
for _ in range(3):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        program()
    except KeyboardInterrupt:
        pass
report(held=tracemalloc.get_traced_memory()[0], vector=u.nbytes)
"""


def test_an_interrupt_stops_every_thread_and_leaves_the_library_usable():
    outcomes = processes.run(INTERRUPT, json.dumps(ENDLESS))
    assert outcomes == {name: [True, True, 75_000] for name in ENDLESS}


@pytest.mark.parametrize(
    "program",
    ["y[i] = sum[j](A[i,j])", "C[i,j] = A[i,j] + A[j,i]", "C[i,k] = sum[j](A[i,j] * A[j,k])"],
)
def test_a_long_row_adds_no_polling_where_the_entries_bound_the_work(program):
    entries = np.arange(10**5)
    A = gm.from_coords([entries * (entries % 2), entries], 1.0 + entries, (10**5, 10**5))
    assert "long = true" not in gm.compile(program, {"A": A}).mlir


def test_an_interrupt_frees_the_buffers_without_a_collection():
    facts = processes.run(LEAK)
    assert facts["held"] < facts["vector"] / 2


NESTED = """
import signal, threading
from galley_mlir.runtime.launch.slices import Crew

signal.signal(signal.SIGINT, signal.default_int_handler)
u, crew, finished = np.linspace(1, 2, 50_000), Crew(), []
program = gm.compile("s = sum[i,j,k](sin(u[i] * u[j] + u[k]))", {"u": u}, threads=1)
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    crew.run(crew.enclosing(lambda worker: finished.append(program())), 3, long=False)
except KeyboardInterrupt:
    report(finished=len(finished))
"""


def test_an_interrupt_reaches_the_kernels_that_other_threads_run_for_their_batches():
    assert processes.run(NESTED) == {"finished": 0}


@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_loops_that_poll_give_the_same_answers(monkeypatch, passes):
    monkeypatch.setattr(hints, "_MOST_UNPOLLED", 0)
    rng = np.random.default_rng(0)
    wide = 2 * 2**16 + 5  # more than two strips
    D = rng.integers(1, 9, (3, wide))
    S = sp.random_array((3, wide), density=0.01, rng=rng, format="csr").ceil().astype(np.int64)
    expected = {
        "y[i] = sum[j](D[i,j] * (S[i,j] + j))": (D * (S.toarray() + np.arange(wide))).sum(1),
        "C[j,i] = S[i,j] * D[i,j]": (S * D).T.toarray(),
    }
    for program, answer in expected.items():
        compiled = gm.compile(program, {"D": D, "S": S}, passes=passes)
        assert "long = true" in compiled.mlir
        np.testing.assert_array_equal(compiled().to_numpy(), answer)
