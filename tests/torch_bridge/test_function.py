"""`galley_mlir.torch.function` against PyTorch's own autograd on dense tensors."""

import copy
import gc
import pickle
import subprocess
import sys
import warnings
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.driver import pullbacks
from galley_mlir.runtime.counters import COUNTERS

torch = pytest.importorskip("torch", reason="the torch extra is not installed")

from torch.autograd import gradcheck, gradgradcheck  # noqa: E402
from torch.testing import assert_close  # noqa: E402

from galley_mlir.torch import autograd, function, reading  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

LAYOUTS = [torch.sparse_csr, torch.sparse_csc, torch.sparse_coo]
ATTENTION = """
    S[i,j] = where(M[i,j] != 0, sum[d](Q[i,d] * K[j,d]), -inf)
    E[i,j] = (M[i,j] != 0) * exp(S[i,j] - max[k](S[i,k]))
    out[i,d] = sum[j](E[i,j] * V[j,d]) / sum[j](E[i,j])
"""


def dense(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).requires_grad_()


def graph(n=6, density=0.4, layout=torch.sparse_csr):
    matrix = sp.random_array((n, n), density=density, rng=0).toarray() + np.eye(n)
    return torch.from_numpy(matrix).to_sparse(layout=layout)


def layer(A, X, W):
    return np.tanh(A @ X @ W)


def assert_same_gradients(ours, theirs, variables):
    assert_close(ours, theirs)
    seed = dense(*ours.shape, seed=9).detach()
    assert_close(*(torch.autograd.grad(x, variables, seed) for x in (ours, theirs)))


def test_importing_the_package_does_not_import_pytorch():
    code = "import sys, galley_mlir as gm; assert 'torch' not in sys.modules; gm.torch.function"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_first_and_second_derivatives(layout):
    A, f = graph(layout=layout), function(layer)
    inputs = dense(6, 3), dense(3, 2, seed=1)
    assert gradcheck(lambda X, W: f(A, X, W), inputs)
    assert gradgradcheck(lambda X, W: f(A, X, W), inputs)


def test_text_takes_keywords():
    M, (Q, K, V) = graph(300, 0.02), (dense(300, 8, seed=k) for k in range(3))
    scores = (Q @ K.T).masked_fill(M.to_dense() == 0, -torch.inf)
    attend = function(ATTENTION)
    assert_same_gradients(attend(M=M, Q=Q, K=K, V=V), scores.softmax(1) @ V, (Q, K, V))
    with pytest.raises(gm.ProgramError, match=r"by keyword, as in f\(M=\.\.\."):
        attend(M, Q, K, V)


def test_several_outputs_of_which_one_is_used():
    f = function(
        "a[i] = exp(x[i]); b = sum[i](c * a[i]); n = argmax[i](x[i])", outputs="a b n".split()
    )
    x = dense(5)
    found = f(x=x, c=2.0)
    assert not found["n"].requires_grad and found["n"] == x.argmax()
    assert_same_gradients(found["b"], 2 * x.exp().sum(), [x])


def test_nests_constants_and_repeats():
    A = sp.random_array((4, 4), density=0.5, rng=0)

    @function(threads=1)
    def f(p, A, power, *, scale):
        return {"y": (A @ p["x"]) ** power * scale + p["again"], "name": "kept"}

    x, unused = dense(4), dense(2)
    found = f({"x": x, "again": x, "unused": unused}, A, 2, scale=0.5)
    assert found["name"] == "kept"
    assert_same_gradients(found["y"], (torch.from_numpy(A.toarray()) @ x) ** 2 * 0.5 + x, [x])


def test_loops_and_solves():
    def f(A, b):
        return gm.fori_loop(0, 3, lambda _, x: np.tanh(np.linalg.solve(A + 3 * np.eye(3), x)), b)

    assert gradcheck(function(f), (dense(3, 3), dense(3, seed=1)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n", [6, 400])
def test_a_sparse_parameter_has_a_gradient_at_its_entries(layout, n):
    A = torch.nn.Parameter(graph(n, 3 / n, layout))
    X, W = dense(n, 3).detach(), dense(3, 2).detach()
    X[::2] = 0  # so that some of the gradient's entries are zero
    whole = A.detach().to_dense().requires_grad_()
    (found,) = torch.autograd.grad(function(layer)(A, X, W).sum(), [A])
    torch.tanh(whole @ X @ W).sum().backward()
    assert found.layout == layout and found._nnz() == A._nnz()
    assert_close(found.to_dense(), whole.grad * (whole != 0))


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo])
def test_sgd_trains_a_sparse_parameter(layout):
    A, x = torch.nn.Parameter(graph(layout=layout)), dense(6).detach()
    loss, optimizer = function(lambda A, x: ((A @ x - 1) ** 2).sum()), torch.optim.SGD([A], 0.05)
    whole = A.detach().to_dense().requires_grad_()
    for _ in range(3):
        optimizer.zero_grad()
        for _ in range(2):
            loss(A, x).backward()
        optimizer.step()
        (step,) = torch.autograd.grad(((whole @ x - 1) ** 2).sum(), [whole])
        whole = (whole - 0.1 * step * (whole != 0)).detach().requires_grad_()
    assert_close(A.detach().to_dense(), whole.detach())


