"""The workers that wait in native code, and the launches that they share."""

import ctypes
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.launch import costs, workers
from galley_mlir.runtime.tapes.player import player
from tests.runtime import processes

KERNEL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))


def share(kernel, threads, tasks, slices):
    """Call `kernel(slice, seat)` as a job does, and list what it returns."""
    function = KERNEL(lambda frame: kernel(frame[1], frame[2]) + frame[0])
    returned = np.full(slices, -1)
    start, end = workers.job(
        ctypes.cast(function, ctypes.c_void_p).value,
        (1, 2),
        (threads, tasks, slices),
        {0: range(slices)},
        {1: range(threads)},
        returned.ctypes.data,
    )
    sharer = workers.sharer()
    assert workers.are_waiting(threads)
    sharer(start + struct.pack("3q", 1000, 0, 0) + end)
    return (returned - 1000).tolist()


@pytest.mark.parametrize(("threads", "tasks", "slices"), [(2, 1, 1), (2, 2, 9), (5, 40, 40)])
def test_each_slice_runs_once_and_a_task_in_order_on_one_thread(threads, tasks, slices):
    ran = []
    seats = share(lambda number, seat: ran.append(number) or seat, threads, tasks, slices)
    assert set(seats) <= set(range(threads))
    for task in range(tasks):
        assert [x for x in ran if x % tasks == task] == list(range(task, slices, tasks))
        assert len(set(seats[task::tasks])) == 1


def test_the_threads_run_at_once():
    meeting = threading.Barrier(3, timeout=30)
    for _ in range(3):
        assert sorted(share(lambda number, seat: meeting.wait(), 3, 3, 3)) == [0, 1, 2]


def test_many_callers_share_the_workers():
    def call(number):
        return share(lambda x, _: x * number, 3, 7, 7) == [x * number for x in range(7)]

    with ThreadPoolExecutor(6) as callers:
        assert all(callers.map(call, range(600)))


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("y[i] = sum[j](A[i,j] * x[j])", lambda A, x: A @ x),
        ("y[j] = sum[i](A[i,j] * x[i])", lambda A, x: x @ A),
        ("s = sum[i,j](A[i,j] * A[i,j])", lambda A, x: (A * A).sum()),
        ("C[i,k] = sum[j](A[i,j] * A[j,k])", lambda A, x: A @ A),
        ("C[i,j] = A[i,j] + A[j,i]", lambda A, x: A + A.T),
    ],
)
def test_a_launch_has_the_same_bits_while_the_workers_compile(monkeypatch, program, expected):
    monkeypatch.setattr(costs, "THREAD", 10.0)
    monkeypatch.setattr(costs, "LEAST_SLICE", 10.0)
    A = sp.random_array((701, 701), density=0.005, format="csr", rng=0)
    x, sharer, jobs = np.linspace(1, 2, 701), workers.sharer(), []
    monkeypatch.setattr(workers, "sharer", lambda: lambda job: jobs.append(job) or sharer(job))
    shared = np.asarray(gm.run(program, {"A": A, "x": x}, threads=3))
    monkeypatch.setattr(workers, "are_waiting", lambda threads: False)
    assert jobs
    assert shared.tobytes() == np.asarray(gm.run(program, {"A": A, "x": x}, threads=3)).tobytes()
    np.testing.assert_allclose(shared, expected(A.toarray(), x))


def test_a_tape_shares_its_launches(monkeypatch):
    monkeypatch.setattr(costs, "THREAD", 10.0)
    monkeypatch.setattr(costs, "LEAST_SLICE", 10.0)
    A, x = sp.random_array((703, 703), density=0.01, format="csr", rng=0), np.linspace(1, 2, 703)
    text = "y[i] = sum[j](A[i,j] * x[j]); z[i] = sum[j](A[i,j] * exp(y[j]))"
    program = gm.compile(text, {"A": gm.tensor(A), "x": gm.tensor(x)}, threads=3)
    player(wait=True)
    played = COUNTERS.tapes_played
    results = {np.asarray(program()).tobytes() for _ in range(20)}
    assert COUNTERS.tapes_played > played
    (result,) = results
    np.testing.assert_allclose(np.frombuffer(result), A @ np.exp(A @ x))


LIFE = """
import threading, time
from galley_mlir.runtime.launch import workers

def staff():
    total = float(gm.run("s = sum[i](x[i])", {"x": np.ones(10**7)}, threads=3))
    return [round(total), sum(x.name == "galley-worker" for x in threading.enumerate())]

workers.sharer()
report(parent=staff())
start = time.process_time()
time.sleep(0.2)
report(is_idle=time.process_time() - start < 0.1)
sys.stdout.flush()
if (child := os.fork()) == 0:
    os._exit(staff() != [10**7, 2])
report(child=os.waitpid(child, 0)[1], after=staff())
"""


def test_workers_sleep_when_idle_start_anew_in_a_child_and_let_the_process_end():
    staff = [10**7, 2]
    assert processes.run(LIFE) == {"parent": staff, "is_idle": True, "child": 0, "after": staff}
