"""Rearrangements of tensors that Dask holds. None may fetch its source."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.ir.rearrangements import Concat, Gather, Reshape, Select, Stride
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.held import rearrange_anywhere
from galley_mlir.storage.ingest import as_storage

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
sparse = pytest.importorskip("sparse")

from galley_mlir.storage.held.storage import HeldStorage  # noqa: E402
from tests.backends.chunked import never_fetched  # noqa: E402

SEEDS = range(12)


@pytest.fixture(autouse=True)
def blocks_of_300_bytes():
    with dask.config.set({"array.chunk-size": 1200, "scheduler": "synchronous"}):
        yield


def held(array, rng, fill=None):
    """The array in random chunks. They are sparse if there is a fill."""
    cuts = [np.unique([0, *rng.integers(n, size=rng.integers(3)), n]) for n in array.shape]
    chunks = da.from_array(array, tuple(tuple(np.diff(x).tolist()) for x in cuts))
    if fill is not None:
        chunks = chunks.map_blocks(stored, fill=fill, meta=np.empty(0, array.dtype))
    return as_storage(chunks)


def stored(array, fill):
    return sparse.COO.from_numpy(array, fill_value=fill)


def random_source(rng, shape):
    fill = rng.choice([None, None, 0.0, 7.0, np.nan])
    values = rng.choice([-0.0 if fill is None else 1.0, 2.5, np.nan, -3], shape)
    array = values if fill is None else np.where(rng.random(shape) < 0.5, values, fill)
    return array, fill


def assert_gives(action, sources, expected):
    with never_fetched():
        result = rearrange_anywhere(action, sources)
    assert isinstance(result, HeldStorage) or result.shape == () or 0 in result.shape
    found = dense_array(result.fetched())
    np.testing.assert_array_equal(found, expected, strict=True)
    return result, found


@pytest.mark.parametrize("seed", SEEDS)
def test_selections(seed):
    rng = np.random.default_rng(seed)
    array, fill = random_source(rng, (7, 6, 8))
    action = [
        Select((Stride(0, 2, 2), Stride(1), Stride(2, 7, -3)), (3, 6, 3)),
        Select((Stride(1), 5, Stride(0, 6, -1)), (7, 7)),
        Select((Stride(1, 1), Stride(0), Stride(1, 7, -1)), (6, 6)),
        Select((Stride(0), Stride(0), Stride(0, 2)), (6,)),
        Select((6, 0, 3), ()),
        Select((Stride(0), 0, Stride(1)), (0, 8)),
    ][seed % 6]
    expected = dense_array(rearrange_anywhere(action, [as_storage(array)]))
    assert_gives(action, [held(array, rng, fill)], expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_reshapes(seed):
    rng = np.random.default_rng(seed)
    shapes = [(72,), (6, 12), (2, 36), (9, 8), (6, 1, 3, 4), (2, 3, 12), (72, 1)]
    old, new = (shapes[k] for k in rng.choice(len(shapes), 2, replace=False))
    array, fill = random_source(rng, old)
    result, found = assert_gives(Reshape(new), [held(array, rng, fill)], array.reshape(new))
    if fill is None:
        assert result.format.is_dense and found.tobytes() == array.tobytes()


@pytest.mark.parametrize("seed", SEEDS)
def test_concatenations(seed):
    rng, axis = np.random.default_rng(seed), seed % 2
    arrays, sources = [], []
    for number, length in enumerate((5, 0, 9, 3)):
        array, fill = random_source(rng, (length, 6)[:: 1 - 2 * axis])
        is_held = length and (number == 3 or rng.random() < 0.5)
        arrays.append(array)
        sources.append(held(array, rng, fill) if is_held else as_storage(array))
    expected = np.concatenate(arrays, axis)
    assert_gives(Concat(axis, expected.shape), sources, expected)


GATHERS = [
    Gather(((0,), 1, 2), (9, 6, 4)),
    Gather((2, (1, 0), 3), (3, 2, 7, 4)),
    Gather(((0,), (0,), (0,)), (11,)),
    Gather(((1,), (0,), 2), (4, 5, 4)),
    Gather((0, (0, 1), (1,)), (7, 3)),
    Gather(((), 0, (1,)), (6, 2)),
    Gather(((), (), ()), ()),
    Gather(((0,), 1, 2), (0, 6, 4)),
]


@pytest.mark.parametrize("seed", range(3 * len(GATHERS)))
def test_gathers(seed):
    rng, action = np.random.default_rng(seed), GATHERS[seed // 3]
    array, fill = random_source(rng, (7, 6, 4))
    keys = [
        rng.integers(-extent, extent, [action.shape[axis] for axis in pick]).astype(np.int8)
        for extent, pick in zip(array.shape, action.picks, strict=True)
        if isinstance(pick, tuple)
    ]
    local = [as_storage(x) for x in (array, *keys)]
    sources = [local[0] if seed % 3 == 0 else held(array, rng, fill)]
    sources += [held(x, rng) if seed % 3 < 2 and x.size > 1 else as_storage(x) for x in keys]
    assert_gives(action, sources, dense_array(rearrange_anywhere(action, local)))


@pytest.mark.parametrize("key", [7, -8, 2**63 + 1])
@pytest.mark.parametrize("source_is_held", [False, True])
def test_a_key_out_of_range_gives_the_local_error(key, source_is_held):
    rng, action = np.random.default_rng(0), Gather(((0,),), (3,))
    array, keys = np.arange(7.0), np.array([0, key, 1], np.int64 if key < 8 else np.uint64)
    with pytest.raises(IndexError) as here:
        rearrange_anywhere(action, [as_storage(array), as_storage(keys)])
    sources = (
        (held(array, rng), as_storage(keys))
        if source_is_held
        else (as_storage(array), held(keys, rng))
    )
    with never_fetched(), pytest.raises(gm.GalleyError) as there:
        rearrange_anywhere(action, sources)
    assert (there.type, str(there.value)) == (here.type, str(here.value))


def test_blocks_stay_small_however_skewed_the_result():
    array = np.zeros((40, 40))
    array[3], array[:, 5] = 1, 2
    source, keys = held(array, np.random.default_rng(3), 0.0), np.array([3] * 8 + [9, 30])
    for action, others, expected in [
        (Gather(((0,), 1), (10, 40)), [as_storage(keys)], array[keys]),
        (Reshape((2, 800)), [], array.reshape(2, 800)),
    ]:
        result, _ = assert_gives(action, [source, *others], expected)
        assert max(census.stored for census in result.censuses.values()) <= 300 / 8


def test_huge_extents_cost_nothing():
    n = 10**9
    tensor = gm.from_coords([[0, 5, n - 1], [1, 5, n - 1]], [1.0, 2.0, 3.0], (n, n))
    blocks = [tensor[: n // 2].to_dask(), tensor[n // 2 :].to_dask()]
    source = as_storage(da.concatenate(blocks))
    with never_fetched():
        flat = rearrange_anywhere(Reshape((8, n * n // 8)), [source])
        rows = rearrange_anywhere(
            Gather(((0,), 1), (2, n)), [source, as_storage(np.array([-1, 5]))]
        )
        diagonal = rearrange_anywhere(Select((Stride(0), Stride(0)), (n,)), [source])
    assert [x.fetched().values.tolist() for x in (flat, rows, diagonal)] == [
        [1, 2, 3],
        [3, 2],
        [2, 3],
    ]


def test_a_result_does_not_follow_the_callers_arrays():
    rng, array = np.random.default_rng(0), np.ones(4)
    result = rearrange_anywhere(Concat(0, (8,)), [as_storage(array), held(np.ones(4), rng)])
    array[:] = 5
    assert dense_array(result.fetched()).tolist() == [1] * 8
