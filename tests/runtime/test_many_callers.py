"""Every way in, from eight threads at once, on shared tensors and in a process that is cold.

The interpreter switches threads very often, and a hang ends with each thread's stack.
GALLEY_MLIR_STRESS sets how many processes each way gets.
"""

import os

import pytest

from tests.runtime import processes

ROUNDS = int(os.environ.get("GALLEY_MLIR_STRESS", "1"))

# Nothing here imports SciPy, so that the library's own late imports race too.
CALLERS = """
import faulthandler, threading
from concurrent.futures import ThreadPoolExecutor

faulthandler.dump_traceback_later(110, exit=True)
THREADS = 8
shared = [random_tensor((60 + n, 60 + n), 400, seed=n) for n in range(6)]
dense = [A.to_numpy() for A in shared]

def cycles(A, x):
    return (A @ A * A.T) @ (x / x.sum()) + A.T @ np.exp(x)

TEXT = '''
    y[i] = sum[j,k](A[i,k] * A[k,j] * A[j,i] * x[j]) / sum[j](x[j]) + sum[j](A[j,i] * exp(x[j]))
'''
jitted = gm.jit(cycles)
programs = []

def text(A, x, turn):
    return gm.run(f"{TEXT}    y[i] = y[i] + {turn} - {turn}", {"A": A, "x": x})

def program(A, x, turn):
    if not programs:
        programs.append(gm.compile(TEXT, {"A": A, "x": x}))
    return programs[0](A=A, x=x)

def jit(A, x, turn):
    return jitted(A, x)

def lazy(A, x, turn):
    return gm.compute(cycles(gm.lazy(A), gm.lazy(x)))

def einsum(A, x, turn):
    paths = gm.einsum("ik,kj,ji,j->i", A, A, A, x / x.sum())
    return paths + gm.einsum("ji,j->i", A, np.exp(x))

def explained(A, x, turn):
    assert "y[i]" in str(gm.explain(TEXT, {"A": A, "x": x}, analyze=turn % 2 == 0))
    return gm.run(TEXT, {"A": A, "x": x}, memory_limit="1MB")

def blas(A, x, turn):
    return jitted(np.asarray(A) + 0.0, x)

def duckdb(A, x, turn):
    return gm.run(TEXT, {"A": A, "x": x}, backend="duckdb")

def indexed(A, x, turn):
    order = np.random.default_rng(turn).permutation(len(x))
    for _ in range(30):  # often enough for the selection's loops to be compiled meanwhile
        shuffled = A[np.ix_(order, order)]
    return jitted(shuffled, x[order])[order.argsort()]

def redone(A, x, turn):
    far = 1e9 + np.tile(x, 30)
    total = gm.run("s = sum[i,j]((x[i] - x[j]) ** 2)", {"x": far})
    np.testing.assert_allclose(float(total), 2 * len(far) ** 2 * (far - 1e9).var(), rtol=1e-11)
    return jitted(A, x)

def looped(A, x, turn):
    start = jitted(A, x)
    halves = gm.fori_loop(0, 8, lambda _, y: y / 2 + start / 2, start)
    return gm.run("for t in range(9): y[i] = 2 * y[i] - y[i]", {"y": halves})

weighed = gm.grad(lambda w, A, x: (w * cycles(A, x)).sum())

def derived(A, x, turn):
    if turn % 2:
        return weighed(x, A, x)
    return gm.vjp(lambda w: w * cycles(gm.lazy(A), x), x)[1](np.ones(len(x)))[0]

ways = [globals()[name] for name in sys.argv[1:]]
together = threading.Barrier(THREADS)

def calls(thread):
    together.wait()
    for turn in range(len(shared)):
        n = (turn + thread // 4) % len(shared)
        x = np.linspace(1, 2, 60 + n) + thread
        result = ways[(thread + turn) % len(ways)](shared[n], x, turn * THREADS + thread)
        np.testing.assert_allclose(result.to_numpy(), cycles(dense[n], x), atol=1e-12)
    return len(shared)

sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(THREADS) as pool:
    report(calls=sum(pool.map(calls, range(THREADS))))
"""


@pytest.mark.parametrize("round", range(ROUNDS))
@pytest.mark.parametrize(
    "ways",
    [
        "text",
        "program",
        "jit",
        "lazy",
        "einsum",
        "redone",
        "indexed",
        "looped",
        "derived",
        "text program jit lazy einsum explained blas duckdb",
    ],
)
def test_eight_threads_get_right_answers(ways, round, tmp_path):
    assert processes.run(CALLERS, *ways.split(), cache=tmp_path) == {"calls": 48}
