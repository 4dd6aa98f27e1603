"""The derivative of each operator and aggregate, and what it is at kinks, ties and zeros."""

import numpy as np
import pytest
import scipy.sparse as sp

import galley_mlir as gm
from galley_mlir.ir.algebra import fold
from galley_mlir.ir.operators import OPERATORS
from tests.gradients.differences import assert_close, differences, normal, sparse

FLOAT = np.dtype(float)
X, Y = np.array([0.3, 0.55, -0.8, 1.7, -2.3]), np.array([0.7, -1.3, 0.45, 2.1, -0.6])


def gives_floats(op):
    try:
        return op.arity in (1, 2) and op.signature((FLOAT,) * op.arity)[1] == FLOAT
    except (TypeError, ValueError):
        return False


REAL = sorted(name for name, op in OPERATORS.items() if gives_floats(op) and name != "cast")


def by_text(formula, name="x", **tensors):
    indices = ",".join("ab"[: np.ndim(tensors[name])])
    return gm.run(f"loss = {formula}; g[{indices}] = grad(loss, {name})[{indices}]", tensors)


def test_every_operator_on_floats_has_slopes():
    assert len(REAL) > 50
    assert not [name for name in REAL if not (OPERATORS[name].slopes or OPERATORS[name].expand)]


@pytest.mark.parametrize("names", [REAL[k::6] for k in range(6)], ids=lambda x: x[0])
def test_slopes_are_the_differences(names):
    for name in names:
        op = OPERATORS[name]
        args = [X, Y][: op.arity]

        def value(*args, op=op):
            with np.errstate(invalid="ignore"):
                return fold(op, args, FLOAT)

        inside = np.isfinite(value(*args))
        args = [x[inside] for x in args]
        assert inside.any()
        reads = ", ".join(f"{x}[i]" for x in "xy"[: op.arity])
        text = f"z[i] = {name}({reads}); loss = sum[i](z[i]); g[i] = grad(loss, x)[i]"
        text += " + 10 * grad(loss, y)[i]" * (op.arity - 1)
        slopes = [differences(lambda *x: value(*x).sum(), args, k) for k in range(op.arity)]
        got = gm.run(text, dict(zip("xy", args, strict=False))).to_numpy()
        np.testing.assert_allclose(got, np.dot([1, 10][: op.arity], slopes), 1e-6, 1e-7, True, name)


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [
        ("sum[i](relu(x[i]) + 10 * abs(x[i]))", [-1, 0, 1], [-10, 0, 11]),
        ("max[i](x[i]) + 10 * min[i](x[i])", [2, 1, 2, 1, 1], [0.5, 10 / 3, 0.5, 10 / 3, 10 / 3]),
        ("sum[i](max(x[i], 1))", [0, 1, 2], [0, 0.5, 1]),
        ("max(x[0], x[1], x[2])", [1, 1, 1], [1 / 3] * 3),
        ("prod[i](x[i])", [2, 0, 3], [0, 6, 0]),
        ("prod[i](x[i])", [2, 0, 0], [0, 0, 0]),
        ("sum[i](cumprod[i](x[i]))", [2, 0, 3], [1, 8, 0]),
        ("sum[i](where(x[i] > 0, sqrt(x[i]) * log(x[i]), 2 * x[i]))", [-1, 0, 1], [2, 2, 1]),
        ("sum[i](x[i] ** 2 + x[i] ** 0)", [0, -1], [0, -2]),
        ("sum[i](x[i] * stop_gradient(x[i]))", [3, 4], [3, 4]),
        ("sum[i](top[i](x[i], 2) * i)", [5, 1, 5, 5], [0, 0, 2, 0]),
        ("sum[i](sigmoid(x[i]) + tanh(x[i]) + logaddexp(x[i], 0))", [-800, 800], [0, 1]),
    ],
)
def test_kinks_ties_and_zeros(formula, x, expected):
    assert_close(by_text(formula, x=np.array(x, float)), expected, 1e-12)


def test_unstored_entries_share_a_tie():
    A = sp.csr_array(([0.0, -1.0, 2.0], [0, 1, 2], [0, 2, 3]), shape=(2, 3))
    assert_close(by_text("sum[i](max[j](A[i,j]))", "A", A=A), [[0.5, 0, 0], [0, 0, 1]])


def test_an_operator_of_ones_own_has_slopes_and_aggregates():
    gm.define_operator("huber", lambda a: np.where(abs(a) < 1, a * a / 2, abs(a) - 0.5))
    gm.define_operator(
        "either", lambda a, b: a + b - a * b, identity=0, commutative=True, associative=True
    )
    assert_close(by_text("sum[i](huber(x[i]))", x=X), np.clip(X, -1, 1))
    A, x = sparse(3, 5), normal(5)

    def expected(A, x):
        return ((1 - (1 - A * x).prod(axis=1)) ** 2).sum()

    got = by_text("sum[i](either[j](A[i,j] * x[j]) ** 2)", A=A, x=x)
    assert_close(got, differences(expected, (A, x), 1))
