"""`grad`, `value_and_grad`, `vjp`, `jvp` and `stop_gradient` as a user calls them."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from tests.gradients.differences import assert_close, dense, differences, normal, sparse

A, SQUARE, KEYS = sparse(5, 4), sparse(4, 4, seed=2), np.array([0, 2, 2, -1])


def fit(U, V, A):
    return ((A != 0) * (U @ V.T - A) ** 2).sum()


def repeated(passes, body, state):
    """A loop that takes NumPy's arrays as well as ours."""
    if isinstance(state, gm.LazyArray):
        return gm.fori_loop(0, passes, body, state)
    for number in range(passes):
        state = body(number, state)
    return state


CASES = {
    "masked product": (fit, normal(5, 2), normal(4, 2), A),
    "background": (lambda A, x: abs(A - x).sum() + A.std(axis=0).sum(), A, normal(4)),
    "slices": (lambda X: np.sin(X[1:, ::2]).sum() + (np.diagonal(X[::-1]) ** 3).sum(), SQUARE),
    "gathers": (lambda X: np.sin(X[KEYS]).sum() + np.cos(X[KEYS, KEYS]).sum(), normal(4, 4)),
    "shapes": (lambda X, A: np.sin(np.concatenate([X, A]).reshape(4, 7)).sum(), normal(2, 4), A),
    "groups": (lambda x: ((x @ (KEYS[:, None] == np.arange(3))) ** 2).sum(), normal(4)),
    "sweeps": (lambda X: np.sin(np.cumsum(X, 1) * np.sort(X, 1)).sum(), normal(3, 4)),
    "solve": (lambda M, b: (np.linalg.solve(M + 3 * np.eye(4), b) ** 2).sum(), SQUARE, normal(4)),
    "least squares": (lambda M, b: (np.linalg.lstsq(M, b)[0] ** 2).sum(), normal(5, 3), normal(5)),
    "loop": (lambda M, x: repeated(5, lambda t, x: np.tanh(M @ x) + t, x).sum(), SQUARE, normal(4)),
}


@pytest.mark.parametrize("name", CASES)
def test_both_modes_give_the_differences(name):
    function, *args = CASES[name]
    expected = [differences(function, args, k) for k in range(len(args))]
    value, gradients = gm.value_and_grad(function, range(len(args)))(*args)
    assert_close(value, function(*map(dense, args)))
    for got, wanted in zip(gradients, expected, strict=True):
        assert_close(got, wanted)
    tangents = [normal(*x.shape, seed=1) for x in args]
    along = sum((x * y).sum() for x, y in zip(expected, tangents, strict=True))
    assert_close(gm.jvp(function, args, tangents)[1], along)


@pytest.mark.parametrize("backend", ["duckdb", "dask"])
@pytest.mark.parametrize("name", ["masked product", "gathers", "loop"])
def test_other_back_ends(name, backend):
    pytest.importorskip(backend)
    function, *args = CASES[name]
    assert_close(gm.grad(function, backend=backend)(*args), differences(function, args, 0))


def test_nests_aux_and_keywords():
    @dataclass
    class Layer:
        weights: np.ndarray
        bias: float

    def loss(model, x, *, scale):
        y = model["layer"].weights * x + model["layer"].bias
        return scale * (y**2).sum(), {"y": y}

    model, x = {"layer": Layer(np.float32([1, 2]), 1.0), "unused": [np.ones(3)]}, np.float32([3, 4])
    (value, aux), found = gm.value_and_grad(loss, has_aux=True)(model, x, scale=2)
    assert (value.item(), aux["y"].to_numpy().tolist()) == (194, [4, 9])
    assert found["layer"].weights.dtype == np.float32
    assert found["layer"].weights.to_numpy().tolist() == [48, 144]
    assert found["layer"].bias.item() == 52
    assert found["unused"][0].to_numpy().tolist() == [0, 0, 0]


def test_one_array_as_two_arguments_has_two_gradients():
    x = np.array([2.0, 3.0])
    by_first, by_second = gm.grad(lambda a, b: (a * b**2).sum(), (0, -1))(x, x)
    assert (by_first.to_numpy().tolist(), by_second.to_numpy().tolist()) == ([4, 9], [8, 18])


def test_higher_orders():
    assert gm.grad(gm.grad(gm.grad(lambda x: x**4)))(2.0).item() == 48
    inner = gm.grad(lambda x: x * gm.grad(lambda y: x + y)(x))  # the two must not be confused
    assert inner(1.0).item() == 1
    product = gm.jvp(gm.grad(np.prod), (np.array([0.0, 0.0, 3.0]),), (np.array([1.0, 2, 4]),))[1]
    assert product.to_numpy().tolist() == [6, 3, 0]


