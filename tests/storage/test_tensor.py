import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings

import galley_mlir as gm
from tests.storage.strategies import assert_same, non_fill, read_by_contract, stored

MATRIX = np.array([[0, 1.5, 0], [2, 0, 3]])


@settings(max_examples=300)
@given(stored())
def test_every_way_out_gives_the_same_tensor_in_arrays_of_its_own(case):
    array, storage = case
    tensor = gm.Tensor._wrap(storage)
    mask = non_fill(array, storage.fill)
    coords, values = tensor.to_coords()
    assert_same(values, array[mask])
    given_out = [tensor.to_numpy(), np.asarray(tensor), values, *coords]
    assert_same(given_out[0], array)
    assert_same(gm.from_coords(coords, values, array.shape, storage.fill).to_numpy(), array)
    if array.ndim:
        np.testing.assert_array_equal(coords, mask.nonzero())
    if array.ndim and storage.fill == 0:
        matrix = tensor.to_scipy()
        assert_same(matrix.toarray(), array)
        assert matrix.nnz == tensor.nnz and matrix.format == ("csr" if array.ndim == 2 else "coo")
        given_out += [matrix.data, *([matrix.indices, matrix.indptr] if array.ndim == 2 else [])]
    for part in given_out:
        part[...] = 1
    assert_same(read_by_contract(storage), array)
    restored = pickle.loads(pickle.dumps(tensor))
    assert restored.format == tensor.format == gm.tensor(array, format=tensor.format).format
    assert_same(read_by_contract(restored._storage), array)


def test_copy_false_shares_read_only_buffers():
    matrix = sp.csr_array(MATRIX)
    shared = gm.tensor(matrix, copy=False).to_scipy(copy=False)
    assert np.shares_memory(shared.data, matrix.data) and not shared.data.flags.writeable
    assert matrix.data.flags.writeable
    view = gm.tensor(MATRIX, copy=False).to_numpy(copy=False)
    assert np.shares_memory(view, MATRIX) and not view.flags.writeable


def test_a_tensor_does_not_follow_its_source():
    coords, values, dense = np.int32([0, 2]), np.array([1.0, 2.0]), np.array([1.0, 0, 2])
    tensors = gm.from_coords([coords], values, 3), gm.tensor(dense)
    coords[:], values[:], dense[:] = 1, 9, 9
    assert [tensor.to_numpy().tolist() for tensor in tensors] == [[1, 0, 2]] * 2


def test_a_fill_replaces_unstored_entries_only():
    matrix = sp.csr_array(([0.0, 2.0], [0, 1], [0, 2]), shape=(1, 3))
    assert gm.tensor(matrix, np.inf).to_numpy().tolist() == [[0, 2, np.inf]]
    assert gm.tensor(MATRIX, np.inf, "csr").to_numpy().tolist() == MATRIX.tolist()
    padded = gm.tensor(MATRIX, format=("compressed", "dense"))
    assert gm.tensor(padded, 7).to_numpy().tolist() == [[7, 1.5, 7], [2, 7, 3]]


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [(int, np.inf), (int, 0.5), ("u1", -1), (bool, 2), (float, 1j), ("f4", 1e99), (int, "a")],
)
def test_a_fill_must_fit_the_dtype(dtype, fill):
    with pytest.raises(gm.TensorError, match="fill"):
        gm.tensor(np.ones(2, dtype), fill)


@pytest.mark.parametrize(
    "format", ["crs", 3, ("dense",), ("dense", "sparse"), (("dense", "dense"), (0, 0)), "hash"]
)
def test_bad_formats(format):
    with pytest.raises(gm.TensorError, match="format"):
        gm.tensor(MATRIX, format=format)


@pytest.mark.parametrize(
    ("coords", "values", "shape"),
    [
        ([[0, 3]], [1, 2], 3),
        ([[0.5]], [1], 3),
        ([[0]], [1, 2], 3),
        ([[0]], [1], (3, 3)),
        ([[0]], [[1]], 3),
        ([[0]], [1], -3),
        ([[0]], [1], 2.5),
        ([[0]], [1], 2**63),
        ([0, 1], [1, 2], 3),
        (None, [1], 3),
    ],
)
def test_bad_coordinates(coords, values, shape):
    with pytest.raises(gm.TensorError):
        gm.from_coords(coords, values, shape)


def test_to_scipy_follows_only_a_format_that_the_user_chose():
    chosen = gm.tensor(MATRIX, format="csc")
    assert chosen.to_scipy().format == "csc"
    assert gm.Tensor._wrap(chosen._storage).to_scipy().format == "csr"
    assert chosen.to_scipy(format="coo").format == "coo"
    with pytest.raises(gm.TensorError, match="to_coords"):
        gm.tensor(MATRIX, 1).to_scipy()


def test_a_vast_tensor_prints_and_leaves_sparse_but_never_turns_dense():
    vast = gm.from_coords([[10**11], [5]], [2.0], (10**12, 10**12))
    assert "nnz=1" in repr(vast)
    assert vast.to_scipy().coords[0].tolist() == [10**11]
    with pytest.raises(gm.MemoryLimitError):
        np.asarray(vast)


def test_scalars_act_as_numbers():
    three = gm.tensor(3)
    assert (int(three), float(three), bool(three), "abcd"[three]) == (3, 3.0, True, "d")
    assert (str(three), f"{three:.1f}", repr(three)) == ("3", "3.0", "Tensor(3, dtype=int64)")
    assert gm.from_coords([[]], [], 1, fill_value=4).item() == 4
    with pytest.raises(gm.TensorError, match="one number"):
        bool(gm.tensor(MATRIX))


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"shape": (2, 1)},
        {"values": np.ones(2)},
        {"indices": [(None, None), ([0, 1, 3], [1, 2, 0])]},
        {"indices": []},
        {"fill": "x"},
    ],
)
def test_a_damaged_pickle_is_refused(change):
    state = gm.tensor(MATRIX, format="csr").__getstate__()
    with pytest.raises(gm.TensorError):
        gm.Tensor.__new__(gm.Tensor).__setstate__(state | change)


def test_a_pickle_names_no_private_module():
    assert b"galley_mlir." not in pickle.dumps(gm.tensor(MATRIX, format="coo"))


def test_a_nameless_tensor_reads_well_in_a_message():
    with pytest.raises(gm.TensorError, match="Dimension 0 of the tensor"):
        gm.from_coords([[5]], 1.0, (3,))
