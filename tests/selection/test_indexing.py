"""Indexing and its functions against NumPy. Formulas are interpreted, and selections are real."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.arrays.dispatch import call
from galley_mlir.frontend.lazy import indexing
from tests.selection.keys import converted, valid_key
from tests.storage.strategies import assert_same, read_by_contract, stored

pytestmark = pytest.mark.usefixtures("interpreted")
SEEDS = st.integers(0, 2**32).map(np.random.default_rng)
A = np.arange(24.0).reshape(4, 6) * (np.arange(24).reshape(4, 6) % 3 == 1)
MASK = np.array([True, False, True, True])


@settings(max_examples=400)
@given(stored(), SEEDS)
def test_any_key_on_a_tensor(case, rng):
    array, storage = case
    key = valid_key(rng, array)
    convert = rng.choice([np.asarray, np.asarray, gm.tensor])
    result = gm.Tensor._wrap(storage)[converted(key, convert)]
    ours = result if isinstance(result, np.ndarray) else read_by_contract(result._storage)
    assert_same(ours, np.asarray(array[key]))


def test_compound_keys_give_arrays_only_where_the_tensor_is_dense_anyway():
    dense, sparse = gm.tensor(A), gm.tensor(A, format="csr")
    for key in (([0, 1], [1, 4]), np.ix_([0, 1], [1, 4]), dense > 4):
        assert type(dense[key]) is np.ndarray
        assert dense[key].flags.writeable
        assert type(sparse[key]) is gm.Tensor
    assert type(dense[[0, 1], 2:]) is type(dense[MASK]) is gm.Tensor
    for refused in (lambda: dense[[0], [6]], lambda: np.take_along_axis(dense, np.array([[6]]), 1)):
        with pytest.raises(gm.GalleyError, match="index 6 is out of bounds"):
            refused()


@pytest.mark.parametrize("convert", [gm.tensor, gm.lazy, lambda x: gm.tensor(x, format="coo")])
def test_an_empty_mask_is_no_list_of_positions(convert):
    x, flat, square = np.ones((2, 0, 3)), np.zeros(0, bool), np.zeros((2, 0), bool)
    for mask in (np.asarray, gm.tensor):
        assert convert(x)[mask(square)].shape == (0, 3)
        assert convert(x)[:, mask(flat)].shape == (2, 0, 3)
    assert convert(x)[list(square)].shape == x[list(square)].shape  # which NumPy takes as positions


@pytest.mark.parametrize("key", [[[6]], [[0.0]], [[True]], [[0]] * 3, [0]], ids=str)
def test_take_along_axis_refuses_with_our_error_of_the_kind_that_numpy_raises(key):
    with pytest.raises((IndexError, ValueError)) as theirs:
        np.take_along_axis(A, np.array(key), 1)
    for x in (gm.tensor(A), gm.tensor(A, format="csr")):
        with pytest.raises(gm.GalleyError) as ours:
            np.take_along_axis(x, np.array(key), 1)
        assert isinstance(ours.value, theirs.type)


FORMULAS = [
    lambda x: x,
    lambda x: x.T * 2,
    lambda x: x[:, None, :] + x[None],
    lambda x: np.tril(x @ x.T, 1),
    lambda x: np.broadcast_to(x[0], (2, 1, *x[0].shape)),
    lambda x: np.broadcast_to(x.sum(axis=0), (3, x.shape[1])) + 1,
    lambda x: np.ones_like(x),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_keys_in_a_row_on_a_formula(formula):
    rng = np.random.default_rng(0)
    for _ in range(60):
        array = rng.integers(5, size=rng.integers(1, 5, 2))
        expected, ours = formula(array), formula(gm.lazy(array))
        for _ in range(rng.integers(1, 4)):
            key = valid_key(rng, expected)
            convert = rng.choice([np.asarray, gm.lazy, lambda x: gm.lazy(x) | x])
            expected, ours = np.asarray(expected[key]), ours[converted(key, convert)]
        assert_same(np.asarray(pickle.loads(pickle.dumps(ours))), expected)


CALLS = [
    lambda x, k: x[np.ix_(k([3, 0, 0]), k([1, -2]))],
    lambda x, k: x[np.ix_(k(MASK), [1, 4])],
    lambda x, k: x[[0, 3], [1, 4]],
    lambda x, k: x[[]],
    lambda x, k: x[True],
    lambda x, k: x[1, False, :],
    lambda x, k: x[x > 5],
    lambda x, k: x[x < 5],
    lambda x, k: x[:, x.sum(axis=0) > 0],
    lambda x, k: np.take(x, k([[1, -2], [22, 7]])),
    lambda x, k: np.take(x, k(4), axis=1),
    lambda x, k: np.take(x, k([7, -9]), axis=1, mode="wrap"),
    lambda x, k: np.take(x, k([70, -9, 4]), mode="clip"),
    lambda x, k: np.take_along_axis(x, k([[1, 4], [0, -2], [1, 1], [4, 5]]), 1),
    lambda x, k: np.take_along_axis(x, k([[1], [-1]]), 0),
    lambda x, k: np.take_along_axis(x[:1], k([[1], [4]]), 1),
    lambda x, k: np.take_along_axis(x, k([1, 7]), None),
    lambda x, k: np.compress(k([0, 1, 2]), x, axis=0),
    lambda x, k: np.compress(k(MASK), x),
    lambda x, k: np.extract(x > 4, x),
    lambda x, k: np.stack(np.nonzero(x.T)),
    lambda x, k: np.stack(np.where(x == 0)),
    lambda x, k: np.flatnonzero(x - 1),
    lambda x, k: np.argwhere(x > 20),
    lambda x, k: np.argwhere(x[0, 1]),
    lambda x, k: np.repeat(x, k([2, 0, 1, 3]), axis=0),
    lambda x, k: np.repeat(x, k(2)),
    lambda x, k: np.repeat(x, 2.0, axis=1),
    lambda x, k: np.diff(x, prepend=1, append=x[:, :2]),
    lambda x, k: np.diff(x > 0, 2, 0, append=k(True)),
    lambda x, k: np.pad(x, 1),
    lambda x, k: np.pad(x > 0, ((0, 2), (1, 0)), constant_values=k(3)),
    lambda x, k: np.pad(x, (2, 1), constant_values=((1, 2), (3, 4))),
    *(
        lambda x, k, mode=mode: np.pad(x[:1, :], ((2, 0), (13, 14)), mode)
        for mode in ("edge", "wrap", "reflect", "symmetric")
    ),
]


@pytest.mark.parametrize("function", CALLS)
def test_functions(function):
    expected = function(A, np.asarray)
    for x in (gm.lazy(sp.csc_array(A)), gm.tensor(A, format="csr")):
        for convert in (np.asarray, gm.lazy, gm.tensor):
            assert_same(np.asarray(function(x, convert)), expected)


@given(stored(min_rank=1))
def test_nonzero_under_any_fill(case):
    array, storage = case
    found = call(np.nonzero, (gm.Tensor._wrap(storage),), {}, gm.Tensor._wrap)
    assert_same(np.stack([x.to_numpy() for x in found]), np.stack(np.nonzero(array)))


def test_a_mask_from_scipy():
    assert_same(gm.tensor(A, format="csr")[sp.csc_array(A) > 4].to_numpy(), A[A > 4])


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("convert", [np.asarray, gm.lazy])
def test_a_key_out_of_range_is_refused_in_every_dimension(formula, convert):
    x = formula(gm.lazy(A))
    for d, extent in enumerate(x.shape):
        for bad in (extent, -extent - 1):
            with pytest.raises(IndexError, match=f"index {bad} is out of bounds") as caught:
                gm.compute(np.take(x, convert([0, bad]), axis=d))
            assert isinstance(caught.value, gm.GalleyError)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (([0, 1], [0, 1, 2]), "np.ix_"),
        (np.ones(5, bool), "a mask of shape"),
        (np.ones((4, 6, 1), bool), "too many"),
        (np.array([0.5]), "must be integers"),
        ([[0], [1, 2]], "no array"),
        (["a"], "must be integers"),
        (1.0, "no index"),
        (np.uint64([2**64 - 2**40]), "out of bounds"),
    ],
)
def test_bad_keys(key, message):
    with pytest.raises(IndexError, match=message) as caught:
        gm.tensor(A, format="csr")[key]
    assert isinstance(caught.value, gm.ProgramError)


@pytest.mark.parametrize(
    "function", [lambda x: x[x > 0], np.nonzero, lambda x: np.repeat(x[0], x[1].astype(int))]
)
def test_jit_refuses_a_shape_that_depends_on_values(function):
    with pytest.raises(gm.ProgramError, match=r"depends on values.*outside jit"):
        gm.jit(function)(A)


def test_jit_takes_constant_masks_and_traced_keys():
    mask = gm.tensor(A > 4)
    first, second = gm.jit(lambda x, p: (x[MASK, p], x[mask]))(A, np.array([1, 1, 4]))
    assert_same(first.to_numpy(), A[MASK, [1, 1, 4]])
    assert_same(second.to_numpy(), A[A > 4])


@pytest.mark.parametrize("make", [gm.lazy, gm.tensor])
def test_a_vast_mask_that_is_true_at_its_fill(make, monkeypatch):
    monkeypatch.setattr(indexing, "_MOST_LISTED", 0)
    array = np.stack([A, -A, 0 * A])
    x = make(gm.tensor(array, format="csf"))
    for key in (
        array < 5,
        (..., None, A[0] != 1),
        (slice(1, None), A != 4),
        (1, A != 4),
        array > 5,
    ):
        key = key if isinstance(key, tuple) else (key,)
        masks = converted(key, lambda mask: gm.tensor(mask, mask.mean() > 0.5, "csf"))
        assert_same(np.asarray(x[masks]), array[key])


def test_an_empty_key_that_repeats_a_value_is_not_out_of_range():
    x = gm.lazy(np.zeros((0, 2)))
    ordered = np.take_along_axis(x, np.argsort(x, axis=0), 0)
    assert gm.compute(ordered[:, gm.lazy(np.array([1]))]).shape == (0, 1)
    assert gm.compute(x[np.broadcast_to(gm.lazy(np.int64(7)), (0,))]).shape == (0, 2)
