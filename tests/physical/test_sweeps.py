"""Kernels for scans and top-k, on every kind of fill, dtype, format and workspace."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.prepare import prepare_alone
from galley_mlir.backends.mlir.run_query import run_query
from galley_mlir.backends.options import parse_options
from galley_mlir.ir.expr import Access, Aggregate, Index, Literal, Map, Sweep
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.verbs import Keep
from galley_mlir.physical.schedule import sizes, sweeps
from galley_mlir.runtime.jit.compiler import kernels_in_memory
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.ingest import as_storage
from tests.physical.inputs import VAST, entries_of, sparse

I, J, K = Index("i", 23), Index("j", 150), Index("k", 9)  # noqa: E741


def kept(array, k, axis=-1, largest=True, elsewhere=0):
    ranks = np.unique(array, return_inverse=True)[1].reshape(array.shape)
    order = np.argsort(-ranks if largest else ranks, axis=axis, kind="stable")
    return np.where(np.argsort(order, axis=axis) < k, array, array.dtype.type(elsewhere))


def with_fill(array, fill, format=None):
    coords = np.nonzero((array != fill) & ((array == array) | (fill == fill)))
    tensor = gm.from_coords(coords, array[coords], array.shape, array.dtype.type(fill))
    return gm.tensor(tensor, format=format)


def patchy(shape, values, fill, seed=0):
    """An array in which fibers along the last axis run from empty to full."""
    rng = np.random.default_rng(seed)
    density = rng.choice([0, 0.02, 0.3, 0.97, 1], (*shape[:-1], 1))
    return np.where(rng.random(shape) < density, rng.choice(values, shape), values.dtype.type(fill))


def run_keep(x, tensors, k, largest, elsewhere):
    """Run a top-k along `j` with any value elsewhere. Gives its result and its physical query."""
    args = (x, Literal(np.int64(k)), Literal(x.dtype.type(elsewhere)))
    query = LogicalQuery("T", (I, J), None, (), Sweep(Keep(largest), J, J, args, x.dtype))
    context = Context(parse_options(), ChainEstimator(), trace=[])
    stored = {name: as_storage(tensor, name) for name, tensor in tensors.items()}
    prepared = prepare_alone(query, context)
    prepared.cases.clear()
    return to_numpy(run_query(prepared, stored, context), True), context.trace[-1].query


FLOATS = np.array([-np.inf, -2, -1, -0.0, 0, 1, 1, 2, 3, np.inf, np.nan])


@pytest.mark.parametrize("largest", [True, False])
@pytest.mark.parametrize("format", ["csr", "csf"])
def test_unstored_places_take_part_with_any_fill(format, largest):
    for fill in (-1.0, np.inf, np.nan):
        array = patchy((I.extent, J.extent), FLOATS, fill)
        tensors, x = {"A": with_fill(array, fill, format)}, Access("A", (I, J), array.dtype)
        for elsewhere in (fill, -np.inf):
            for k in (-1, 0, 1, 7, 60, 149, 150, 10**15):
                result, _ = run_keep(x, tensors, k, largest, elsewhere)
                np.testing.assert_array_equal(result, kept(array, k, -1, largest, elsewhere))


@pytest.mark.parametrize("elsewhere", [0, -np.inf])
@pytest.mark.parametrize("workspace", ["bytemap", "unmarked", "hash"])
def test_a_product_is_ranked_in_its_workspace(workspace, elsewhere, monkeypatch):
    monkeypatch.setattr(sweeps, "_KEYS_A_WRITE", np.inf if workspace == "unmarked" else 0)
    monkeypatch.setattr("galley_mlir.physical.schedule.loop_order._SWEEP_DETOUR", np.inf)
    if workspace == "hash":
        monkeypatch.setattr(sizes.Sizes, "fits_workspace", lambda *_: False)
        monkeypatch.setattr("galley_mlir.physical.costs.HASH_UPDATE", 0)
        monkeypatch.setattr("galley_mlir.physical.costs.HASH_ENTRY", 0)
    values = np.array([-2.0, -1, 1, 2])
    A, B = patchy((I.extent, K.extent), values, 0), patchy((K.extent, J.extent), values, 0, 4)
    factors = Access("A", (I, K), A.dtype), Access("B", (K, J), B.dtype)
    x = Aggregate(ADD, (K,), Map(MULTIPLY, factors, A.dtype))
    tensors = {"A": with_fill(A, 0, "csf"), "B": with_fill(B, 0, "csr")}
    for k in (1, 5, 40, 140, 150):
        result, query = run_keep(x, tensors, k, True, elsewhere)
        np.testing.assert_array_equal(result, kept(A @ B, k, elsewhere=elsewhere))
        assert query.form.op == ADD and query.form.hints.unmarked == (workspace == "unmarked")
        assert query.form.result.levels[-1] == workspace.replace("unmarked", "bytemap")


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "int64", "uint64", "float32"])
def test_dtypes_are_ranked_to_their_limits(dtype):
    if dtype in ("bool", "float32"):
        values = FLOATS.astype(dtype)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        values = np.array([low, low + 1, 0, 1, high // 2 + 1, high - 1, high], dtype)
    array = patchy((9, 700), values, values[0])
    for verb in ("top", "bottom"):
        result = gm.run(f"T[i,j] = {verb}[j](A[i,j], 30)", {"A": array})
        np.testing.assert_array_equal(result.to_numpy(), kept(array, 30, largest=verb == "top"))


@pytest.mark.parametrize("axis", range(3))
def test_any_axis_of_any_rank(axis):
    array = patchy((7, 40, 11), np.arange(-3.0, 4), 0)
    for A in (array, with_fill(array, 0)):
        index = "ijk"[axis]
        result = gm.run(f"T[i,j,k] = top[{index}](A[i,j,k], 3)", {"A": A})
        np.testing.assert_array_equal(result.to_numpy(), kept(array, 3, axis))
        result = gm.run(f"T[i,j,k] = cumsum[{index}](A[i,j,k])", {"A": A})
        np.testing.assert_array_equal(result.to_numpy(), array.cumsum(axis))


@pytest.mark.parametrize("order", ["random", "rising", "falling", "equal"])
def test_a_large_k_of_a_long_vector(order):
    x = np.random.default_rng(0).integers(1, 50_000, 300_000).astype(float)
    x = {"random": x, "rising": np.sort(x), "falling": -np.sort(-x), "equal": x * 0 + 1}[order]
    ranks = np.argsort(np.argsort(-x, kind="stable"))
    for k in (10, 5000, 140_000, len(x)):
        result = gm.run("y[i] = top[i](x[i], k)", {"x": x, "k": k})
        np.testing.assert_array_equal(result.to_numpy(), np.where(ranks < k, x, 0))


def test_a_new_k_compiles_nothing():
    program, A = "T[i,j] = top[j](sum[l](A[i,l] * A[j,l]), k)", sparse(300, 200, entries=900)
    product = A.to_numpy() @ A.to_numpy().T
    gm.run(program, {"A": A, "k": 2})
    before = kernels_in_memory()
    for k in (0, 1, 17, 299, 10**6):
        np.testing.assert_array_equal(
            gm.run(program, {"A": A, "k": k}).to_numpy(), kept(product, k)
        )
    assert kernels_in_memory() == before


def test_vast_extents_cost_their_entries():
    A = sparse(VAST, VAST, entries=400, pool=30)
    rows = {}
    for (i, j), value in entries_of(A).items():
        rows.setdefault(i, []).append((-value, j))
    for k in (3, VAST):
        best = {(i, j): -value for i, row in rows.items() for value, j in sorted(row)[:k]}
        assert entries_of(gm.run("T[i,j] = top[j](A[i,j], k)", {"A": A, "k": k})) == best
    assert not entries_of(gm.run("T[i,j] = bottom[j](A[i,j], 3)", {"A": A}))
    first = {key: value for key, value in entries_of(A).items() if key[1] == 0}
    assert first and entries_of(gm.run("T[i,j] = cumprod[j](A[i,j])", {"A": A})) == first
    steps = gm.from_coords([[5, 5, VAST - 1], [7, 9, VAST - 1]], [2, -2, 4], (VAST, VAST))
    result = gm.run("T[i,j] = cumsum[j](A[i,j])", {"A": steps})
    assert entries_of(result) == {(5, 7): 2, (5, 8): 2, (VAST - 1, VAST - 1): 4}


@pytest.mark.parametrize("formula", ["cumsum[j](A[i,j])", "top[j](A[i,j] + 1, 3)"])
def test_a_result_that_cannot_fit_is_refused_at_once(formula):
    with pytest.raises(gm.MemoryLimitError):
        gm.run(f"T[i,j] = {formula}", {"A": sparse(VAST, VAST, entries=400, pool=30)})


@pytest.mark.parametrize("name", ["cumsum", "cumprod"])
@pytest.mark.parametrize("shape", [(23, 30), (3000, 30)])
def test_scans_pass_unstored_places_of_any_fill(name, shape):
    for fill in (0.0, 1.0, 2.0, np.nan):
        array = patchy(shape, np.array([-1, -1, 1, 1, 2, 2, 0.5, 0, np.inf, np.nan]), fill)
        array[23:] = fill
        result = gm.run(f"T[i,j] = {name}[j](A[i,j])", {"A": with_fill(array, fill, "csf")})
        with np.errstate(invalid="ignore"):
            np.testing.assert_array_equal(result.to_numpy(), getattr(np, name)(array, 1))


def test_a_long_float32_scan_does_not_drift():
    x = np.full((200_000, 2), 0.1, np.float32)
    expected = x.astype(float).cumsum(0)
    np.testing.assert_allclose(gm.run("y[i,j] = cumsum[i](x[i,j])", {"x": x}), expected, rtol=1e-7)
    result = gm.run("y[i] = cumsum[i](x[i])", {"x": x[:, 0].copy()})
    np.testing.assert_allclose(result, expected[:, 0], rtol=1e-7)


PRODUCERS = {
    "a mask": ("where(A[i,j] != 0, -inf, D[i,j])", lambda A, D, x: np.where(A, -np.inf, D)),
    "a counted fill": (
        "sum[k](abs(A[i,k] * A[j,k] - 1))",
        lambda A, D, x: abs(A[:, None] * A - 1).sum(2),
    ),
    "BLAS": ("sum[k](D[i,k] * D[k,j])", lambda A, D, x: D @ D),
    "sparse times dense": ("sum[k](A[i,k] * D[k,j])", lambda A, D, x: A @ D),
    "a maximum": ("max[k](A[i,k] + D[j,k])", lambda A, D, x: (A[:, None] + D).max(2)),
    "a repeated row": ("x[j]", lambda A, D, x: x + 0 * D),
    "a triangle": ("A[i,j] * (i < j)", lambda A, D, x: np.triu(A, 1)),
}


@pytest.mark.parametrize("case", PRODUCERS)
def test_producers(case):
    formula, reference = PRODUCERS[case]
    A, rng = sparse(60, 60, entries=200) * 1.0, np.random.default_rng(0)
    tensors = {"A": A, "D": rng.integers(-9, 9, (60, 60)) * 1.0, "x": rng.integers(1, 9, 60) * 1.0}
    expected = reference(A.to_numpy(), tensors["D"], tensors["x"])
    result = gm.run(f"T[i,j] = top[j]({formula}, 4)", tensors, extents={"i": 60})
    np.testing.assert_array_equal(result.to_numpy(), kept(expected, 4))


@pytest.mark.parametrize("options", [{"passes": "stock"}, {"threads": 2}, {"memory_limit": "2MB"}])
def test_options_keep_the_result(options):
    A = sparse(3000, 300, entries=20_000)
    program = "T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 5)\ny[j] = sum[i](T[i,j] * i)"
    expected = gm.run(program, {"A": A}, outputs=("T", "y"), threads=1)
    result = gm.run(program, {"A": A}, outputs=("T", "y"), **options)
    assert all(entries_of(result[name]) == entries_of(expected[name]) for name in "Ty")


def test_a_slice_of_an_unstored_top_k_comes_from_whole_fibers():
    x = np.random.default_rng(0).random((300, 300))
    program = "T[i,j] = top[j](x[i,j], 200)\ns = sum[i,j](sqrt(T[i,j] * T[j,i]))"
    result = gm.run(program, {"x": x}, memory_limit="700KB")
    np.testing.assert_allclose(result, np.sqrt(kept(x, 200) * kept(x, 200).T).sum())


def test_a_long_float32_sum_is_ranked_in_double_precision():
    A = np.full((6, 20_000), 0.1, np.float32) * np.arange(1, 7, dtype=np.float32)[:, None]
    A[:, ::2] = 0
    program = "T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 2)"
    result = gm.run(program, {"A": gm.tensor(A, format="csr")})
    assert result.dtype == np.float32
    np.testing.assert_allclose(result.to_numpy(), kept(A.astype(float) @ A.T, 2), rtol=1e-6)


@pytest.mark.parametrize("verb", ["top", "bottom"])
def test_long_dense_fibers_with_a_sparse_mask(verb):
    rng = np.random.default_rng(0)
    D = rng.integers(-400, 400, (6, 5000)) * 1.0
    D[0], D[1, :3000], D[2, ::997], D[3] = 1, np.nan, np.nan, np.sort(D[3])
    M = np.where(rng.random(D.shape) < 0.01, rng.integers(-500, 500, D.shape), 0) * 1.0
    program = f"T[i,j] = {verb}[j](where(M[i,j] != 0, M[i,j], D[i,j]), k)"
    for k in (1, 10, 31, 32, 700):
        result = gm.run(program, {"D": D, "M": with_fill(M, 0), "k": k})
        expected = kept(np.where(M, M, D), k, largest=verb == "top")
        np.testing.assert_array_equal(result.to_numpy(), expected)
