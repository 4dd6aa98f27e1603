"""Random dense arrays with a fill, formats for them, and a reading of levels by the contract."""

import itertools

import numpy as np
from hypothesis import strategies as st

import galley_mlir as gm
from galley_mlir.ir.formats import Format

DTYPES = ["bool", "int8", "uint16", "int64", "uint64", "float32", "float64", "complex128"]


@st.composite
def arrays(draw, min_rank=0, shape=None, dtype=None):
    """A dense array and the fill that most of it holds."""
    if shape is None:
        extents = st.sampled_from([3, 4, 2, 5, 1, 3, 4, 0])
        shape = tuple(draw(st.lists(extents, min_size=min_rank, max_size=4)))
    dtype = np.dtype(dtype or draw(st.sampled_from(DTYPES)))
    fill = dtype.type(draw(st.sampled_from([0, 0, 1] + [np.inf, np.nan] * (dtype.kind == "f"))))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    density = draw(st.sampled_from([0.3, 0.1, 0.7, 1, 0]))
    values = np.asarray(rng.integers(0, 5, shape)).astype(dtype)
    return np.where(rng.random(shape) < density, values, fill), fill


@st.composite
def formats(draw, rank):
    levels = []
    for _ in range(rank):
        kinds = ["compressed", "dense", "dense", "bytemap", "hash"]
        if levels and levels[-1] in ("compressed", "singleton"):
            kinds.append("singleton")
        levels.append(draw(st.sampled_from(kinds)))
    return Format(tuple(levels), tuple(draw(st.permutations(range(rank)))))


@st.composite
def stored(draw, **options):
    """A dense array, and a storage of it in some format."""
    array, fill = draw(arrays(**options))
    return array, gm.tensor(array, fill, draw(formats(array.ndim)))._storage


def read_by_contract(storage):
    """The dense array, read as a kernel would. Asserts what kernels rely on."""
    values = storage.values
    assert values.ndim == 1 and values.flags.c_contiguous and values.flags.aligned
    assert type(storage.fill) is values.dtype.type
    for index in storage.buffers()[1:]:
        assert index.dtype == storage.index_dtype and index.flags.c_contiguous
    paths = [()]
    for kind, dimension, level in zip(*storage.format, storage.levels, strict=True):
        assert level.size == storage.shape[dimension]
        if kind == "dense":
            assert level.positions is None and level.coordinates is None
            children = [range(level.size)] * len(paths)
        elif kind == "singleton":
            children = [[coordinate] for coordinate in level.coordinates]
        else:
            assert level.positions[0] == 0 and level.positions[-1] == len(level.coordinates)
            children = [level.coordinates[a:b] for a, b in itertools.pairwise(level.positions)]
        paths = [(*p, int(c)) for p, row in zip(paths, children, strict=True) for c in row]
        if "singleton" not in storage.format.levels:
            assert paths == sorted(set(paths))
    assert paths == sorted(set(paths))
    dense = np.full([level.size for level in storage.levels], storage.fill)
    for path, value in zip(paths, values, strict=True):
        dense[path] = value
    return dense.transpose(np.argsort(storage.format.order).tolist())


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def non_fill(array, fill):
    return ~np.isnan(array) if fill != fill else array != fill
