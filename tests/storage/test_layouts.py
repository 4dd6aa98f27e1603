import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.ir.formats import Format
from galley_mlir.ir.properties.bounds import bounds_of_values
from galley_mlir.storage.assemble import assemble, entries
from galley_mlir.storage.formats import CSC, CSR
from tests.storage.strategies import assert_same, formats, non_fill, read_by_contract, stored


@settings(max_examples=500)
@given(stored(), st.data())
def test_any_format_converts_to_any_other(case, data):
    array, storage = case
    assert_same(read_by_contract(storage), array)
    target = data.draw(formats(array.ndim))
    layout = storage.layout(target)
    assert layout.format == target and layout.given_sparse == storage.given_sparse
    assert_same(read_by_contract(layout), array)
    assert storage.layout(target) is layout and storage.layout_bytes(target) == 0


@settings(max_examples=300)
@given(stored())
def test_statistics_hold(case):
    array, storage = case
    mask = non_fill(array, storage.fill)
    assert storage.nnz == mask.sum()
    assert storage.all_ones == (storage.values == 1).all()
    if array.size and not np.isnan(storage.fill):
        assert storage.bounds == bounds_of_values(array)
    is_exact = storage.stored == storage.nnz
    for axis in range(array.ndim):
        slices = mask.sum(tuple(a for a in range(array.ndim) if a != axis))
        truth = np.count_nonzero(slices), slices.max(initial=0)
        found = storage.degrees.distinct[axis], storage.degrees.largest[axis]
        assert found == truth if is_exact else found[0] >= truth[0] and found[1] >= truth[1]
        assert storage.degrees.fanout[axis] >= mask.sum(axis).max(initial=0)


@pytest.mark.parametrize("dtype", ["bool", "int64", "uint64", "float32", "complex64"])
@pytest.mark.parametrize("first", ["dense", "compressed"])
@pytest.mark.parametrize("second", ["dense", "hash"])
def test_large_matrices_transpose(dtype, first, second):
    rng = np.random.default_rng(0)
    array = (rng.integers(0, 9, (90, 120)) * (rng.random((90, 120)) < 0.4)).astype(dtype)
    array[5], array[:, 7] = 0, 0
    storage = gm.tensor(array, format=(first, "compressed"))._storage
    assert_same(read_by_contract(storage.layout(Format((second, "compressed"), (1, 0)))), array)


@pytest.mark.parametrize("extent", [7, 10**5, 10**12, 2**63 - 1])
def test_entries_sort_and_sum_at_any_extent(extent):
    rng = np.random.default_rng(1)
    coords = [rng.choice(rng.integers(0, extent, 5), 300) for _ in range(3)]
    expected = {}
    for key in zip(*(column.tolist() for column in coords), strict=True):
        expected[key] = expected.get(key, 0) + 1
    storage = gm.from_coords(coords, 1, (extent,) * 3)._storage
    for order in [(0, 1, 2), (2, 0, 1), (1, 2, 0), (0, 2, 1)]:
        layout = storage.layout(Format(("compressed",) * 3, order))
        columns, values = entries(layout)
        found = list(zip(zip(*columns, strict=True), values, strict=True))
        assert found == sorted(expected.items(), key=lambda item: [item[0][d] for d in order])
        assert layout.degrees.distinct == tuple(len(set(column)) for column in coords)
        assert layout.index_dtype == (np.int32 if extent < 2**31 else np.int64)


@given(stored(min_rank=1))
def test_lookup_tables_find_every_entry_and_no_other(case):
    _, storage = case
    if "singleton" in storage.format.levels:
        return
    for depth, (size, positions, coordinates) in enumerate(storage.levels):
        if positions is None:
            continue
        words = storage.bytemap_table(depth).tolist()
        table, shift = storage.hash_table(depth)
        assert table.dtype == storage.index_dtype and 2 * len(coordinates) <= len(table)
        assert storage.is_unit(depth) == (np.diff(positions) == 1).all()
        for parent, coordinate in np.ndindex(len(positions) - 1, size):
            children = range(positions[parent], positions[parent + 1])
            expected = [p for p in children if coordinates[p] == coordinate]
            word, bit = divmod(parent * size + coordinate, 64)
            rank = words[2 * word + 1] + (words[2 * word] & ((1 << bit) - 1)).bit_count()
            assert [rank] * (words[2 * word] >> bit & 1) == expected
            slot = (parent * 0x9E3779B97F4A7C15 + coordinate) * 0xD6E8FEB86659FD93 % 2**64 >> shift
            probed = table[slot : slot + table[slot:].tolist().index(-1)]
            assert set(expected) <= set(probed)


def test_relabelling_shares_buffers():
    storage = gm.tensor(sp.eye_array(5, format="csr"))._storage
    hashed = Format(("dense", "hash"), (0, 1))
    assert storage.layout_bytes(hashed) == 0
    assert storage.layout(hashed).levels is storage.levels


@pytest.mark.parametrize("shape", [(400, 500), (60, 50, 70), (200_000,)])
@pytest.mark.parametrize("density", [0.1, 1])
def test_layout_bytes_bounds_the_peak(shape, density):
    array = (np.random.default_rng(2).random(shape) < density) * 2.0
    rank = len(shape)
    kinds = [("dense",) * rank, ("compressed",) * rank, ("dense", *["compressed"] * (rank - 1))]
    kinds += [("compressed", *[kind] * (rank - 1)) for kind in ("dense", "singleton")]
    orders = tuple(range(rank)), tuple(range(rank))[::-1]
    for source in kinds:
        storage = gm.tensor(array, format=source)._storage
        for target in {Format(levels, order) for levels in kinds for order in orders}:
            promised = storage.layout_bytes(target)
            tracemalloc.start()
            storage.converted(target)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak <= promised + 150_000, (source, target)


def test_dropping_a_storage_frees_its_layouts_without_the_collector():
    gc.disable()
    try:
        storage = gm.tensor(sp.eye_array(5, format="csr"))._storage
        layout = weakref.ref(storage.layout(CSC))
        assert layout().layout(CSR) is not storage
        del storage
        assert layout() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("levels", [("dense", "dense"), ("dense", "hash"), ("hash", "dense")])
def test_dense_levels_that_cannot_fit_are_refused(levels):
    huge = gm.from_coords([[1], [2]], [3.0], (10**12, 10**12))
    with pytest.raises(gm.MemoryLimitError, match="available"):
        gm.tensor(huge, format=levels)


def test_singleton_under_dense_needs_one_child_a_parent():
    format = Format(("dense", "singleton"), (0, 1))
    storage = assemble((3, 4), format, [np.array([2, 0]), np.array([1, 3])], np.ones(2), 0)
    assert storage.levels[1].coordinates.tolist() == [3, 0, 1]
    assert storage.values.tolist() == [1, 0, 1]
    with pytest.raises(gm.TensorError, match="singleton"):
        gm.tensor(np.ones((2, 2)), format=format)
