import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.backends.mlir.slicing import parts
from galley_mlir.runtime import memory
from galley_mlir.runtime.memory import Budget
from tests.runtime import processes

N = 1500
SQUARE = "P[i,k] = sum[j](A[i,j] * A[j,k]); "


@pytest.fixture(scope="module")
def A():
    """Its square has 350,000 entries, which take 4 MB."""
    return sp.random_array((N, N), density=16 / N, format="csr", rng=0)


def peak_of(work):
    """What `work` returns, and the most that it had allocated, reserved pages included."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("what", "shown"),
    [
        ("The tensor y", "The tensor y"),
        ("The tensor y$1$1", "An intermediate of y"),
        ("A slice of $4$1", "A slice of an intermediate"),
    ],
)
def test_a_refusal_quotes_no_name_that_the_planner_made(what, shown):
    with pytest.raises(gm.MemoryLimitError, match=f"^{shown} needs"):
        Budget(10).require(100, what)


def test_an_outer_product_is_refused_before_anything_is_allocated():
    u = np.ones(10**6)

    def attempt():
        with pytest.raises(gm.MemoryLimitError, match="tensor C needs 8 TB") as caught:
            gm.run("C[i,j] = u[i] * v[j]", {"u": u, "v": u})
        return caught.value

    error, peak = peak_of(attempt)
    assert isinstance(error, MemoryError) and peak < 50e6


SLICED = {
    "a scalar": ("s = sum[i,k](sqrt(P[i,k]))", lambda P, A: P.sqrt().sum()),
    "rows": ("y[i] = sum[k](sqrt(P[i,k]))", lambda P, A: P.sqrt().sum(1)),
    "columns, with fills": ("y[k] = min[i](1 - P[i,k])", lambda P, A: 1 - P.max(0).toarray()),
    "a sparse output": (
        "C[i,k] = (P[i,k] > 1.5) * (i - k)",
        lambda P, A: (P > 1.5).toarray() * np.subtract.outer(range(N), range(N)),
    ),
    "two readings": ("s = sum[i,k](sqrt(P[i,k] + P[k,i]))", lambda P, A: (P + P.T).sqrt().sum()),
    "no common index": (
        "Q[i,k] = sqrt(P[i,k]); s = sum[i,k](sqrt(Q[i,k] * sum[l](Q[l,i])))",
        lambda P, A: (P.sqrt() * P.sqrt().sum(0)[:, None]).sqrt().sum(),
    ),
}


@pytest.mark.parametrize("case", SLICED)
def test_an_intermediate_that_does_not_fit_is_sliced(A, case):
    program, reference = SLICED[case]
    tensors = {"A": gm.tensor(A)}
    first = gm.run(SQUARE + program, tensors, memory_limit="2MB").to_numpy()
    np.testing.assert_allclose(first, reference(A @ A, A))
    again, peak = peak_of(lambda: gm.run(SQUARE + program, tensors, memory_limit="2MB"))
    assert peak < 2.5e6
    assert again.to_numpy().tobytes() == first.tobytes()


def test_the_limit_is_on_real_sizes_not_on_bounds():
    """Every path ends in one column, which degrees alone cannot show."""
    n = 20_000
    rows, columns = np.repeat(np.arange(n), 5), np.tile(np.arange(5), n)
    A = gm.from_coords([rows, columns], 1.0, (n, n))
    hub = np.full(n, n - 1)
    B = gm.from_coords([np.r_[:5, hub], np.r_[[0] * 5, :n]], 1.0, (n, n))
    C = gm.run("C[i,k] = sum[j](A[i,j] * B[j,k])", {"A": A, "B": B}, memory_limit="5MB")
    assert (C.to_scipy() != A.to_scipy() @ B.to_scipy()).nnz == 0


@pytest.mark.parametrize("passes", ["tuned", "stock"])
def test_an_output_that_does_not_fit_is_refused_by_name_and_size(A, passes):
    message = r"tensor P needs .*\d MB.* memory_limit of 1 MB"
    with pytest.raises(gm.MemoryLimitError, match=message):
        gm.run(SQUARE, {"A": A}, memory_limit="1MB", passes=passes)
    assert gm.run(SQUARE, {"A": A}, memory_limit="9MB", passes=passes).nnz == (A @ A).nnz


def test_an_intermediate_gives_way_to_an_output(A):
    """The square fits, but not beside the output."""
    program = SQUARE + "C[i,k] = sqrt(P[i,k]) * (P[i,k] > 0.5)"
    P = A @ A
    limit = 12 * P.nnz + 500_000
    C = gm.run(program, {"A": A}, memory_limit=limit, threads=1)
    assert 500_000 < 12 * C.nnz < limit / 2
    np.testing.assert_allclose(C.to_numpy(), (P.sqrt() * (P > 0.5)).toarray())


def test_a_transposition_that_does_not_fit_is_sliced():
    A = sp.random_array((3000, 3000), density=0.03, format="csr", rng=0)
    program = "s = sum[i,j](sqrt(A[i,j] + A[j,i]))"
    tensors = {"A": gm.tensor(A)}
    assert float(gm.run(program, tensors, memory_limit="2MB")) == pytest.approx(
        (A + A.T).sqrt().sum()
    )
    assert peak_of(lambda: gm.run(program, tensors, memory_limit="2MB"))[1] < 3e6


def test_threads_give_way_when_their_partial_results_do_not_fit():
    n = 50_000
    A, x = sp.random_array((n, n), density=20 / n, format="csr", rng=0), np.linspace(1, 2, n)
    y = gm.run("y[j] = sum[i](A[i,j] * x[i])", {"A": A, "x": x}, threads=2, memory_limit=10 * n)
    np.testing.assert_allclose(y.to_numpy(), x @ A)


def test_a_refusal_survives_the_pickling_that_dask_installs(A):
    with pytest.raises(gm.MemoryLimitError) as caught:
        gm.run(SQUARE, {"A": A}, memory_limit="1MB")
    pytest.importorskip("tblib.pickling_support").install(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_dense_intermediate_is_sliced():
    U = np.random.default_rng(0).random((700, 6))
    program = "G[i,k] = sum[j](U[i,j] * U[k,j]); y[i] = sum[k](exp(G[i,k]))"
    y = gm.run(program, {"U": U}, memory_limit="1MB")
    np.testing.assert_allclose(y.to_numpy(), np.exp(U @ U.T).sum(1))


@pytest.mark.parametrize("program", ["C[i,j] = A[i,j]", "C[i,j] = 2 * A[i,j]"])
@pytest.mark.parametrize("format", ["dense", ("compressed", "dense")])
def test_the_format_of_a_result_counts(A, program, format):
    with pytest.raises(gm.MemoryLimitError, match="memory_limit of 5 MB"):
        gm.run(program, {"A": A}, format=format, memory_limit="5MB")


def test_intermediates_are_freed_after_their_last_use():
    x = np.linspace(0, 1, 100_000)
    program = "x[i] = sin(x[i]) / sum[j](x[j]);" * 8
    gm.run(program, {"x": x})
    assert peak_of(lambda: gm.run(program, {"x": x}))[1] < 3.5 * x.nbytes


def test_with_no_limit_what_is_available_is_the_limit(monkeypatch):
    A = sp.random_array((5000, 5000), density=30 / 5000, format="csr", rng=0)
    monkeypatch.setattr(memory, "available_memory", lambda: 20_000_000)
    with pytest.raises(gm.MemoryLimitError, match="of memory is available"):
        gm.run(SQUARE, {"A": A})
    s = gm.run(SQUARE + "s = sum[i,k](sqrt(P[i,k]))", {"A": A})
    assert float(s) == pytest.approx((A @ A).sqrt().sum())


@pytest.mark.parametrize("program", [SQUARE, SQUARE + "s = sum[i,k](sqrt(P[i,k]))"])
def test_neither_a_refusal_nor_a_sliced_run_keeps_the_inputs(A, program):
    for _ in range(2):
        given = A.copy()
        values = weakref.ref(given.data)
        gc.collect()
        gc.disable()
        try:
            gm.run(program, {"A": given}, memory_limit="1MB")
        except gm.MemoryLimitError:
            assert program == SQUARE
        finally:
            del given
            is_freed = values() is None
            gc.enable()
    assert is_freed


@pytest.mark.parametrize("format", ["csf", "coo", "dense", ("dense", "hash", "dense")])
@pytest.mark.parametrize("axis", range(3))
def test_cut_parts_join_to_the_whole(monkeypatch, format, axis):
    monkeypatch.setattr(parts, "_LEAST_BATCH_BYTES", 0)
    rng = np.random.default_rng(axis)
    array = rng.integers(1, 9, (9, 9, 9)) * (rng.random((9, 9, 9)) < 0.3)
    whole, budget = gm.tensor(array, format=format)._storage, memory.Budget(None)
    monkeypatch.setattr(budget, "room", lambda wanted: 5000)
    pieces = [
        parts.cut(whole, [span if d == axis else range(9) for d in range(3)], budget, "")
        for span in (range(4), range(4, 5), range(5, 9))
    ]
    joined = gm.Tensor._wrap(parts.join(pieces, axis, budget, ""))
    np.testing.assert_array_equal(joined.to_numpy(), array)


MANY_CALLS = """
A = random_tensor((300, 300), 1500)
raw = A.to_scipy()

