"""Loops that work on their changes, against the same passes in NumPy and as written."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.driver.loops import changes_course
from galley_mlir.driver.loops.on_changes import OnChanges

N = 60
PATHS = "while changed(d): d[j] = min(d[j], min[i](d[i] + W[i,j]))"
LEVELS = """
    while changed(seen):
        t = t + 1
        near[j] = any[i](seen[i] & A[i,j])
        level[j] = where(near[j] & ~seen[j], t, level[j])
        seen[j] = seen[j] | near[j]
"""
FLAT_CORES = """
    degree[i] = sum[j](A[i,j])
    while any[i](core[i] < 0):
        gone[i] = (core[i] < 0) & (degree[i] <= k)
        core[i] = where(gone[i], k, core[i])
        degree[i] = degree[i] - sum[j](gone[j] & A[j,i])
        k = k + ~any[i](gone[i])
"""
NESTED_CORES = """
    while any[i](alive[i]):
        core[i] = where(alive[i], k, core[i])
        k = k + 1
        while changed(alive):
            alive[i] = alive[i] & (sum[j](A[i,j] * alive[j]) >= k)
"""


@pytest.fixture(autouse=True)
def passes(monkeypatch):
    """Lets small loops work on changes, and lists how many passes each go of that makes."""
    made, advance = [], OnChanges.advance

    def noted(*arguments):
        result = advance(*arguments)
        made.append(result.passes)
        return result

    monkeypatch.setattr(OnChanges, "advance", noted)
    monkeypatch.setattr(changes_course, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(changes_course, "ALWAYS_PUSHED", N // 6)
    monkeypatch.setattr(changes_course, "MASKED_PULL_ABOVE", 0)
    monkeypatch.setattr(changes_course, "ALWAYS_SCANNED", 0)
    return made


def edges(seed, degree=2):
    found = np.random.default_rng(seed).random((N, N)) < degree / N / 2
    return (found | found.T | np.eye(N, k=1, dtype=bool) | np.eye(N, k=-1, dtype=bool)) & (
        ~np.eye(N, dtype=bool)
    )


def weights(seed, fill=np.inf):
    return np.where(edges(seed), np.random.default_rng(seed).integers(1, 9, (N, N)), fill)


def sparse(array, fill=0):
    where = (array != fill).nonzero()
    stored = gm.from_coords(where, array[where], array.shape, fill)
    return gm.tensor(stored, format="csr") if array.ndim == 2 else stored


def source(at=0.0, elsewhere=np.inf):
    return np.where(np.arange(N) == 0, at, elsewhere)


def states(step, state):
    """The state before each pass of a fixpoint, and after the last."""
    found = [state]
    with np.errstate(invalid="ignore"):
        while len(found) < 2 or not np.array_equal(*found[-2:], equal_nan=True):
            found.append(step(found[-1]))
    return found


def relaxing(W):
    return lambda d: np.minimum(d, (d[..., None] + W).min(axis=-2))


def note_of(text, tensors, **options):
    steps = gm.explain(text, tensors, **options).to_dict()["steps"]
    return next(step["note"] for step in steps if step["kind"] == "loop")


@pytest.mark.parametrize("seed", range(3))
def test_each_pass_gives_the_state_of_the_written_one(seed, passes):
    W = weights(seed)
    tensors = {"W": sparse(W, np.inf), "d": source()}
    *unfinished, last = states(relaxing(W), source())
    for count, expected in enumerate(unfinished):
        with pytest.raises(gm.ConvergenceError) as raised:
            gm.run(PATHS, tensors, max_steps=count)
        np.testing.assert_array_equal(raised.value.state["d"], expected)
    passes.clear()
    np.testing.assert_array_equal(gm.run(PATHS, tensors), last)
    assert sum(passes) == len(unfinished)
    np.testing.assert_array_equal(tensors["d"], source())


@pytest.mark.parametrize("odd", [np.nan, -np.inf])
@pytest.mark.parametrize("is_weight", [False, True])
def test_a_value_that_an_unstored_infinity_does_not_absorb(odd, is_weight):
    W, d = weights(0), source()
    if is_weight:
        W[20, 21] = odd
    else:
        d[20] = odd
    found = gm.run(PATHS, {"W": sparse(W, np.inf), "d": d})
    np.testing.assert_array_equal(found, states(relaxing(W), d)[-1])


def test_a_start_that_is_not_at_rest_gets_a_written_pass_first(passes):
    C, start = weights(1, 0.0), source(np.inf, -np.inf)
    found = gm.run(
        "while changed(w): w[j] = max(w[j], max[i](min(w[i], C[i,j])))",
        {"C": sparse(C), "w": start},
    )
    expected = states(lambda w: np.maximum(w, np.minimum(w[:, None], C).max(axis=0)), start)
    np.testing.assert_array_equal(found, expected[-1])
    assert 0 < sum(passes) < len(expected) - 1


@pytest.mark.parametrize("form", [sparse, scipy.sparse.csc_array])
def test_levels_by_pushes_and_pulls(form, passes):
    A, seen = edges(2, degree=6), source(True, False)
    tensors = {"A": form(A), "seen": seen, "level": seen - 1, "t": 0}
    found = gm.run(LEVELS, tensors, outputs=["level", "t"])
    reached = states(lambda seen: seen | (seen @ A), seen)
    np.testing.assert_array_equal(found["level"], np.sum(np.logical_not(reached), axis=0))
    assert int(found["t"]) == sum(passes) == len(reached) - 1


def test_a_break_leaves_with_what_the_pass_has_done_so_far(passes):
    text = """
        for t in range(100):
            d[j] = min(d[j], min[i](d[i] + W[i,j]))
            if sum[j](d[j] < inf) > 30: break
            before[j] = d[j]
    """
    W = weights(0)
    tensors = {"W": sparse(W, np.inf), "d": source(), "before": source()}
    found = gm.run(text, tensors, outputs=["d", "before", "t"])
    expected = states(relaxing(W), source())
    count = next(k for k, d in enumerate(expected) if np.isfinite(d).sum() > 30)
    assert int(found["t"]) == count - 1 == sum(passes)
    np.testing.assert_array_equal(found["d"], expected[count])
    np.testing.assert_array_equal(found["before"], expected[count - 1])


@pytest.mark.parametrize("text", [FLAT_CORES, NESTED_CORES])
def test_core_numbers(text, passes, monkeypatch):
    monkeypatch.setattr(changes_course, "CROWDED_ABOVE", 1)
    monkeypatch.setattr(changes_course, "_COURSES", changes_course.BoundedCache(8))
    sums, compute = [], OnChanges._computed_totals
    monkeypatch.setattr(OnChanges, "_computed_totals", lambda *x: sums.append(x) or compute(*x))
    A, alive, expected = edges(3, degree=5), np.ones(N, bool), np.zeros(N, int)
    for k in range(N):
        expected[states(lambda x, k=k: x & (A @ (1 * x) >= k), alive)[-1]] = k
    tensors = {"A": sparse(A), "core": np.full(N, -1), "alive": alive, "k": 0}
    np.testing.assert_array_equal(gm.run(text, tensors, outputs=["core"])["core"], expected)
    assert sum(passes) > expected.max()
    assert len(sums) == 1


@pytest.mark.parametrize("degree", [0, 8])
def test_a_formula_is_computed_anew_when_its_scalar_changes(degree):
    text = """
        for t in range(8):
            c[i] = min(c[i], min[j](where(A[i,j], c[j], 99)))
            low[i] = low[i] + (c[i] < k) * (low[i] < k)
            k = k + 40 * (t == 1)
    """
    A, c, low = edges(7, degree), np.arange(N), np.zeros(N, int)
    found = gm.run(text, {"A": sparse(A), "c": c, "low": low, "k": 1}, outputs=["low"])
    for k in [1, 1] + [41] * 6:
        c = np.minimum(c, np.where(A, c, 99).min(axis=1))
        low = low + (c < k) * (low < k)
    np.testing.assert_array_equal(found["low"], low)


def test_a_kept_sum_wraps_around_as_a_new_one_does(passes):
    S = (weights(4, 0) * (2**61 + 12345)).astype(np.int64) * 7
    text = "while changed(x): x[j] = x[j] | (sum[i](S[i,j] * x[i]) > 0)"
    expected = states(lambda x: x | (x @ S > 0), np.arange(N) < 5)
    found = gm.run(text, {"S": sparse(S), "x": expected[0]})
    np.testing.assert_array_equal(found, expected[-1])
    assert sum(passes) > 1


def test_a_kept_minimum_gives_way_when_a_term_gets_worse(passes):
    text = """
        for t in range(12):
            d[j] = where(j == 0, 9 * (t > 5), 1 + min[i](where(A[i,j], d[i], 99)))
    """
    A, d = edges(5, degree=0), source(0, 100)
    found = gm.run(text, {"A": sparse(A), "d": d})
    for t in range(12):
        d = np.where(np.arange(N) == 0, 9 * (t > 5), 1 + np.where(A, d[:, None], 99).min(axis=0))
    np.testing.assert_array_equal(found, d)
    assert 5 < sum(passes) < 12


def test_several_sources_in_numpy_style(passes):
    W, start = weights(6), np.array([np.roll(source(), 20 * k) for k in range(3)])
    stored = sparse(W, np.inf)
    found = gm.fixpoint(relaxing(stored), sparse(start, np.inf))
    np.testing.assert_array_equal(found, states(relaxing(W), start)[-1])
    assert sum(passes) > 0


def test_state_too_large_to_be_dense_stays_sparse(passes):
    n, chain = 10**11, np.arange(9) * 10**9
    A = gm.from_coords([chain[:-1], chain[1:]], True, (n, n))
    text = "while changed(T): T[i,j] = T[i,j] | any[k](T[i,k] & A[k,j])"
    assert gm.run(text, {"A": A, "T": A}).nnz == 9 * 8 // 2
    assert sum(passes) == 8


def test_explain_says_what_is_done_or_why_not():
    tensors = {"W": sparse(weights(0), np.inf), "d": source()}
    assert "d takes in the changed terms" in note_of(PATHS, tensors)
    assert "tuned kernels" in note_of(PATHS, tensors, passes="stock")
    assert "too large" in note_of(PATHS, tensors, memory_limit=2000)
    for reason, body in {
        "sum of floats": "d[j] = 1 + sum[i](d[i] * W[i,j])",
        "a scan": "d[j] = cumsum[j](min(d[j], 1))",
        "costs little": "d[j] = d[j] / 2",
    }.items():
        assert reason in note_of(f"for t in range(9): {body}", tensors)
