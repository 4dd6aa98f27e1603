"""Sorting the fibers of a tensor in any format, against NumPy's stable sort of the dense array."""

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.backends.mlir.routines import sort_fibers as module
from galley_mlir.backends.mlir.routines.sort_fibers import sort_fibers
from galley_mlir.ir.formats import Format
from galley_mlir.ir.verbs import Sort
from galley_mlir.storage.assemble import assemble, dense_array, dense_storage
from galley_mlir.storage.sorts.stable_order import stable_order
from tests.arrays.interpreter import stable_positions

NAN, INF = np.nan, np.inf
POOLS = {
    "bool": [False, True],
    "int8": [0, -128, 127, 1, -1],
    "int64": [0, -(2**63), 2**63 - 1, 2**63 - 2, 5, 4],
    "uint64": [0, 2**64 - 1, 2**63, 2**63 - 1, 1],
    "float32": [0.0, -0.0, NAN, -NAN, INF, -INF, 1.5, -2.0],
    "float64": [0.0, -0.0, NAN, -NAN, INF, -INF, 1.0, 1 + 2e-16, 1 + 5e-16, -1.0, -1 - 2e-16],
    "complex128": [0, 1j, 1, -1 + 2j, complex(NAN, 1), complex(1, NAN), complex(NAN, NAN)],
}


def random_format(rng, rank):
    order = tuple(map(int, rng.permutation(rank)))
    if rng.random() < 0.15:
        return Format(("compressed", *["singleton"] * (rank - 1)), order)
    return Format(tuple(map(str, rng.choice(["dense", "compressed", "hash"], rank))), order)


@pytest.mark.parametrize("dtype", POOLS)
def test_any_tensor_is_sorted_as_its_dense_array(dtype, monkeypatch):
    rng, pool = np.random.default_rng(0), np.array(POOLS[dtype], dtype)
    for _ in range(150):
        monkeypatch.setattr(module, "BLOCK", int(rng.choice([2, 7, 1000])))
        shape = tuple(map(int, rng.choice([0, 1, 2, 3, 3, 5, 5, 35], rng.integers(1, 4))))
        fill, axis = rng.choice(pool), int(rng.integers(len(shape)))
        array = np.where(rng.random(shape) < rng.random(), rng.choice(pool, shape), fill)
        format = random_format(rng, len(shape))
        stored = np.nonzero((array != fill) | (rng.random(shape) < 0.1))
        source = assemble(shape, format, stored, array[stored], fill)
        count = int(rng.choice([shape[axis], rng.integers(shape[axis] + 1)]))
        verb = Sort(*map(bool, rng.integers(2, size=2)))
        wanted = stable_positions(array, axis, verb.descending).take(range(count), axis)
        if not verb.positions:
            wanted = np.take_along_axis(array, wanted, axis)
        result = sort_fibers(source, axis, count, verb)
        np.testing.assert_array_equal(dense_array(result), wanted, strict=True)


@pytest.mark.parametrize("descending", [False, True])
def test_values_that_differ_only_in_their_last_bits_are_told_apart(descending):
    rng = np.random.default_rng(1)
    values = rng.choice([-1e300, 1.0, 1e300], 30_000) * (1 + rng.integers(999, size=30_000) * 3e-16)
    order = stable_order(values, np.array([len(values)]), descending)
    assert np.array_equal(order, stable_positions(values, 0, descending))


def test_the_unstored_entries_of_a_huge_fiber_are_not_visited():
    coords, csr = (
        [np.array([0, 0, 1]), np.array([1, 10**14, 0])],
        gm.Format(("dense", "compressed"), (0, 1)),
    )
    source = assemble((2, 10**15), csr, coords, np.array([-1.0, 2.0, 3.0]), 0.0)
    best = sort_fibers(source, 1, 3, Sort(descending=True, positions=True))
    assert dense_array(best).tolist() == [[10**14, 0, 2], [0, 1, 2]]
    whole = sort_fibers(source, 1, 10**15, Sort())
    assert whole.levels[1].coordinates.tolist() == [0, 10**15 - 1, 10**15 - 1]
    assert whole.values.tolist() == [-1.0, 2.0, 3.0]


def test_the_source_is_not_changed():
    array = np.array([[3.0, 1.0, 2.0]])
    for verb in (Sort(), Sort(descending=True), Sort(positions=True)):
        sort_fibers(dense_storage(array), 1, 3, verb)
    assert array.tolist() == [[3.0, 1.0, 2.0]]