def test_gradcheck_by_a_sparse_input():
    A, f = graph(4, layout=torch.sparse_coo).requires_grad_(), function(layer)
    X, W = dense(4, 2), dense(2, 2, seed=1)
    assert gradcheck(f, (A, X, W), masked=True)
    indices = A.detach().indices()

    def by_values(values, X):
        return f(torch.sparse_coo_tensor(indices, values, (4, 4), check_invariants=True), X, W)

    assert gradgradcheck(by_values, (A.detach().values().clone().requires_grad_(), X))


@pytest.mark.parametrize("n", [6, 400])
def test_a_masked_result_has_the_entries_of_its_mask(n):
    A, U = graph(n, 3 / n), dense(n, 2)
    with torch.no_grad():
        U[0] = 0
    scores = function(lambda A, U: A * (U @ U.T))(A, U)
    assert scores.layout == torch.sparse_csr
    assert_close(scores.col_indices(), A.col_indices())
    assert_same_gradients(scores.values(), (A.to_dense() * (U @ U.T))[A.to_dense() != 0], [U])


def test_formats_of_results():
    A = graph()
    assert function(lambda A: A @ A)(A).layout == torch.strided
    assert function(lambda A: np.exp(A).T)(A).is_contiguous()
    for name, layout in zip(("csr", "csc", "coo"), LAYOUTS, strict=True):
        product = function(lambda A: A @ A, format=name)(A)
        assert product.layout == layout
        assert_close(product.to_dense(), A.to_dense() @ A.to_dense())
    with pytest.raises(gm.TensorError, match="unstored entries are zero"):
        function(np.exp, format="csr")(graph(400, 0.01))


def test_dense_and_csr_tensors_cross_without_a_copy():
    A, X = graph(), dense(6, 3)
    for tensor, parts in (X, [X]), (A, [A.crow_indices(), A.col_indices(), A.values()]):
        buffers = reading.crossed(tensor, "").storage.buffers()
        assert {x.ctypes.data for x in buffers} == {x.data_ptr() for x in parts}


def test_a_constant_graph_is_checked_once_and_forgotten_with_it(monkeypatch):
    checks, read = [], reading.read_compressed
    monkeypatch.setattr(reading, "read_compressed", lambda *x: checks.append(1) or read(*x))
    A, f = graph(), function(layer)
    for _ in range(3):
        f(A, dense(6, 3), dense(3, 2)).sum().backward()
    assert len(checks) == 1
    storage = weakref.ref(reading.crossed(A, "").storage)
    del A
    gc.collect()
    assert storage() is None


def test_a_change_in_place_is_noticed_through_any_alias():
    rows, columns, values = torch.tensor([0, 1, 2]), torch.tensor([0, 1]), torch.tensor([1.0, 2.0])
    A = torch.sparse_csr_tensor(rows, columns, values, (2, 2), check_invariants=True)
    f, x = function(lambda A, x: A.T @ x), torch.tensor([1.0, 10.0], requires_grad=True)
    assert f(A, x).tolist() == [1, 20]
    A.values().mul_(2)
    assert f(A, x).tolist() == [2, 40]
    values.numpy()[:] *= -1
    assert f(A, x).tolist() == [-2, -40]
    columns.numpy()[:] = [1, 0]
    y = f(A, x)
    assert y.tolist() == [-40, -2]
    columns.numpy()[0] = 10**9
    with pytest.raises(gm.TensorError, match="between the forward and the backward"):
        y.sum().backward()
    with pytest.raises(gm.TensorError, match="outside its extent"):
        f(A, x)


def test_a_change_to_what_the_backward_pass_reads_is_refused():
    x = dense(4)
    y = function(np.exp)(x)
    y.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_the_backward_pass_does_not_repeat_the_forward_products(monkeypatch):
    ran, run = [], pullbacks.run
    monkeypatch.setattr(pullbacks, "run", lambda x, y: ran.append(str(x.program)) or run(x, y))
    M, (Q, K, V) = graph(2000, 0.005), (dense(2000, 32, seed=k) for k in range(3))
    function(ATTENTION)(M=M, Q=Q, K=K, V=V).sum().backward()
    (backward,) = ran
    assert not [x for x in backward.splitlines() if "Q[" in x and "K[" in x]


