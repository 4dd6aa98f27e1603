"""Selections from storages that are large enough for every way through a level."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.ir.formats import Format
from galley_mlir.runtime import selection
from galley_mlir.storage.selection import descent, points
from galley_passes.native import walk_spans
from tests.storage.strategies import assert_same, read_by_contract

LEVELS = [
    ("dense", "compressed"),
    ("compressed", "compressed"),
    ("compressed", "singleton"),
    ("compressed", "dense"),
    ("dense", "compressed", "compressed"),
    ("compressed", "dense", "hash"),
    ("compressed", "singleton", "singleton"),
    ("dense", "compressed", "singleton"),
]
DTYPES = itertools.cycle([np.float64, np.int8, np.complex128, np.float32, np.int16])


@pytest.fixture(params=["NumPy", "compiled"])
def loops(request, monkeypatch):
    monkeypatch.setattr(selection, "_WORTH_COMPILING", np.inf if request.param == "NumPy" else 0)


def random_keys(rng, shape):
    def vector(extent, count=None):
        keys = rng.integers(-extent, extent, count or rng.choice([1, 3, 40, 200]))
        return keys if count else rng.choice([np.asarray, np.unique, np.sort])(keys % extent)

    def plain(extent):
        start, stop = sorted(rng.integers(extent + 1, size=2).tolist())
        choices = [slice(None), slice(start, stop), slice(start, None, 3), slice(None, None, -2)]
        return [*choices, start % extent][rng.integers(5)]

    yield tuple(map(plain, shape))
    yield np.ix_(*map(vector, shape))
    yield np.ix_(*map(rng.permutation, shape))
    for d in range(len(shape)):
        yield tuple(vector(n) if at == d else plain(n) for at, n in enumerate(shape))
        yield tuple(rng.random(n) < 0.4 if at == d else slice(None) for at, n in enumerate(shape))
        count = rng.choice([2, 300])
        yield tuple(plain(n) if at == d else vector(n, count) for at, n in enumerate(shape))
    yield tuple(vector(n, 300) for n in shape)


@pytest.mark.parametrize(("levels", "dtype"), list(zip(LEVELS, DTYPES, strict=False)))
def test_against_numpy(loops, levels, dtype):
    rng = np.random.default_rng(len(str(levels)))
    for fill in (0, 7):
        shape = (30, 150) if len(levels) == 2 else (6, 9, 90)
        density = rng.random((*shape[:-1], 1)) ** 4 * (rng.random((*shape[:-1], 1)) < 0.8)
        array = np.where(rng.random(shape) < density, rng.integers(8, 99, shape), fill).astype(
            dtype
        )
        order = tuple(rng.permutation(len(shape)).tolist()) if fill else tuple(range(len(shape)))
        tensor = gm.tensor(array, fill, Format(levels, order))
        for key in random_keys(rng, shape):
            if np.size(array[key]) < 50_000:
                result = tensor[key]
                assert_same(read_by_contract(result._storage), np.asarray(array[key]))
                assert not result.shape or not result.format.is_dense


@pytest.mark.parametrize("levels", LEVELS)
def test_points_in_blocks_and_one_by_one(loops, levels, monkeypatch):
    monkeypatch.setattr(points, "BLOCK", 16)
    rng, shape = np.random.default_rng(2), (9, 40, 7)[: len(levels)]
    order = tuple(rng.permutation(len(shape)).tolist())
    for density in (0, 0.02, 0.8):
        array = np.where(rng.random(shape) < density, rng.random(shape), np.nan)
        tensor = gm.tensor(array, np.nan, Format(levels, order))
        keys = tuple(rng.integers(-n, n, 49, np.int8) for n in shape)
        assert_same(np.asarray(tensor[keys]), array[keys])
        singly = [tensor[tuple(map(int, point))].item() for point in zip(*keys, strict=True)]
        assert_same(np.array(singly), array[keys])
        keys[1][-1] = 40
        with pytest.raises(IndexError, match="index 40 is out of bounds for axis 1"):
            tensor[keys]


@pytest.mark.parametrize("format", ["csf", "coo"])
def test_vast_extents(loops, format):
    """The tensor is a small one whose coordinates are far apart, and many keys share a slot."""
    rng, step = np.random.default_rng(1), 2**33 + 2**19
    small = rng.integers(9, size=(12, 12, 12)) * (rng.random((12, 12, 12)) < 0.4)
    coords = np.multiply(small.nonzero(), step)
    vast = gm.tensor(gm.from_coords(coords, small[small != 0], (12 * step,) * 3), format=format)
    keys = rng.integers(-12, 12, (3, 30))
    r, c, k = keys * step
    every = slice(None, None, step)
    assert_same(vast[r, c, k].to_numpy(), small[tuple(keys)])
    assert_same(vast[np.ix_(r, c, k)].to_numpy(), small[np.ix_(*keys)])
    assert_same(vast[r, every, every].to_numpy(), small[keys[0]])
    assert_same(vast[every, c, k].to_numpy(), small[:, keys[1], keys[2]])
    assert_same(vast[vast > 4].to_numpy(), small[small > 4])
    assert vast[:, :, k + 2**20].nnz == 0
    assert vast[::-1, 1:, k].nnz == np.count_nonzero(small[:, 1:, keys[2]])


@pytest.mark.parametrize("format", ["csf", "coo", ("dense", "compressed", "compressed")])
def test_a_few_rows_or_entries_take_little_memory(format):
    rng = np.random.default_rng(0)
    entries = gm.from_coords(rng.integers(2000, size=(3, 200_000)), 1.0, (2000,) * 3)
    tensor, keys = gm.tensor(entries, format=format), np.array([5, 1999, 5])
    for key in (keys, (keys, keys, keys), (keys, slice(9, None)), np.ix_(keys, keys), slice(3, 6)):
        tensor[key]
        tensor._storage.rearrangements().clear()
        tracemalloc.start()
        tensor[key]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100_000


def test_columns_come_from_a_kept_layout_in_the_same_format(monkeypatch):
    matrix = sp.random_array((300, 400), density=0.05, format="csr", rng=0)
    tensor, columns = gm.tensor(matrix), np.array([7, 3, 7])
    by_a_pass = tensor[:, columns]
    tensor._storage.layout(Format(("dense", "compressed"), (1, 0)))
    monkeypatch.delattr(descent, "match_level")
    by_layout = tensor[:, columns]
    assert by_layout.format == by_a_pass.format
    assert_same(by_layout.to_numpy(), matrix.toarray()[:, columns])


def test_all_but_a_few_places_of_a_vast_matrix():
    n = 10**6
    matrix = gm.from_coords([[0, 2, n - 1], [5, 7, n - 1]], [3, 9, 4], (n, n))
    rest = matrix[matrix < 5]
    assert rest.shape == (n * n - 1,)
    assert rest.to_coords()[0][0].tolist() == [5, n * n - 2]
    with pytest.raises(gm.MemoryLimitError, match="holds at the fill"):
        np.nonzero(matrix < 5)


def test_a_sparse_key_stays_sparse():
    key = gm.from_coords([[0, 2], [5, 10**9 - 1]], [1, -1], (3, 10**9))
    result = gm.compute(gm.lazy(np.array([0.5, 2, 3]))[gm.lazy(key).T])
    assert (result.shape, result.fill_value) == ((10**9, 3), 0.5)
    assert [x.tolist() for x in (*result.to_coords()[0], result.to_coords()[1])] == [
        [5, 10**9 - 1],
        [0, 2],
        [2, 3],
    ]


@pytest.mark.parametrize("program", ["B[i,j] = A[p[i],j]", "B[i,j] = A[i,p[j]]"])
def test_the_memory_limit_holds(program):
    matrix = gm.tensor(sp.random_array((2000, 2000), density=0.1, format="csr", rng=0))
    few, many = np.arange(20), np.arange(20_000) % 2000
    assert gm.run(program, {"A": matrix, "p": few}, memory_limit="1MB").nnz > 0
    with pytest.raises(gm.MemoryLimitError, match="memory_limit"):
        gm.run(program, {"A": matrix, "p": many}, memory_limit="8MB")


def test_the_runtime_knows_the_compiled_sizes():
    assert selection._LONGEST_RANKED == walk_spans.LONGEST_RANKED
    assert selection._BLOCK == walk_spans.BLOCK
    assert selection._COPIES == walk_spans.COPIES
