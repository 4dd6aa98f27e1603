"""Dask arrays as tensors, with Dask's own threads and no cluster."""

import importlib.util
import pickle

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.storage.ingest import as_storage

da = pytest.importorskip("dask.array")
sparse = pytest.importorskip("sparse")
DENSE = np.random.default_rng(0).choice([0, 0, 0, 0, 1.5, -2, 7], (13, 11))


def chunked(kind, dense=DENSE, chunks=((5, 0, 8), (4, 4, 3))):
    return da.from_array(dense, chunks).map_blocks(kind, dtype=dense.dtype)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array, sparse.COO.from_numpy])
def test_statistics_come_from_the_chunks_and_values_on_demand(kind):
    tensor = gm.tensor(chunked(kind))
    held, local = as_storage(tensor), as_storage(scipy.sparse.csr_array(DENSE))
    assert (held.nnz, held.bounds) == (local.nnz, local.bounds)
    assert np.all(np.array(held.degrees) >= np.array(local.degrees))
    assert "nnz=" in repr(tensor) and not held._derived
    np.testing.assert_array_equal(tensor.to_numpy(), DENSE)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(tensor)).to_scipy().toarray(), DENSE)


@pytest.mark.parametrize("source", [DENSE, sparse.COO.from_numpy(DENSE, fill_value=7), None])
def test_to_dask_gives_the_same_values(source):
    tensor = gm.tensor(chunked(scipy.sparse.csr_array) if source is None else source)
    np.testing.assert_array_equal(gm.tensor(tensor.to_dask().compute()).to_numpy(), DENSE)


def test_to_dask_gives_scipy_chunks_that_dask_can_join(monkeypatch):
    """They are what a matrix gets without pydata/sparse."""
    tensor, find = gm.tensor(chunked(scipy.sparse.csr_array)), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda x: None if x == "sparse" else find(x))
    np.testing.assert_array_equal(tensor.to_dask().compute().toarray(), DENSE)


def test_chunks_may_have_different_fills():
    tensor = gm.tensor(chunked(lambda x: sparse.COO.from_numpy(x, fill_value=x.size % 2 * 7)))
    assert tensor.nnz == np.count_nonzero(np.not_equal(DENSE, tensor.fill_value))
    np.testing.assert_array_equal(tensor.to_numpy(), DENSE)


def test_a_chunk_that_is_not_as_declared_is_refused():
    with pytest.raises(gm.TensorError, match="declares"):
        gm.tensor(chunked(lambda x: x[:1]))
    whole = da.from_array(DENSE)
    with pytest.raises(gm.TensorError, match="compute_chunk_sizes"):
        gm.tensor(whole[whole > 0])
