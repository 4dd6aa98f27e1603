"""`solve`, `inv` and `lstsq` against NumPy, in text and in NumPy style."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

import galley_mlir as gm
from galley_mlir.driver.solves import slices
from galley_mlir.frontend.user_operators import registry
from galley_mlir.runtime.linalg import factors

RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((5, 5)) + 5 * np.eye(5)
B = RANDOM.standard_normal((5, 3))
b = B[:, 0].copy()
SOLVE = "x[j] = solve[i,j](A[i,j], b[i])"
DTYPES = st.sampled_from("? i1 u4 i8 f4 f8 c8 c16".split())


def assert_same(ours, expected):
    ours = np.asarray(ours)
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype)
    tolerance = 1e-4 if expected.dtype in (np.float32, np.complex64) else 1e-10
    np.testing.assert_allclose(ours, expected, rtol=tolerance, atol=tolerance)


def drawn(random, shape, dtype):
    values = random.integers(0, 3, shape) * (1 + 1j * random.random(shape))
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def path(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@settings(max_examples=40)
@given(
    mutually_broadcastable_shapes(num_shapes=2, max_dims=2, max_side=3),
    st.integers(0, 4),
    st.sampled_from([None, 0, 1, 2]),
    DTYPES,
    DTYPES,
)
def test_shapes_and_dtypes_are_numpys(batches, n, sides, matrix_dtype, right_dtype):
    random, (first, second) = np.random.default_rng(n), batches.input_shapes
    matrix = np.triu(drawn(random, (*first, n, n), matrix_dtype), 1) + np.eye(n, dtype=matrix_dtype)
    right = drawn(random, (n,) if sides is None else (*second, n, sides), right_dtype)
    assert_same(gm.solve(matrix, right), np.linalg.solve(matrix, right))


@pytest.mark.parametrize("wrap", [gm.tensor, gm.lazy])
def test_numpys_functions_take_sparse_arrays(wrap):
    ours = wrap(sp.csr_array(path(20)))
    dense, right = path(20).toarray(), np.arange(20.0)
    assert_same(np.linalg.solve(ours, right), np.linalg.solve(dense, right))
    assert_same(np.linalg.inv(ours), np.linalg.inv(dense))
    assert_same(ours.__array_namespace__().linalg.inv(ours), np.linalg.inv(dense))


def test_dense_tensors_still_get_numpys_own_arrays():
    assert type(np.linalg.solve(gm.tensor(A), b)) is type(np.linalg.inv(gm.tensor(A))) is np.ndarray
    assert type(np.linalg.lstsq(A, gm.tensor(b))[0]) is np.ndarray


@pytest.mark.parametrize(
    "code",
    [
        lambda inverse: inverse @ b,
        lambda inverse: b @ inverse,
        lambda inverse: B.T @ inverse,
        lambda inverse: inverse.T.dot(B),
        lambda inverse: inverse @ B @ b[:3],
    ],
)
def test_a_product_with_an_inverse_is_one_solve(code):
    product = code(np.linalg.inv(gm.lazy(A)))
    assert_same(product, code(np.linalg.inv(A)))
    steps = gm.explain(product).to_dict()["steps"]
    assert sum("solve[" in step["formula"] for step in steps) == 1
    assert not any(step["shape"] == [5, 5] for step in steps)


def test_a_vast_inverse_is_never_stored():
    matrix, right = path(200_000), np.ones(200_000)
    x = np.asarray(np.linalg.inv(gm.tensor(matrix)) @ right)
    np.testing.assert_allclose(matrix @ x, right, rtol=1e-4)


@pytest.mark.parametrize("shape", [(40, 6), (6, 40), (6, 6), (0, 3)])
@pytest.mark.parametrize("deficient", [False, True])
def test_lstsq_gives_numpys_four_results(shape, deficient, monkeypatch):
    monkeypatch.setattr(slices, "SLICE_ENTRIES", 1)
    matrix = (sp.random_array(shape, density=0.2, rng=0) + sp.eye_array(*shape)).toarray()
    if deficient:
        matrix[:, 1] = matrix[:, 0]
    right = np.arange(2.0 * shape[0]).reshape(-1, 2)
    results = np.linalg.lstsq(gm.tensor(sp.csr_array(matrix)), right)
    for ours, expected in zip(results, np.linalg.lstsq(matrix, right), strict=True):
        assert_same(ours, np.asarray(expected))


def test_lstsq_under_jit_leaves_out_small_singular_values():
    fit = gm.jit(lambda matrix, right: np.linalg.lstsq(matrix, right, rcond=0.9)[::2])
    for ours, expected in zip(fit(B, b), np.linalg.lstsq(B, b, rcond=0.9)[::2], strict=True):
        assert_same(ours, np.asarray(expected))


def test_a_lazy_solve_can_be_sliced_and_pickled():
    part = gm.solve(gm.lazy(A), B, method="direct", x0=B)[1:3]
    assert_same(pickle.loads(pickle.dumps(part)), np.linalg.solve(A, B)[1:3])


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (SOLVE, lambda: np.linalg.solve(A, b)),
        ("x[i] = solve[j,i](A[i,j], b[j])", lambda: np.linalg.solve(A.T, b)),
        ("X[r,j] = solve[i,j](A[i,j], B[i,r])", lambda: np.linalg.solve(A, B).T),
        ("t = sum[j](b[j] * solve[i,j](A[i,j], 1))", lambda: b @ np.linalg.solve(A, np.ones(5))),
        (
            "x[j] = solve[i,j](A[i,j], solve[k,i](A[k,i], b[k]))",
            lambda: np.linalg.solve(A @ A, b),
        ),
        (
            "X[u,j] = solve[i,j](A[i,j] + (i == j) * (u + B[0,u]), b[i])",
            lambda: np.linalg.solve(A + np.eye(5) * (np.arange(3) + B[0])[:, None, None], b),
        ),
        (
            "for t in range(6):\n    b[j] = solve[i,j](A[i,j], b[i])",
            lambda: np.linalg.solve(np.linalg.matrix_power(A, 6), b),
        ),
        (
            "solve[i] = 2 * b[i]; x[j] = solve[i,j](A[i,j], solve[i])",
            lambda: 2 * np.linalg.solve(A, b),
        ),
    ],
)
def test_text(program, expected, monkeypatch):
    monkeypatch.setattr(slices, "SLICE_ENTRIES", 50)
    assert_same(gm.run(program, {"A": A, "B": B, "b": b}), np.asarray(expected()))


def test_an_operator_called_solve_keeps_its_meaning(monkeypatch):
    monkeypatch.setattr(registry, "_defined", dict(registry._defined))
    gm.define_operator("solve", lambda x, y: x + y, commutative=True, associative=True, identity=0)
    tensors = {"A": A, "b": b}
    assert_same(gm.run("t = solve[i,j](A[i,j])", tensors), np.asarray(A.sum()))
    assert_same(gm.run("x[i] = solve(b[i], b[i])", tensors), 2 * b)
    assert_same(gm.run(SOLVE, tensors), np.linalg.solve(A, b))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        ("x[j] = solve(A[j,j], b[j])", "names its indices"),
        ("x[j] = solve[j](A[j,j], b[j])", "two indices"),
        ("x[j] = solve[j,j](A[j,j], b[j])", "repeated"),
        ("x = solve[i,j](A[i,j], b[i])", "leaves it free"),
        ("x[j] = solve[i,j](A[i,j], b[j])", "cannot vary"),
        ("x[j] = solve[i,j](B[i,j], b[i])", "5 equations in 3 unknowns"),
    ],
)
def test_faults_in_text_are_named(program, message):
    with pytest.raises(gm.ProgramError, match=message):
        gm.run(program, {"A": A, "B": B, "b": b})


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((B, b), {}, "square"),
        ((A, b[:3]), {}, "does not fit"),
        ((A, 1.0), {}, "does not fit"),
        ((A, b), {"x0": B}, "x0"),
        ((A, b), {"method": "lu"}, "method"),
        ((A, b), {"rtol": 0}, "rtol"),
        ((A, b), {"rtol": "small"}, "rtol"),
        ((A, b), {"tol": 1e-3}, "no option"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(gm.ProgramError, match=message):
        gm.solve(*arguments, **options)


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((2, 2)),
        np.ones((200, 200)),
        np.stack([np.eye(2), np.zeros((2, 2))]),
        sp.csr_array((300, 300)),
        sp.block_diag([path(50_000), np.ones((2, 2))], format="csr"),
        sp.eye_array(50_000, k=1, format="csr"),
    ],
)
def test_a_singular_matrix_is_numpys_error_and_ours(matrix):
    with pytest.raises(np.linalg.LinAlgError, match="singular") as caught:
        np.linalg.solve(gm.tensor(matrix), np.ones(matrix.shape[-1]))
    assert isinstance(caught.value, gm.GalleyError)


def test_nan_in_a_sparse_matrix_gives_nan():
    matrix = path(300)
    matrix.data[7] = np.nan
    assert np.isnan(gm.solve(matrix, np.ones(300))).all()


def test_a_batch_of_sparse_systems_with_complex_sides():
    matrices = np.stack([(path(150) + k * sp.eye_array(150)).toarray() for k in (1, 2, 3)])
    right = drawn(RANDOM, (3, 150, 2), complex)
    ours = gm.solve(gm.tensor(matrices, format="csf"), right, method="direct")
    assert_same(ours, np.linalg.solve(matrices, right))


def test_a_stored_batch_is_cut_along_any_dimension(monkeypatch):
    monkeypatch.setattr(slices, "SLICE_ENTRIES", 100)
    matrices = RANDOM.random((2, 7, 5, 5)) + A
    ours = gm.run(
        "x[v,u,j] = solve[i,j](M[i,u,v,j], b[i])", {"M": matrices.transpose(2, 1, 0, 3), "b": b}
    )
    assert_same(ours, np.linalg.solve(matrices, b))


def test_a_batch_is_formed_in_slices_that_fit():
    C, V = sp.random_array((30, 3000), density=0.2, format="csr", rng=0), RANDOM.random((30, 16))
    program = """
        G[k,l] = sum[j](V[j,k] * V[j,l])
        x[u,l] = solve[k,l](G[k,l] + sum[j](C[j,u] * V[j,k] * V[j,l]), sum[j](C[j,u] * V[j,k]))
    """
    matrices = V.T @ V + np.einsum("ju,jk,jl->ukl", C.toarray(), V, V, optimize=True)
    limit, tensors = matrices.nbytes // 2, {"C": C, "V": V}
    ours = gm.run(program, tensors, memory_limit=limit)
    assert_same(ours, np.linalg.solve(matrices, (C.T @ V)[..., None])[..., 0])
    assert "LAPACK, in slices" in str(gm.explain(program, tensors, memory_limit=limit))


def test_factors_that_do_not_fit_are_refused():
    matrix = sp.random_array((3000, 3000), density=0.002, rng=0) + sp.eye_array(3000)
    with pytest.raises(gm.MemoryLimitError, match="factorisation"):
        gm.solve(matrix.tocsr(), np.ones(3000), method="direct", memory_limit="4MB")


def test_factors_are_kept_while_the_matrix_is_the_same(monkeypatch):
    calls, factorise = [], factors.sparse_factors
    monkeypatch.setattr(factors, "sparse_factors", lambda *x: calls.append(1) or factorise(*x))
    raw, right = path(200), np.ones(200)
    stored = gm.tensor(raw)
    assert_same(gm.solve(stored, 2 * right), 2 * np.asarray(np.linalg.solve(stored, right)))
    assert len(calls) == 1
    shifted = "x[j] = solve[i,j](A[i,j] + s * (i == j), b[i])"
    for shift, count in ((2.0, 2), (2.0, 2), (3.0, 3)):
        ours = gm.run(shifted, {"A": stored, "b": right, "s": shift})
        assert_same(ours, np.linalg.solve(raw.toarray() + shift * np.eye(200), right))
        assert len(calls) == count
    gm.run("for t in range(9):\n    b[j] = solve[i,j](A[i,j], b[i])", {"A": raw, "b": right})
    assert len(calls) == 4
    before = gm.solve(raw, right)
    raw.data *= 2
    assert_same(gm.solve(raw, right), np.asarray(before) / 2)


@pytest.mark.parametrize("analyze", [False, True])
def test_explain_names_the_library(analyze):
    assert "LAPACK" in str(gm.explain(SOLVE, {"A": A, "b": b}, analyze=analyze))
    tensors = {"A": path(200), "b": np.ones(200)}
    assert "SuperLU" in str(gm.explain(SOLVE, tensors, analyze=analyze))
