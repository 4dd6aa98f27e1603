"""A sparse change to a dense tensor starts from that tensor, and never overwrites a live one."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.backends.mlir.replay import shelf
from galley_mlir.runtime.launch.updates import UpdateLaunch

FORMS = {
    "min(d[IDX], D[IDX])": (np.inf, float, lambda d, D, v: np.minimum(d, D)),
    "D[IDX] + d[IDX]": (0, np.int64, lambda d, D, v: D + d),
    "d[IDX] - 2 * D[IDX] * v[IDX]": (0, float, lambda d, D, v: d - 2 * D * v),
    "d[IDX] + D[IDX] + D[IDX] * d[IDX]": (0, complex, lambda d, D, v: d + D + D * d),
    "d[IDX] | D[IDX]": (False, bool, lambda d, D, v: d | D),
    "d[IDX] & ~D[IDX]": (False, bool, lambda d, D, v: d & ~D),
    "where(D[IDX], v[IDX], d[IDX])": (0, np.int32, lambda d, D, v: np.where(D, v, d)),
    "where(D[IDX] < 9, d[IDX] + 1, d[IDX])": (9, float, lambda d, D, v: d + (D < 9)),
    "where(D[IDX] == 0, d[IDX], 7)": (0, float, lambda d, D, v: np.where(D, 7, d)),
}


def operands(shape, fill, dtype, share=0.01):
    rng = np.random.default_rng(0)
    d, v, D = rng.integers(0, 5, (3, *shape)).astype(dtype)
    return d, np.where(rng.random(shape) < share, D, dtype(fill)), v


def stored(D, fill):
    at = np.nonzero(fill != D)
    return gm.from_coords(at, D[at], D.shape, fill)


def check(form, shape, order="C", **options):
    fill, dtype, reference = FORMS[form]
    d, D, v = operands(shape, fill, dtype)
    indices = ",".join("ijk"[: len(shape)])
    text = f"y[IDX] = {form}".replace("IDX", indices)
    tensors = {"d": d.copy(order), "D": stored(D, fill), "v": v}
    program = gm.compile(text, {x: t for x, t in tensors.items() if f"{x}[" in text}, **options)
    np.testing.assert_array_equal(program(), reference(d, D, v))
    np.testing.assert_array_equal(tensors["d"], d)
    return str(program.physical_plan)


@pytest.mark.parametrize("form", FORMS)
def test_a_sparse_change_updates_a_vector(form):
    assert "update d (i: dense)" in check(form, (5000,))


@pytest.mark.parametrize("form", list(FORMS)[::3])
@pytest.mark.parametrize(("shape", "order"), [((70, 90), "F"), ((20, 30, 10), "C")])
def test_a_sparse_change_updates_any_rank_and_layout(form, shape, order):
    assert "update d" in check(form, shape, order)


def test_a_scan_of_an_update_takes_in_every_entry():
    d, D, _ = operands((5000,), 0, float)
    result = gm.run("y[i] = cumsum[i](d[i] + D[i])", {"d": d, "D": stored(D, 0)})
    np.testing.assert_array_equal(result, np.cumsum(d + D))


def test_upstream_alone_writes_every_entry():
    assert "update" not in check("D[IDX] + d[IDX]", (5000,), passes="stock")


def test_a_sparse_mask_updates_whole_rows():
    _, D, _ = operands((3000,), False, bool)
    X = np.random.default_rng(1).random((3000, 5))
    tensors = {"X": X, "M": stored(D, False), "v": np.arange(5.0)}
    program = gm.compile("Y[i,j] = where(M[i], v[j], X[i,j])", tensors)
    assert "update X" in str(program.physical_plan)
    np.testing.assert_array_equal(program(), np.where(D[:, None], np.arange(5.0), X))


@pytest.mark.parametrize("form", ["min(d[i], D[i])", "D[i] - d[i]"])
def test_a_fill_that_changes_the_base_is_no_update(form):
    d, D, _ = operands((5000,), 2, float)
    program = gm.compile(f"y[i] = {form}", {"d": d, "D": stored(D, 2)})
    assert "update" not in str(program.physical_plan)
    np.testing.assert_array_equal(program(), np.minimum(d, D) if "min" in form else D - d)


@pytest.fixture
def takeovers(monkeypatch):
    """For each launch of an update, whether it wrote into its base's own buffer."""
    found, run = [], UpdateLaunch.run

    def watched(launch, tensors, *rest):
        before = tensors[launch.base].values.ctypes.data
        result = run(launch, tensors, *rest)
        found.append(result.values.ctypes.data == before)
        return result

    monkeypatch.setattr(shelf, "PATIENCE", 10**9)  # a tape would make the launches instead
    monkeypatch.setattr(UpdateLaunch, "run", watched)
    return found


@pytest.mark.parametrize("holder", [np.asarray, gm.tensor, lambda d: d[::-1][::-1]])
def test_a_loop_copies_the_state_it_is_given_and_then_updates_its_own(holder, takeovers):
    d, D, _ = operands((5000,), 0, float)
    start = d.copy()
    text = "for t in range(4):\n    d[i] = d[i] - D[i]"
    result = gm.run(text, {"d": holder(start), "D": stored(D, 0)}, outputs=["d"])["d"]
    np.testing.assert_array_equal(result, d - 4 * D)
    np.testing.assert_array_equal(start, d)
    assert takeovers == [False, True, True, True]


def test_a_dense_step_in_a_loop_writes_over_its_dead_state(takeovers):
    x, p = np.random.default_rng(0).integers(0, 9, (2, 50_000)) * 1.0
    start = x.copy()
    text = "for t in range(4):\n    x[i] = x[i] + 0.5 * p[i]"
    result = gm.run(text, {"x": start, "p": p}, outputs=["x"])["x"]
    np.testing.assert_array_equal(result, x + 2 * p)
    np.testing.assert_array_equal(start, x)
    assert takeovers == [False, True, True, True]


def test_a_base_that_is_also_read_transposed_is_copied(takeovers):
    _, D, _ = operands((80, 80), False, bool, 0.05)
    expected = X = np.random.default_rng(1).random((80, 80))
    for _ in range(3):
        expected = np.where(D, expected.T, expected)
    text = "for t in range(3):\n    X[i,j] = where(M[i,j], X[j,i], X[i,j])"
    result = gm.run(text, {"X": X, "M": stored(D, False)}, outputs=["X"])["X"]
    np.testing.assert_array_equal(result, expected)
    assert takeovers == [False] * 3


def test_what_was_measured_of_a_base_does_not_outlast_its_update():
    d, D, _ = operands((5000,), 0, float)
    text = """
        for t in range(3):
            low = sum[i](d[i] * D[i] / (d[i] + 1))
            d[i] = d[i] - 100 * D[i]
    """
    results = gm.run(text, {"d": d, "D": stored(D, 0), "low": 0.0}, outputs=["d", "low"])
    before = d - 200 * D
    assert float(results["low"]) == pytest.approx((before * D / (before + 1)).sum())
    assert float(results["d"].min()) == (d - 300 * D).min()