def test_a_warm_step_plans_and_compiles_nothing():
    A, f, W = graph(), function(layer), dense(3, 2)
    for step in range(4):
        before = COUNTERS.logical_plans
        f(A, dense(6, 3, seed=step), W).sum().backward()
    assert COUNTERS.logical_plans == before


def test_what_is_kept_is_freed_by_the_backward_pass(monkeypatch):
    x = dense(4)
    y = function(lambda x: np.exp(x).sum() ** 2)(x)
    y.backward(retain_graph=True)
    assert y.grad_fn.kept is not None
    monkeypatch.setattr(autograd, "_is_graph_retained", bool)
    y.backward(retain_graph=True)
    assert y.grad_fn.kept is None
    y.backward()
    assert_close(x.grad, 6 * x.exp().sum() * x.exp())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode):
    A, X, W = graph(), dense(6, 3), dense(3, 2)
    with mode():
        found = function(layer)(A.clone(), X, W)
        assert not found.requires_grad
        assert_close(found, torch.tanh(A @ X @ W))


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.W, self.layer = torch.nn.Parameter(dense(3, 2).detach()), function(layer)
        self.register_buffer("A", graph(layout=torch.sparse_coo))

    def forward(self, X):
        return self.layer(self.A, X.sin(), self.W).square().sum()


def test_adam_takes_the_steps_that_it_takes_with_pytorch():
    ours, X = Model(), dense(6, 3).detach()
    theirs = pickle.loads(pickle.dumps(copy.deepcopy(ours)))
    assert_close(theirs(X), ours(X))
    theirs.layer = lambda A, X, W: torch.tanh(A @ X @ W)
    for model in ours, theirs:
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        for _ in range(5):
            optimizer.zero_grad()
            model(X).backward()
            optimizer.step()
    assert_close(ours.W, theirs.W)


def test_under_torch_compile_and_checkpointing():
    model = Model()
    compiled = torch.compile(model, backend="aot_eager")
    for seed in range(2):
        X = dense(6, 3, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            assert_same_gradients(compiled(X), model(X), [X, model.W])
    again = torch.utils.checkpoint.checkpoint(model, X, use_reentrant=False)
    assert_same_gradients(again, model(X), [X, model.W])


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (torch.ones(2, device="meta"), r"on the device 'meta'.*\.cpu\(\)"),
        (torch.ones(2, dtype=torch.bfloat16), r"bfloat16.*\.float\(\)"),
        (torch.ones(2, 2).to_sparse(1), "dense dimensions"),
        (torch.ones(2, dtype=torch.complex64, requires_grad=True), "only real floats"),
    ],
)
def test_refusals(tensor, message):
    with pytest.raises(gm.GalleyError, match=message):
        function(lambda x: x * 2)(tensor)


def test_a_parameter_from_outside_is_refused():
    W = dense(2)
    with pytest.raises(gm.GalleyError, match="pass it as an argument"):
        function(lambda x: x * W)(dense(2))


def test_a_graph_without_edges():
    X = dense(5, 3)
    function(lambda A, X: A @ X)(torch.zeros(5, 5).double().to_sparse_csr(), X).sum().backward()
    assert not X.grad.any()


@pytest.mark.parametrize(
    ("move", "options"),
    [
        (lambda S: S[[0, 2, 2]], {}),
        (lambda S: S.reshape(9), {}),
        (lambda S: S.T, {}),
        (lambda S: S, {"format": "coo"}),
        (lambda S: S, {"format": "csc"}),
    ],
)
def test_a_sparse_result_keeps_its_zeros_for_their_gradient(move, options):
    A = torch.tensor([[1.0, 2, 0], [0, 3, 0], [4, 0, 5]])
    scales = torch.tensor([0.0, 1, 1], requires_grad=True)
    S = function(lambda A, q: move(A * q), **options)(A.to_sparse_csr(), scales)
    assert S.layout != torch.strided
    assert_close(S.to_dense(), move(A * scales))
    got, wanted = (
        torch.autograd.grad(x, scales) for x in (function(np.sum)(S), move(A * scales).sum())
    )
    assert_close(got, wanted)


def test_a_numpy_argument_may_change_before_the_backward_pass():
    weights, x = np.array([1.0, 2.0]), dense(2)
    total = function(lambda weights, x: (weights * x).sum())(weights, x)
    weights *= 10
    total.backward()
    assert x.grad.tolist() == [1, 2]


def test_our_own_grad_refuses_their_tensors():
    with pytest.raises(gm.GalleyError, match=r"galley_mlir\.torch\.function"):
        gm.grad(lambda x: x.sum())(torch.ones(3))
