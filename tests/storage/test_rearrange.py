import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.ir.rearrangements import Concat, Gather, Reshape, Select, Stride
from galley_mlir.storage.assemble import entries
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.rearrange import rearrange
from tests.storage.strategies import assert_same, read_by_contract, stored


def check(action, sources, expected):
    result = rearrange(action, sources)
    assert_same(read_by_contract(result), np.asarray(expected))
    return result


@settings(max_examples=400)
@given(stored(), st.data())
def test_select(case, data):
    array, storage = case
    picks, extents = [], {}
    for size in array.shape:
        if size and data.draw(st.integers(0, 3)) == 3:
            picks.append(data.draw(st.integers(0, size - 1)))
            continue
        span = range(size)[data.draw(st.just(slice(None)) | st.slices(size))]
        axis = data.draw(st.sampled_from([len(extents), len(extents), *extents]))
        extents[axis] = min(len(span), extents.get(axis, len(span)))
        picks.append(Stride(axis, span.start, span.step))
    shape = tuple(extents.values())
    grid = np.indices(shape)
    index = [p.start + p.step * grid[p.axis] if isinstance(p, Stride) else p for p in picks]
    expected = np.empty(shape, array.dtype) if 0 in shape else array[tuple(index)]
    result = check(Select(tuple(picks), shape), [storage], expected)
    assert not shape or result.format.is_dense == storage.format.is_dense


@given(stored(), st.data())
def test_reshape(case, data):
    array, storage = case
    shape = []
    for _ in range(data.draw(st.integers(0, 3))):
        left = array.size // math.prod(shape)
        shape.append(data.draw(st.sampled_from([d for d in range(1, 26) if left % d == 0])))
    shape = (*shape, array.size // math.prod(shape))
    check(Reshape(shape), [storage], array.reshape(shape))


@given(stored(min_rank=1), st.data())
def test_concat(case, data):
    array, storage = case
    axis = data.draw(st.integers(0, array.ndim - 1))
    shape = (*array.shape[:axis], data.draw(st.integers(0, 3)), *array.shape[axis + 1 :])
    other, other_storage = data.draw(stored(shape=shape, dtype=array.dtype.name))
    expected = np.concatenate([array, other, array], axis)
    check(Concat(axis, expected.shape), [storage, other_storage, storage], expected)


@settings(max_examples=400)
@given(stored(min_rank=1), st.integers(0, 2**32))
def test_gather(case, seed):
    array, storage = case
    rng = np.random.default_rng(seed)
    own = [d for d, size in enumerate(array.shape) if not size or rng.random() < 0.4]
    extents = [*(array.shape[d] for d in own), *rng.integers(0, 7, rng.integers(3)).tolist()]
    along = [rng.permutation(len(extents))[: rng.integers(3)].tolist() for _ in array.shape]
    along = [[own.index(d)] if d in own else axes for d, axes in enumerate(along)]
    used = rng.permutation(sorted({axis for axes in along for axis in axes})).tolist()
    shape = tuple(extents[axis] for axis in used)
    grid = np.indices(shape)
    picks, keys, index = [], [], []
    for d, size in enumerate(array.shape):
        axes = tuple(map(used.index, along[d]))
        picks.append(axes[0] if d in own else axes)
        if d not in own:
            keys.append(rng.integers(-size, size, [shape[axis] for axis in axes]))
        index.append(grid[axes[0]] if d in own else keys[-1][tuple(grid[axis] for axis in axes)])
    sources = [storage, *map(as_storage, keys)]
    check(Gather(tuple(picks), shape), sources, array[tuple(index)])


@pytest.mark.parametrize("index", [3, -4])
def test_gather_refuses_an_index_out_of_range(index):
    with pytest.raises(gm.TensorError, match=str(index)) as caught:
        rearrange(Gather(((0,),), (1,)), [as_storage([1, 2, 3]), as_storage([index])])
    assert isinstance(caught.value, IndexError)
    assert isinstance(caught.value, gm.ProgramError)


def test_vast_extents_cost_nothing():
    n = 10**12
    vast = gm.from_coords([[7, n - 1], [7, 3]], [1, 2], (n, n))._storage

    def listed(action, *others):
        coords, values = entries(rearrange(action, [vast, *others]))
        return sorted(zip(*(part.tolist() for part in (*coords, values)), strict=True))

    assert listed(Select((Stride(0), Stride(0)), (n,))) == [(7, 1)]
    assert listed(Select((Stride(0, n - 1, -1), 3), (n,))) == [(0, 2)]
    assert listed(Reshape((n // 10, n * 10))) == [(0, 7 * n + 7, 1), (n // 10 - 1, 9 * n + 3, 2)]
    assert listed(Gather(((0,), 1), (1, n)), as_storage([-1])) == [(0, 3, 2)]
    assert listed(Concat(0, (2 * n, n)), vast)[-1] == (2 * n - 1, 3, 2)


def test_a_persistent_source_keeps_a_few_recent_results():
    storage = gm.tensor(np.eye(50), format="csr")._storage
    rows = [Select((row, Stride(0)), (50,)) for row in range(50)]
    results = [rearrange(action, [storage]) for action in rows]
    assert rearrange(rows[-1], [storage]) is results[-1]
    assert len(storage.rearrangements()) == 8
