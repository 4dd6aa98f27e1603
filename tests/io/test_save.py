import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import galley_mlir as gm
from tests.storage.strategies import assert_same, stored

SUFFIXES = [".mtx", ".tns", ".csv", ".npz", ".npy", ".txt.gz", ".tsv.bz2", ".mtx.xz"]
MATRIX = np.array([[0, 1.5, 0, 0], [2, 0, 0, 3]])


@settings(max_examples=500)
@given(stored(), st.sampled_from(SUFFIXES))
def test_a_file_gives_the_tensor_back_or_is_not_written(tmp_path_factory, case, suffix):
    array, storage = case
    path = tmp_path_factory.mktemp("save") / f"t{suffix}"
    try:
        gm.save(path, gm.Tensor._wrap(storage))
    except gm.FileFormatError as error:
        assert suffix != ".npz" and ".npz" in str(error) and not list(path.parent.iterdir())
        return
    loaded = gm.load(path)
    assert_same(loaded.to_numpy(), array)
    if not storage.format.is_dense:
        assert_same(loaded.fill_value, storage.fill)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_every_bit_of_a_value_survives(tmp_path, suffix, dtype):
    array = np.random.default_rng(0).integers(-(2**63), 2**63, (30, 30)).view(dtype)
    if dtype == np.float64:
        array[0, :6] = np.inf, -np.inf, np.nan, 5e-324, 1e15, 2.0**63
    gm.save(tmp_path / f"t{suffix}", sp.csr_array(array))
    assert_same(gm.load(tmp_path / f"t{suffix}").to_numpy(), array)


@pytest.mark.parametrize("dtype", ["uint64", "int8", "float32", "complex64", "bool"])
@pytest.mark.parametrize("format", ["dense", "csf"])
@pytest.mark.parametrize("rows", [0, slice(None)])
def test_matrix_market_keeps_dtype_and_rank_and_scipy_reads_it(tmp_path, dtype, format, rows):
    array = (MATRIX[rows] * 7.1).astype(dtype)
    array.flat[0] = 2**64 - 1 if dtype == "uint64" else 0
    gm.save(tmp_path / "t.mtx", gm.tensor(array, format=format))
    assert_same(gm.load(tmp_path / "t.mtx").to_numpy(), array)
    theirs = sp.coo_array(scipy.io.mmread(tmp_path / "t.mtx")).toarray()
    np.testing.assert_array_equal(theirs, array.reshape(len(array), -1))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_archives_both_ways(tmp_path, layout):
    path = tmp_path / "t.npz"
    sp.save_npz(path, sp.csr_array(MATRIX).asformat(layout))
    gm.save(path, gm.load(path))
    assert_same(sp.load_npz(path).toarray(), MATRIX)


@pytest.mark.parametrize("layout", ["coo", "gcxs"])
def test_pydata_archives_both_ways(tmp_path, layout):
    sparse = pytest.importorskip("sparse")
    path, cube = tmp_path / "t.npz", MATRIX.reshape(2, 2, 2)
    sparse.save_npz(path, sparse.COO.from_numpy(cube, fill_value=2.0).asformat(layout))
    gm.save(path, gm.load(path))
    assert sparse.load_npz(path).fill_value == 2
    assert_same(sparse.load_npz(path).todense(), cube)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(stream, *_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "t.mtx"
    path.write_text("old")
    monkeypatch.setattr("galley_mlir.io.formats.matrix_market.write_rows", fail)
    with pytest.raises(gm.FileFormatError, match="No space"):
        gm.save(path, MATRIX)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "t.npy", tmp_path / "link.npy"
    target.touch(0o600)
    link.symlink_to(target)
    gm.save(link, MATRIX)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert_same(np.load(target), MATRIX)


def test_pickled_objects_are_never_loaded(tmp_path):
    objects = np.array([{}], object)
    np.save(tmp_path / "t.npy", objects)
    np.savez(tmp_path / "t.npz", data=objects, shape=[1], coords=[[0]])
    for name in "t.npy", "t.npz":
        with pytest.raises(gm.FileFormatError, match="pickled"):
            gm.load(tmp_path / name)


def test_false_headers_and_bombs_are_refused(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "t.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "t.npz", "w") as archive:
        archive.writestr("arr_0.npy", header.getvalue())
    for name in "t.npy", "t.npz":
        with pytest.raises(gm.FileFormatError, match="does not hold"):
            gm.load(tmp_path / name)
    np.savez_compressed(tmp_path / "t.npz", np.zeros(10**6))
    with pytest.raises(gm.MemoryLimitError):
        gm.load(tmp_path / "t.npz", memory_limit="1MB")


def test_an_archive_with_bad_indices_is_refused(tmp_path):
    parts = {"format": b"csr", "shape": [1, 2], "data": [1.0], "indptr": [0, 1]}
    for extra, cause in ({"indices": [2]}, "coordinate 2"), ({}, "indices"):
        np.savez(tmp_path / "t.npz", **parts, **extra)
        with pytest.raises(gm.FileFormatError, match=cause):
            gm.load(tmp_path / "t.npz")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_gives_a_tensor_or_a_galley_error(tmp_path, suffix):
    path = tmp_path / f"t{suffix}"
    gm.save(path, sp.csr_array(MATRIX.T @ MATRIX))
    sound = path.read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(150):
        at = rng.integers(len(sound))
        patch = rng.bytes(1) if rng.random() < 0.5 else bytes([rng.choice(list(b'",;\n -.#e'))])
        path.write_bytes(sound[:at] + patch + sound[at + rng.choice([0, 1, 1, 9, 999]) :])
        try:
            gm.load(path)
        except gm.FileFormatError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".edgelist", ".tns"])
@pytest.mark.parametrize("rank", [2, 3, 4])
@pytest.mark.parametrize("first", [0, 1, 1_500_000_000])
def test_saved_entries_are_never_taken_for_times_or_row_numbers(tmp_path, suffix, rank, first):
    counting = first + np.arange(30)
    coords = [counting, *[first + np.arange(30) * 7 % 30] * (rank - 1)]
    for values in counting + 1, 1_500_000_000 + counting**2 % 977, counting + 0.5:
        saved = gm.from_coords(coords, values, (first + 31,) * rank)
        gm.save(tmp_path / f"t{suffix}", saved)
        loaded = gm.load(tmp_path / f"t{suffix}")
        assert loaded.shape == saved.shape
        np.testing.assert_equal(loaded.to_coords(), saved.to_coords())