def calls(count):
    for number in range(count):
        gm.run("C[i,k] = sum[j](A[i,j] * A[j,k])", {"A": A})
        gm.run("C[i,j] = c * A[i,j] + A[j,i]", {"A": raw, "c": 2.0}, passes="stock")

calls(200)
report(growth=growth_during(lambda: calls(2000))[1])
"""


@processes.measures_memory
def test_memory_stays_flat_over_many_calls():
    """The results come to 250 MB."""
    assert processes.run(MANY_CALLS)["growth"] < 3e6


def test_a_row_is_not_scattered_over_a_workspace_that_cannot_fit():
    rng = np.random.default_rng(0)
    A = sp.random_array((300, 300), density=0.1, format="csr", rng=rng)
    B = sp.random_array((300, 2000), density=0.02, format="coo", rng=rng)
    B = sp.csr_array((B.data, (B.row, B.col * 100)), (300, 200_000))
    program, tensors = "t = sum[i,j,k](A[i,j] * B[j,k] * B[i,k])", {"A": A, "B": B}
    assert "::scatter" in gm.compile(program, tensors).physical_plan
    limited = gm.compile(program, tensors, memory_limit="700kB")
    assert "::scatter" not in limited.physical_plan
    assert float(limited()) == pytest.approx((A @ B * B).sum())
