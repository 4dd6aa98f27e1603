"""NumPy, SciPy and the Array API meet lazy arrays and tensors."""

import operator

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import galley_mlir as gm
from galley_mlir.frontend.lazy.functions import FUNCTIONS
from tests.arrays.compositions import assert_matches

pytestmark = pytest.mark.usefixtures("interpreted")
A = np.array([[0.0, 2, 0], [3, 0, -4], [0, 0, 5]])
B = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])
v = np.array([1.0, -2, 3])
OPERATORS = (operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul)


def pydata(array):
    return pytest.importorskip("sparse").COO.from_numpy(array)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_array, pydata])
@pytest.mark.parametrize("function", [*OPERATORS, operator.lt, operator.eq, np.maximum, np.dot])
def test_an_operand_on_either_side_leaves_the_result_lazy(kind, function):
    if kind is pydata and function in (operator.matmul, np.dot):
        assert_matches(gm.compute(function(gm.lazy(B), kind(A))), function(B, A))
        return
    for result, expected in [
        (function(kind(A), gm.lazy(B)), function(A, B)),
        (function(gm.lazy(A), kind(B)), function(A, B)),
    ]:
        assert isinstance(result, gm.LazyArray)
        assert_matches(gm.compute(result), expected)


@pytest.mark.parametrize("function", OPERATORS)
def test_tensors_stay_eager(function):
    tensor = gm.tensor(scipy.sparse.csr_array(B))
    for other in (A, scipy.sparse.csr_array(A), gm.tensor(A)):
        assert_matches(function(other, tensor), function(A, B))
    assert isinstance(function(tensor, gm.lazy(B)), gm.LazyArray)


def test_numpy_can_still_check_a_tensor():
    tensor = gm.tensor(scipy.sparse.csr_array(A))
    assert np.allclose(tensor, A) is True
    assert np.array_equal(B, tensor) is False
    np.testing.assert_allclose(tensor, A)
    np.testing.assert_array_equal(tensor, A)
    np.testing.assert_almost_equal(gm.tensor(3.0), 3)
    assert tensor.sum() == pytest.approx(6) and tensor[1, 2] == -4 and 5 in tensor
    assert [row.shape for row in tensor] == [(3,)] * 3


def test_numpy_serves_a_dense_tensor_but_never_changes_it():
    vector = gm.tensor(v)
    assert np.argsort(vector).tolist() == [1, 0, 2]
    assert vector[vector > 0].to_numpy().tolist() == [1, 3]
    total = np.ones(3)
    total += vector
    assert total.tolist() == [2, -1, 4]
    for change in (
        lambda: np.copyto(vector, 0),
        lambda: np.add(v, v, out=vector),
        lambda: np.add.at(vector, [0], 1),
        lambda: operator.setitem(vector, 0, 7),
    ):
        with pytest.raises((TypeError, ValueError)):
            change()
    assert vector.to_numpy().tolist() == [1, -2, 3]


@pytest.mark.parametrize("wrap", [gm.lazy, gm.tensor])
@pytest.mark.parametrize(
    ("code", "named"),
    [
        (np.linalg.eig, "numpy.linalg.eig"),
        (np.cov, "numpy.cov"),
        (np.subtract.accumulate, "subtract.accumulate"),
        (scipy.special.erf, "erf"),
        (lambda x: np.linalg.norm(x, 2), "svds"),
        (lambda x: scipy.sparse.csr_matrix(A) * x, "A @ x"),
    ],
)
def test_nothing_turns_dense_in_silence(wrap, code, named):
    with pytest.raises(gm.ProgramError, match=named):
        code(wrap(scipy.sparse.csr_array(A)))


def test_scipy_methods_do_not_densify_a_lazy_array():
    with pytest.raises(gm.ProgramError, match=r"np\.multiply"):
        scipy.sparse.csr_array(A).multiply(gm.lazy(B))


def test_conversions_compute():
    x = gm.lazy(A)
    assert (float(x.sum()), int(x.argmax()), bool(x.any())) == (6, 8, True)
    np.testing.assert_array_equal(np.asarray(x @ x), A @ A)
    with pytest.raises(gm.ProgramError, match="reduce it first"):
        bool(x)


@pytest.mark.parametrize("ufunc", [f for f in FUNCTIONS if isinstance(f, np.ufunc)], ids=repr)
@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_every_ufunc(ufunc, dtype):
    operands = [B.astype(dtype), B.T.astype(dtype)][: ufunc.nin]
    try:
        with np.errstate(all="ignore"):
            expected = ufunc(*operands)
    except TypeError:
        with pytest.raises(gm.ProgramError, match="not defined"):
            ufunc(*map(gm.lazy, operands))
        return
    results = ufunc(*map(gm.lazy, operands))
    if ufunc.nout == 1:
        results, expected = [results], [expected]
    for result, value in zip(results, expected, strict=True):
        assert_matches(gm.compute(result), value)


