import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.storage.ingest import as_storage
from tests.storage.strategies import assert_same, read_by_contract

MATRIX = np.array([[0, 1.5, 0, 2], [0, 0, 0, 0], [3, 0, 0, 4], [0, 0, 5, 0]])
CUBE = np.arange(24.0).reshape(2, 3, 4) % 3


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("dense", [MATRIX, MATRIX[:3] > 0, MATRIX[:, :3] * 0, np.zeros((0, 3))])
def test_every_scipy_format(layout, kind, dense):
    matrix = getattr(sp, f"{layout}_{kind}")(dense)
    assert_same(read_by_contract(as_storage(matrix)), dense)


@pytest.mark.parametrize(
    "array",
    [
        sp.coo_array(CUBE),
        sp.coo_array(MATRIX[0]),
        sp.csr_array(MATRIX[0]),
        sp.dok_array(MATRIX[0]),
        sp.bsr_array(MATRIX, blocksize=(2, 2)),
        sp.dia_array((np.ones((2, 6)), [-1, 2]), shape=(3, 4)),
    ],
)
def test_other_ranks_blocks_and_padded_diagonals(array):
    assert_same(read_by_contract(as_storage(array)), array.toarray())


def test_unsorted_duplicates_are_summed_whatever_the_flags_say():
    matrix = sp.csr_array(([1, 5, 3], [2, 0, 2], [0, 3]), shape=(1, 3))
    matrix.has_canonical_format = True
    assert read_by_contract(as_storage(matrix)).tolist() == [[5, 0, 4]]
    assert matrix.indices.tolist() == [2, 0, 2] and matrix.data.tolist() == [1, 5, 3]


def test_duplicates_add_in_their_own_dtype():
    assert gm.from_coords([[0] * 256], [True] * 256, 1).item() is True
    assert gm.from_coords([[0, 0]], np.int8([100, 100]), 1).item() == -56


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("width", [np.int32, np.int64])
def test_canonical_buffers_pass_without_a_copy(kind, width):
    matrix = kind(MATRIX)
    matrix.indices, matrix.indptr = matrix.indices.astype(width), matrix.indptr.astype(width)
    theirs = matrix.data, matrix.indptr, matrix.indices
    assert all(map(np.shares_memory, as_storage(matrix).buffers(), theirs))
    assert not any(map(np.shares_memory, gm.tensor(matrix)._storage.buffers(), theirs))


@pytest.mark.parametrize("array", [CUBE, CUBE.T])
def test_contiguous_arrays_pass_without_a_copy(array):
    assert np.shares_memory(as_storage(array).values, array)


@pytest.mark.parametrize(
    "obj",
    [
        CUBE[::-1, 1:, ::2],
        CUBE.transpose(1, 0, 2),
        CUBE.T.astype(">f4"),
        np.broadcast_to(2, (3, 2)),
        np.frombuffer(b"\0" * 17, np.float64, offset=1),
        np.uint8([0, 2, 255]).view(bool),
        np.longlong([1, 2]),
        sp.csr_matrix(MATRIX).todense(),
        [[1, 2], [3, 4]],
        [],
        2.5,
        True,
        1j,
        2**63,
        np.float32(3),
        np.array(3, ">i2"),
    ],
)
def test_dense_inputs(obj):
    storage = as_storage(obj)
    np.testing.assert_array_equal(read_by_contract(storage), np.asarray(obj))
    assert storage.dtype == np.asarray(obj).dtype.newbyteorder("=") and not storage.given_sparse
    assert storage.dtype != bool or storage.values.view(np.uint8).max() == 1


@pytest.mark.parametrize(
    ("obj", "mend"),
    [
        (np.ones(2, np.float16), "float32"),
        (np.ones(2, np.longdouble), "float64"),
        (np.array(["a"]), "astype"),
        (np.array([1], "M8[s]"), "int64"),
        (np.array([1, None]), "astype"),
        (np.ma.masked_array([1, 2], [0, 1]), "filled"),
        ([[1], [2, 3]], "cannot be read"),
        (None, "NoneType"),
        ("graph.mtx", "load"),
        (10**30, "float"),
    ],
)
def test_unsupported_inputs_name_the_mend(obj, mend):
    with pytest.raises(gm.TensorError, match=f"A .*{mend}"):
        as_storage(obj, "A")


def test_a_vast_broadcast_view_is_refused():
    with pytest.raises(gm.MemoryLimitError):
        as_storage(np.broadcast_to(1.0, (10**7, 10**7)))


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("part", "damage"),
    [
        ("indptr", lambda a: a[:-1]),
        ("indptr", lambda a: a + 1),
        ("indptr", lambda a: a * 9),
        ("indptr", lambda a: np.r_[0, 10**6, a[2:]]),
        ("indptr", lambda a: np.r_[0, -1, a[2:]]),
        ("indptr", lambda a: a.astype(float)),
        ("indices", lambda a: a + 4),
        ("indices", lambda a: a - 1),
        ("indices", lambda a: a[:-1]),
        ("indices", lambda a: a[None]),
        ("data", lambda a: a[:-1]),
        ("data", lambda a: None),
    ],
)
def test_corrupt_compressed_matrices(layout, part, damage):
    matrix = sp.csr_array(MATRIX).asformat(layout)
    setattr(matrix, part, damage(getattr(matrix, part)))
    with pytest.raises(gm.TensorError):
        as_storage(matrix)


def test_other_corrupt_matrices():
    coo, lil, dia = sp.coo_array(MATRIX), sp.lil_array(MATRIX), sp.dia_array(MATRIX)
    coo.coords[0][0] = -1
    lil.rows[0].append(3)
    dia.offsets = dia.offsets[:-1]
    for matrix in coo, lil, dia:
        with pytest.raises(gm.TensorError):
            as_storage(matrix)


def test_a_negative_narrow_coordinate_is_not_taken_for_a_large_one():
    with pytest.raises(gm.TensorError, match="-1"):
        gm.from_coords([np.int32([-1])], [1], 10**12)


@pytest.mark.parametrize("layout", ["coo", "gcxs", "dok"])
@pytest.mark.parametrize("dense", [CUBE, MATRIX, MATRIX.T, MATRIX[0]])
def test_pydata_arrays_go_in_and_out_with_their_fill(layout, dense):
    sparse = pytest.importorskip("sparse")
    array = sparse.COO.from_numpy(dense, fill_value=2.0).asformat(layout)
    tensor = pickle.loads(pickle.dumps(gm.tensor(array)))
    assert tensor.fill_value == 2 and tensor.to_sparse().fill_value == 2
    assert_same(read_by_contract(tensor._storage), dense)
    assert_same(tensor.to_sparse().todense(), dense)
