import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.threadsafe import ignoring_warning
from tests.runtime import processes

PROGRAMS = {
    "y[i] = sum[j](A[i,j] * x[j])": lambda A, x: A @ x,
    "C[i,k] = sum[j](A[i,j] * A[j,k])": lambda A, x: (A @ A).toarray(),
    "C[i,j] = A[i,j] * A[j,i] * x[j]": lambda A, x: (A * A.T * x).toarray(),
    "t = sum[i,j,k](A[i,j] * A[j,k] * A[k,i])": lambda A, x: (A @ A * A.T).sum(),
}


def matrix(n, per_row, seed=0):
    return sp.random_array((n, n), density=per_row / n, format="csr", rng=seed)


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_eight_threads_plan_compile_and_run_at_once(frequent_switches):
    """They share one `Tensor`, whose layouts and tables are built under them."""
    common = matrix(400, 30)
    shared, together = gm.tensor(common), threading.Barrier(8)

    def call(number):
        own, x = matrix(400, 20 + number, number), np.arange(400.0) + number
        together.wait()
        for program, reference in PROGRAMS.items():
            for given, A in [(shared, common), (own, own)] * 2:
                result = gm.run(program, {"A": given, "x": x}, threads=1 + number % 2)
                np.testing.assert_allclose(result.to_numpy(), reference(A, x))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(call, range(8)))


FORK = """
import signal, warnings
warnings.simplefilter("ignore", DeprecationWarning)
A = random_tensor((3000, 3000), 100_000)
S = A.to_scipy()

def product():
    C = gm.run("C[i,k] = sum[j](A[i,j] * A[j,k])", {"A": A}, threads=2)
    return bool(np.isclose(C.to_scipy().sum(), (S @ S).sum()))

def new_kernel():
    y = gm.run("y[i] = sum[j](tanh(A[i,j]) * cos(j))", {"A": A}, threads=2)
    return np.allclose(y.to_numpy(), S.tanh() @ np.cos(np.arange(3000)))

report(before=product())
child = os.fork()
if child == 0:
    signal.alarm(120)
    report(child=[product(), new_kernel()], child_compiled=COUNTERS.kernels_compiled)
    os._exit(0)
report(status=os.waitpid(child, 0)[1], after=product(), compiled=COUNTERS.kernels_compiled)
"""


def test_a_forked_child_runs_threaded_kernels_and_compiles_new_ones(tmp_path):
    facts = processes.run(FORK, cache=tmp_path)
    assert facts.pop("child_compiled") > facts.pop("compiled")
    assert facts == {"before": True, "child": [True, True], "status": 0, "after": True}


def test_a_call_while_the_interpreter_exits(tmp_path):
    code = """
    import atexit
    A = random_tensor((3000, 3000), 400_000)
    program = "s = sum[i,j](A[i,j] > 0)"
    atexit.register(lambda: report(s=float(gm.run(program, {"A": A}, threads=2))))
    report(expected=A.nnz)
    """
    facts = processes.run(code, cache=tmp_path)
    assert facts["s"] == facts["expected"]


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    "program",
    [
        "s = sum[i,j](A[i,j] * x[j])",
        "y[j] = sum[i](A[i,j] * x[i])",
        "C[i,k] = sum[j](A[i,j] * B[j,k])",
    ],
)
def test_the_same_call_gives_the_same_bits(program, threads):
    rng = np.random.default_rng(1)
    tensors = {
        "A": matrix(20_000, 25),
        "B": matrix(20_000, 1),
        "x": rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 8, 20_000),
    }
    results = [gm.run(program, tensors, threads=threads) for _ in range(4)]
    assert len({result.to_coords()[1].tobytes() for result in results}) == 1


def test_the_bits_do_not_depend_on_the_process():
    code = """
    A, x = random_tensor((5000, 5000), 200_000), np.random.default_rng(0).normal(size=5000)
    program = "s = sum[i,j,k]((A[i,j] - x[i] * x[j]) * A[j,k] * x[k])"
    report(bits=float(gm.run(program, {"A": A, "x": x}, threads=2)).hex())
    """
    assert processes.run(code) == processes.run(code)


def test_ignoring_a_warning_leaves_other_filters_alone():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        first, second = ignoring_warning("large"), ignoring_warning("large")
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        warnings.filterwarnings("ignore", "added meanwhile")
        warnings.warn("large, inside", stacklevel=1)
        second.__exit__(None, None, None)
        warnings.warn("added meanwhile", stacklevel=1)
        warnings.warn("large, after", stacklevel=1)
    assert [str(x.message) for x in seen] == ["large, after"]


def test_programs_and_a_files_attributes_are_parsed_at_once():
    """A collection inside Python's parser lets the other thread in, at another depth."""
    code = """
    import gc, time
    from concurrent.futures import ThreadPoolExecutor
    from galley_mlir.frontend.text.source import ProgramText
    from galley_mlir.io.text.attributes import parse_attributes

    def program():
        return [len(ProgramText("y[i] = x[i]" + " + 1" * 20).statements()) for _ in range(200)]

    def attributes():
        return [parse_attributes("{'weight': 2, 'a': [[[[1]]]]}")["weight"] for _ in range(200)]

    gc.callbacks.append(lambda *_: time.sleep(1e-6))
    gc.set_threshold(10, 10**6, 10**6)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.submit(program), pool.submit(attributes)
        report(statements=first.result(), weights=second.result())
    """
    assert processes.run(code) == {"statements": [1] * 200, "weights": ["2"] * 200}