@pytest.mark.parametrize(
    "code",
    [
        lambda xp, x: xp.eye(3, 4, k=1, dtype=xp.int32) + xp.arange(4) * xp.ones((3, 1)),
        lambda xp, x: xp.full((3,), 2.5) * xp.linspace(0, 1, 3) + xp.zeros_like(x, device="cpu"),
        lambda xp, x: xp.full_like(x, 7, dtype=xp.int8) + xp.asarray([1, 2, 3], dtype=xp.int8),
        lambda xp, x: xp.stack(xp.meshgrid(x[0], x[1, :2]), axis=-1),
        lambda xp, x: xp.concat(list(xp.permute_dims(x, (1, 0))), axis=None),
        lambda xp, x: xp.std(x, axis=0, correction=1) + xp.var(x + 1e9, axis=1),
        lambda xp, x: xp.clip(xp.pow(x, 2), 1, x + 9) + xp.atan2(x, x.mT),
        lambda xp, x: xp.linalg.trace(xp.stack([x, x @ x]), offset=1),
        lambda xp, x: xp.linalg.diagonal(xp.linalg.matrix_power(x, 7)),
        lambda xp, x: xp.linalg.multi_dot([x[0], x, xp.linalg.matrix_power(x, 0)]),
        lambda xp, x: xp.stack([xp.linalg.matrix_norm(x, ord=o) for o in ("fro", 1, -1, xp.inf)]),
        lambda xp, x: xp.stack([xp.linalg.norm(x[1], o) for o in (None, 0, 1, 3, -xp.inf)]),
        lambda xp, x: xp.hstack([xp.vstack([x, x[0]]), xp.column_stack([xp.arange(4)])]),
        lambda xp, x: xp.average(x, 1, [1, 2, 3]) + xp.inner(x, x[0]) + xp.vdot(x, x),
        lambda xp, x: xp.max(x, axis=1, where=x < 0, initial=-9) + xp.round(x[1] / 7, 2),
        lambda xp, x: xp.nanmean(xp.where(x == 2, xp.nan, x), axis=1),
        lambda xp, x: xp.argmin(xp.where(x == 2, xp.nan, x), axis=1),
        lambda xp, x: xp.take(x, xp.argmax(x, axis=0), axis=1),
        lambda xp, x: xp.isclose(x, x.T) | (xp.astype(x, xp.int8) < 1000),
        lambda xp, x: xp.moveaxis(xp.broadcast_arrays(x, x[:, None])[0], 0, -1),
        lambda xp, x: np.add.reduce(np.subtract.outer(x, x[0])) + scipy.special.expit(x),
    ],
)
@pytest.mark.parametrize("wrap", [gm.lazy, gm.tensor])
def test_the_namespace_matches_numpy(wrap, code):
    x = wrap(scipy.sparse.csr_array(A))
    result = code(x.__array_namespace__(), x)
    assert type(result) is type(x)
    assert_matches(gm.compute(result), code(np, A))


@pytest.mark.parametrize("wrap", [gm.lazy, gm.tensor])
def test_the_namespace_has_what_the_oldest_numpy_lacks(wrap):
    x = wrap(scipy.sparse.csr_array(A))
    xp = x.__array_namespace__()
    results = [*xp.unstack(x, axis=1), xp.matvec(x, x[0]), xp.vecmat(x[0], x)]
    results.append(xp.clip(x, min=1, max=x + 9))
    expected = [*A.T, A @ A[0], A[0] @ A, np.clip(A, 1, A + 9)]
    for result, values in zip(results, expected, strict=True):
        assert type(result) is type(x)
        assert_matches(gm.compute(result), values)


def test_the_namespace_describes_itself():
    x = gm.lazy(A)
    xp = x.__array_namespace__(api_version="2023.12")
    assert xp.result_type(x, xp.float32) == xp.float64 and xp.can_cast(xp.int8, xp.int16)
    assert xp.finfo(x).eps == 2**-52 and xp.isdtype(x.dtype, "real floating")
    assert xp.__array_namespace_info__().capabilities()["data-dependent shapes"]
    with pytest.raises(AttributeError, match="cov is not supported"):
        xp.cov(x)


@pytest.mark.parametrize(
    "code",
    [
        lambda x: x + np.ones(4),
        lambda x: x @ np.ones((1, 3)),
        lambda x: x[3],
        lambda x: x[0.5],
        lambda x: x[::0],
        lambda x: x[[5]],
        lambda x: x.sum(axis=2),
        lambda x: x.sum(axis=(0, 0)),
        lambda x: x.reshape(2, -1),
        lambda x: x.astype(str),
        lambda x: x.astype(int) ** -1,
        lambda x: x.astype(np.int8) + 300,
        lambda x: x[:0].max(),
        lambda x: gm.lazy("text"),
        lambda x: gm.lazy([x, x]),
        lambda x: gm.lazy(np.ma.array(A)),
        lambda x: gm.compute(),
        lambda x: gm.einsum("ij,jk", x),
        lambda x: gm.einsum("i", x),
        lambda x: gm.einsum("ij->ii", x),
        lambda x: gm.einsum("ij->k", x),
        lambda x: gm.einsum("i.j", x),
        lambda x: gm.einsum("...j->j", x),
        lambda x: gm.einsum("ii", x[:1]),
        lambda x: gm.einsum("ij", x, dtype=int),
    ],
)
def test_mistakes_are_galley_errors(code):
    with pytest.raises(gm.GalleyError):
        code(gm.lazy(A))


def test_numpys_own_spellings_of_arguments():
    x = np.array([[0.0, 2.5], [-1.0, 4.0]])
    for code in (
        lambda a: np.sum(a=a, axis=0),
        lambda a: np.dot(a, b=a),
        lambda a: np.tril(m=a),
        lambda a: np.mean(a, axis=1, where=a > 0),
        lambda a: a.astype("i4", casting="unsafe").copy(),
    ):
        np.testing.assert_array_equal(code(gm.lazy(x)), code(x), strict=True)
    with pytest.raises(gm.ProgramError, match="casting='safe'"):
        gm.lazy(x).astype("i4", casting="safe")
    assert np.allclose(gm.tensor(x), scipy.sparse.csr_array(x))
    assert (round(gm.tensor(x).mean(), 1), f"{gm.lazy(x).sum():.2f}") == (1.4, "5.50")
