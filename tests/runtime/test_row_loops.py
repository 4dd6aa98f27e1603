"""Loops that read or write a row by their counter go round on a tape, with NumPy's values."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.errors import OutOfRangeError
from galley_mlir.runtime.counters import COUNTERS
from tests.programs.taped import bits, with_tapes, without_tapes

PASSES = 40
rng = np.random.default_rng(0)


def awkward(shape, dtype="float64"):
    """Values that any arithmetic on the way would change."""
    values = rng.integers(-50, 50, shape).astype(dtype)
    if values.dtype.kind == "f":
        special = rng.choice([np.nan, np.inf, -np.inf, -0.0], shape).astype(dtype)
        values = np.where(rng.random(shape) < 0.3, special, values)
    return values


def taped(text, tensors, output="P"):
    """The result, and how many plays it took once its tapes were recorded."""
    with without_tapes():
        expected = bits(gm.run(text, tensors, outputs=[output])[output])
    with with_tapes():
        for _ in range(3):
            before = COUNTERS.tapes_played, COUNTERS.planning_seconds
            result = gm.run(text, tensors, outputs=[output])[output]
            assert bits(result) == expected
    assert COUNTERS.planning_seconds == before[1]
    return result.to_numpy(), COUNTERS.tapes_played - before[0]


def assert_same_bits(found, expected):
    assert found.dtype == expected.dtype
    assert found.tobytes() == expected.tobytes()


@pytest.mark.parametrize("dtype", ["float64", "float32", "int8"])
@pytest.mark.parametrize("order", "CF")
def test_rows_are_copied_exactly(dtype, order):
    X, P = (awkward((PASSES, 7), dtype).copy(order) for _ in range(2))
    keys, start = rng.integers(-PASSES, PASSES, PASSES), P.copy()
    text = "for t in range(3, 38): P[u,j] = where(u == t, X[o[t],j], P[u,j])"
    found, plays = taped(text, {"X": X, "P": P, "o": keys})
    assert_same_bits(P, start)
    start[3:38] = X[keys[3:38]]
    assert_same_bits(found, start)
    assert 0 < plays < 5


@pytest.mark.parametrize("read", ["o[t],i,j", "i,o[t],j", "j,i,o[t]"])
@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_any_axis_in_any_layout(read, axes):
    X = rng.integers(0, 99, (4, 4, 4)).transpose(axes)
    keys = rng.integers(-4, 4, PASSES).astype(np.int8)
    text = f"for t in range({PASSES}): P[i,j] = 3 * P[i,j] + X[{read}]"
    expected, axis = np.zeros((4, 4), int), read.split(",").index("o[t]")
    for key in keys:
        expected = 3 * expected + (X.take(key, axis).T if axis == 2 else X.take(key, axis))
    found, plays = taped(text, {"X": X, "P": np.zeros((4, 4), int), "o": keys})
    assert_same_bits(found, expected)
    assert plays


def test_a_row_is_made_of_the_one_before_it():
    text = "for t in range(1, 3000): P[u,j] = where(t == u, P[t - 1,j] + X[t,j], P[u,j])"
    X = rng.integers(0, 9, (3000, 5))
    found, plays = taped(text, {"X": X, "P": X})
    assert_same_bits(found, X.cumsum(axis=0))
    assert 0 < plays < 100


@pytest.mark.parametrize("make", [np.asarray, np.asfortranarray, sp.csr_array])
def test_a_place_outside_sets_nothing(make):
    P, v = rng.random((6, 9)) * (rng.random((6, 9)) < 0.3), awkward(6)
    for t in (4, 0, 8, 9, -1, 2**31, 2**32 + 1, 2**63 - 1, -(2**63), 5):
        found = gm.run("Q[i,u] = where(u == t, v[i], P[i,u])", {"P": make(P), "v": v, "t": t})
        np.testing.assert_array_equal(found.to_numpy(), np.where(np.arange(9) == t, v[:, None], P))


@pytest.mark.parametrize("key", [np.int64(5), np.int8(-6), np.uint8(255), np.uint64(2**64 - 1)])
def test_a_key_out_of_range_leaves_the_tape(key):
    keys = np.ones(PASSES, key.dtype)
    text = f"for t in range({PASSES}): P[j] = P[j] + X[o[t],j]"
    tensors = {"X": np.ones((5, 3)), "P": np.ones(3), "o": keys}
    assert taped(text, tensors)[1]
    keys[30] = key
    with with_tapes(), pytest.raises(OutOfRangeError, match=f"index {key} is out of bounds"):
        gm.run(text, tensors)


def test_rows_of_a_sparse_matrix():
    X = sp.random_array((PASSES, 30), density=0.1, format="csr", rng=0)
    text = f"for t in range({PASSES}): P[j] = P[j] + X[t,j]"
    np.testing.assert_allclose(taped(text, {"X": X, "P": np.ones(30)})[0], 1 + X.sum(axis=0))


def test_viterbi_goes_round_by_itself():
    A, E, keys = rng.random((6, 6)), rng.random((6, 3)), rng.integers(0, 3, PASSES)
    text = f"""
        for t in range({PASSES}):
            b[j] = argmax[i](v[i] + A[i,j])
            v[j] = max[i](v[i] + A[i,j]) + E[j,o[t]]
            P[u,j] = where(u == t, b[j], P[u,j])
    """
    v, expected = rng.random(6), np.zeros((PASSES, 6), int)
    found, plays = taped(text, {"A": A, "E": E, "o": keys, "v": v, "P": expected})
    for t, key in enumerate(keys):
        paths = v[:, None] + A
        expected[t], v = paths.argmax(axis=0), paths.max(axis=0) + E[:, key]
    assert_same_bits(found, expected)
    assert 0 < plays < 5


BODIES = {
    "shifted": lambda x: np.concatenate([x[:1], x[2:] + x[:-2], x[-1:]]),
    "reversed": lambda x: x[::-1] + 2 * x,
    "columns": lambda x: np.concatenate([x[:, 1:], x[:, :1] + 1], axis=1),
    "strided": lambda x: x + x[::2, ::-2].sum() + x[1, 2],
    "reshaped": lambda x: x.reshape(3, 8)[::-1].reshape(4, 6) + 2 * x,
    "diagonal": lambda x: x + x[:, :4].diagonal()[:, None],
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", BODIES)
def test_slices_reshapes_and_concatenations(name, order):
    expected = start = rng.integers(1, 99, (4, 6)).copy(order)
    for _ in range(PASSES):
        expected = BODIES[name](expected)
    loop = gm.jit(lambda x: gm.fori_loop(0, PASSES, lambda _, x: BODIES[name](x), x))
    with with_tapes():
        for _ in range(3):
            before = COUNTERS.tapes_played
            assert_same_bits(loop(start).to_numpy(), expected)
    if order == "C" and name in ("shifted", "diagonal"):
        assert 0 < COUNTERS.tapes_played - before < 5
