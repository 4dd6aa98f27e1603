"""Dividing a sparse matrix by its row sums fills each empty row with NaN."""

import numpy as np
import pytest

import galley_mlir as gm

NORMALIZE = "C[i,j] = A[i,j] / sum[k](A[i,k])"


def diagonal(size, empty_rows):
    rows = np.arange(empty_rows, size)
    return {"A": gm.from_coords([rows, rows], np.full(len(rows), 2.0), (size, size))}


def test_too_many_full_rows_are_refused_with_the_cause():
    with pytest.raises(gm.MemoryLimitError, match="stored entries over a background"):
        gm.run(NORMALIZE, diagonal(10**6, 500_000), format="csr")


def test_a_few_full_rows_are_stored():
    assert gm.run(NORMALIZE, diagonal(5000, 3), memory_limit="10MB").nnz == 3 * 5000 + 4997


@pytest.mark.parametrize("empty_rows", [3, 990_000])
@pytest.mark.parametrize(
    "body",
    [
        "where(d[i] > 0, A[i,j] / d[i], 0)",
        "where(d[j] == 0, 0, A[i,j] / d[j])",
        "relu(A[i,j] - d[i] / 2)",
    ],
)
def test_a_guarded_division_stays_sparse(body, empty_rows):
    program = f"d[i] = sum[k](A[i,k]); C[i,j] = {body}"
    (rows, columns), values = gm.run(program, diagonal(10**6, empty_rows)).to_coords()
    np.testing.assert_array_equal([rows, columns], [np.arange(empty_rows, 10**6)] * 2)
    assert (values == 1).all()
