import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import galley_mlir as gm

pytestmark = pytest.mark.usefixtures("any_size")


def test_every_valid_matrix_market_file_reads_as_in_scipy(data_dir):
    paths = [*(data_dir / "mtx_format").rglob("*.mtx*"), *(data_dir / "matrices").glob("*.mtx*")]
    skipped = ("invalid", "vector", "windows_newlines")
    paths = [path for path in paths if not path.name.startswith(skipped)]
    assert len(paths) > 70
    for path in paths:
        ours, theirs = gm.load(path), scipy.io.mmread(path)
        assert ours.shape == theirs.shape, path
        assert (ours.to_scipy() != sp.csr_array(theirs)).nnz == 0, path


def test_the_extensions_that_scipy_lacks(data_dir):
    folder = data_dir / "mtx_format"
    for name in "vector_array", "vector_coordinate", "vector_coordinate_dupes":
        assert gm.load(folder / f"{name}.mtx").to_numpy().tolist() == [101, 202, 0, 404]
    assert gm.load(folder / "vector_coordinate_complex.mtx").to_numpy()[1] == 202 + 1j
    assert (gm.load(folder / "python/misc/windows_newlines.mtx").to_numpy() == np.eye(3)).all()


def test_every_invalid_file_is_refused_with_its_line(data_dir):
    paths = list((data_dir / "mtx_format" / "invalid").iterdir())
    assert len(paths) > 30
    for path in paths:
        with pytest.raises(gm.FileFormatError, match=re.escape(path.name) + r", line \d+: \w"):
            gm.load(path)


@pytest.mark.parametrize(
    ("name", "triangles"), [("ca-GrQc", 48_260), ("wiki-Vote", 608_389), ("road-NY", 6_529)]
)
def test_graphs_have_their_published_triangles(data_dir, name, triangles):
    graph = gm.load(data_dir / "graphs" / f"{name}.txt.gz", symmetric=True)
    lower = sp.tril(graph.to_scipy(), -1, "csr")
    assert ((lower @ lower) * lower).sum() == triangles


def test_a_frostt_tensor(data_dir):
    path = data_dir / "tensors" / "umls.tns.gz"
    tensor = gm.load(path)
    assert (tensor.shape, tensor.nnz) == ((135, 46, 135), 6529)
    with gzip.open(path) as file:
        np.testing.assert_array_equal(tensor.to_coords()[0], np.loadtxt(file)[:, :3].T - 1)