def test_a_pullback_serves_twice_and_ignores_later_changes():
    x, scale = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    (y, count), pullback = gm.vjp(lambda x: (scale * x**2, (x > 1).sum()), x)
    x[:] = scale[:] = 0
    assert (y.to_numpy().tolist(), count.item()) == ([3, 16], 1)
    assert pullback((np.ones(2), None))[0].to_numpy().tolist() == [6, 16]
    assert pullback((np.array([0, 2]), None))[0].to_numpy().tolist() == [0, 32]


def test_stop_gradient():
    x = np.array([1.0, 2.0])
    assert gm.stop_gradient(x) is x
    rounded = gm.value_and_grad(lambda x: (x + gm.stop_gradient(np.floor(x / 2) - x)).sum())
    value, gradient = rounded(x)
    assert (value.item(), gradient.to_numpy().tolist()) == (1, [1, 1])


def test_a_while_loop_longer_than_its_history():
    def shrunk(rate):
        state = gm.while_loop(lambda s: s[0] < 300, lambda s: (s[0] + 1, s[1] * rate), (0, 1.0))
        return state[1]

    assert gm.grad(shrunk)(0.99).item() == pytest.approx(300 * 0.99**299)


def test_a_lazy_gradient_is_pickled_and_explained():
    gradient = gm.grad(fit)(gm.lazy(normal(5, 2)), normal(4, 2), A)
    expected = differences(fit, (normal(5, 2), normal(4, 2), A), 0)
    assert_close(gm.compute(pickle.loads(pickle.dumps(gradient))), expected)
    plan = gm.explain(gm.value_and_grad(fit, (0, 1))(gm.lazy(normal(5, 2)), normal(4, 2), A))
    assert "5 x 2" in str(plan) and "4 x 2" in str(plan)


def test_a_stored_zero_has_a_gradient():
    M = sp.csr_array(([0.0, 1.0], [0, 1], [0, 1, 2]))
    assert_close(gm.grad(lambda M: ((M + 1) ** 2).sum())(M), [[2, 0], [0, 4]])


def test_a_matrix_of_one_unstored_entry_has_no_gradient():
    assert gm.grad(lambda M: (M + 1).sum())(sp.csr_array((1, 1))).item() == 0


@pytest.mark.parametrize("A", [A, sp.csr_array([[5.0, 3, 0, 0]])], ids=["matrix", "row"])
def test_a_sparse_parameter_keeps_its_entries_however_it_is_stored(A):
    def loss(M):
        return ((M @ np.arange(1.0, 5) - 1) ** 2).sum()

    def step(M):
        return M - 0.01 * gm.grad(loss)(M)

    M = gm.tensor(A)
    for way in (step, gm.jit(step), lambda M: gm.fori_loop(0, 3, lambda _, M: step(M), M), step):
        M = way(M)
        assert np.array_equal(M.to_numpy() != 0, A.toarray() != 0)


def square(x):
    return (x**2).sum()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: gm.grad(square)(np.arange(3)), "argument 0 is int64.*astype"),
        (lambda x: gm.grad(square)(x > 0), "argument 0 is bool"),
        (lambda x: gm.grad(lambda p: p["w"].real.sum())({"w": x * 1j}), r"\['w'\] is complex128"),
        (lambda x: gm.grad(lambda x: abs(x * 1j).sum())(x), "through complex numbers"),
        (lambda x: gm.grad(np.exp)(x), r"shape \(3,\); reduce it"),
        (lambda x: gm.grad(lambda x: (x.sum(), x))(x), "has_aux=True"),
        (lambda x: gm.grad(square, has_aux=True)(x), "must return a pair"),
        (lambda x: gm.grad(lambda x: (x > 0).sum())(x), "real float, not int64"),
        (lambda x: gm.grad(square, 1)(x), "has 1 positional"),
        (lambda x: gm.grad(square, (0, -1))(x), "twice"),
        (lambda x: gm.grad(square, "x"), "must be a position"),
        (lambda x: gm.jvp(square, x, x), "as tuples"),
        (lambda x: gm.jvp(square, (x,), (x[:2],)), r"pass one of the shape \(3,\)"),
        (lambda x: gm.vjp(np.exp, x)[1](1.0), r"pass one of the shape \(3,\)"),
        (lambda x: gm.grad(lambda x: np.linalg.lstsq(np.outer(x, x), x)[3][0])(x), "singular val"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(gm.GalleyError, match=words):
        call(np.ones(3))


def test_the_bridge_without_pytorch_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; import galley_mlir.torch"
    code = f"try: exec({code!r})\nexcept ImportError as error: print(error)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "needs the torch extra" in printed
