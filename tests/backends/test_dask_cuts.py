"""Where queries are cut. No cluster is needed to decide that."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm
from galley_mlir.ir.expr import Access, Index, Map
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.stats import ChainEstimator
from galley_mlir.storage.ingest import as_storage

da = pytest.importorskip("dask.array")
pytest.importorskip("distributed")

from galley_mlir.backends.dask.cluster import Resources  # noqa: E402
from galley_mlir.backends.dask.cut import choose_cut  # noqa: E402
from galley_mlir.backends.dask.demand import estimate  # noqa: E402

ROOMY = Resources(2, 2, 10**10, 10**9, task_seconds=0.005, bandwidth=5e8)


def product_cut(A, B, resources=ROOMY, seconds=None, plan=()):
    """The cut of `C[i,k] = sum[j](A[i,j] * B[j,k])`, by index name."""
    i, j, k = Index("i", A.shape[0]), Index("j", A.shape[1]), Index("k", B.shape[1])
    body = Map(MULTIPLY, (Access("A", (i, j), A.dtype), Access("B", (j, k), B.dtype)), A.dtype)
    query, tensors = LogicalQuery("C", (i, k), ADD, (j,), body), {"A": A, "B": B}
    tensors = {name: as_storage(tensor) for name, tensor in tensors.items()}
    demand = estimate(query, tensors, ChainEstimator())
    demand = demand._replace(seconds=seconds or demand.seconds)
    cut = choose_cut(query, tensors, demand, resources, plan)
    return {index.name: edges for index, edges in cut.grid.items()}


def test_a_small_query_is_one_part():
    assert product_cut(np.ones((20, 20)), np.ones((20, 20))) == {}


def test_the_small_operand_is_the_one_that_is_broadcast():
    tall, small = np.ones((100_000, 50)), np.ones((50, 50))
    assert list(product_cut(tall, small, seconds=5)) == ["i"]
    assert list(product_cut(small, tall.T, seconds=5)) == ["k"]
    assert list(product_cut(tall.T, tall, seconds=5)) == ["j"]


def test_the_result_is_cut_along_an_index_that_its_reader_keeps():
    A, (a, b, c) = np.ones((2000, 10)), (Index(name, 2000) for name in "abc")
    for indices, expected in (((a, b), "i"), ((b, a), "k")):
        body = Map(MULTIPLY, (Access("C", indices, A.dtype), Access("W", (b, c), A.dtype)), A.dtype)
        reader = LogicalQuery("D", (a, c), ADD, (b,), body)
        assert list(product_cut(A, A.T, seconds=5, plan=[reader])) == [expected]


def test_parts_are_balanced_by_entries_and_not_by_coordinates():
    rng = np.random.default_rng(0)
    rows = (rng.random(200_000) ** 4 * 20_000).astype(int)
    A = scipy.sparse.csr_array((np.ones(len(rows)), (rows, rng.integers(5000, size=len(rows)))))
    edges = product_cut(A, np.ones((5000, 2)), ROOMY._replace(threads=8), seconds=0.2)["i"]
    entries = np.diff(A.indptr[list(edges)])
    assert len(entries) >= 8 and entries.max() < 1.6 * entries.mean()


def test_the_chunks_of_a_dask_array_are_kept():
    chunks = da.ones((9000, 50), chunks=((1000, 3500, 2500, 2000), 50))
    assert product_cut(chunks, np.ones((50, 2)), seconds=0.1) == {"i": (0, 1000, 4500, 7000, 9000)}


def test_a_second_index_is_cut_where_an_operand_cannot_be_broadcast():
    square = np.ones((400, 400))
    tight = ROOMY._replace(part_memory=square.nbytes // 4)
    cut = product_cut(square, square, tight)
    i, j, k = (np.diff(cut.get(name, (0, 400))).max() for name in "ijk")
    assert len(cut) >= 2 and (i * j + j * k + i * k) * square.itemsize <= tight.part_memory
    with pytest.raises(gm.MemoryLimitError, match="more memory"):
        product_cut(square, square, ROOMY._replace(part_memory=100))
