"""A scan that is read only at the entries of its input follows those entries."""

import numpy as np
import pytest
import scipy.sparse

import galley_mlir as gm

X = np.random.default_rng(0).choice([0, 0, 0, 0, 1.0, -1, 2], (9, 9))

MASKED = {
    "where": lambda x: np.where(x != 0, np.cumsum(x, 1), 0),
    "other branch": lambda x: np.where(x == 0, 0, np.exp(np.cumsum(x, 0))),
    "product": lambda x: x * np.cumsum(x, 1),
    "summed": lambda x: (np.cumsum(x, 1) * (x > 0)).sum(0),
    "ranks": lambda x: (lambda mask: np.cumsum(mask, 1) * mask)(x != 0),
    "maximum": lambda x: (np.maximum.accumulate(x, 1) * x).T,
    "cumprod": lambda x: np.where(x != 0, np.cumprod(x, 1), 0),
}
EXPOSED = {
    "other places": lambda x: x.T * np.cumsum(x, 1),
    "the zeros": lambda x: np.where(x != 0, 0, np.cumsum(x, 1)),
    "a second read": lambda x: (lambda s: x * s + s.T)(np.cumsum(x, 1)),
    "a second reader": lambda x: (lambda s: x * s + np.sort(s))(np.cumsum(x, 1)),
    "a total": lambda x: x * np.cumsum(x, 1).sum(1, keepdims=True),
    "a narrowing cast": lambda x: (x / 2) * np.cumsum((x / 2).astype(int), 1),
}


@pytest.fixture(params=["mlir", "duckdb"])
def backend(request):
    if request.param != "mlir":
        pytest.importorskip(request.param)
    return request.param


@pytest.mark.parametrize("name", [*MASKED, *EXPOSED])
def test_only_hidden_places_are_left_out(name, backend):
    formula = (MASKED | EXPOSED)[name]
    lazy = formula(gm.lazy(scipy.sparse.csr_array(X)))
    assert ("_at_entries" in str(gm.explain(lazy))) == (name in MASKED)
    np.testing.assert_allclose(gm.compute(lazy, backend=backend).to_numpy(), formula(X))


@pytest.mark.parametrize("name", ["where", "product"])
def test_other_fills_and_infinities_keep_their_meaning(name, backend):
    infinite = np.where(X == 2, np.inf, X)
    cases = [(1 - X, gm.tensor(1 - X, format="csr", fill_value=1))]
    if backend == "mlir" or name == "where":  # DuckDB stores no zero, so each annihilates
        cases.append((infinite, gm.tensor(infinite, format="dense")))
    for x, tensor in cases:
        with np.errstate(invalid="ignore"):
            expected = MASKED[name](x)
        found = gm.compute(MASKED[name](gm.lazy(tensor)), backend=backend)
        np.testing.assert_array_equal(found.to_numpy(), expected)


@pytest.mark.parametrize(
    "program",
    [
        "S[i,j] = cumsum[j](A[i,j]) * (A[i,j] != 0)",
        "C[i,j] = cumsum[j](A[i,j]); S[i,j] = where(A[i,j] != 0, C[i,j], 0)",
    ],
)
def test_the_cells_are_not_visited(program, backend):
    n = 10**12
    A = gm.from_coords([[0, 0, 0, 2], [5, 7, n - 1, 1]], [2.0, -1.0, 4.0, 3.0], (3, n))
    found = gm.run(program, {"A": A}, backend=backend, memory_limit="100MB")
    assert found.to_coords()[1].tolist() == [2, 1, 5, 3]
