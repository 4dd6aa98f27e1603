"""`grad(loss, U)` and `stop_gradient(x)` in index notation."""

import numpy as np
import pytest

import galley_mlir as gm
from tests.frontend.test_gathers_and_sweeps import own_operators  # noqa: F401

X = np.array([1.0, 2.0])


def run(text, **more):
    return gm.run(text, {"x": X, **more}).to_numpy().tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t = sum[i](x[i] ** 3); g[i] = grad(t, x)[i]", [3, 12]),
        ("y[i] = 2 * x[i]; t = sum[i](y[i] ** 2); g[i] = grad(t, y)[i]", [4, 8]),
        ("t = sum[i](x[i] ** 2); x[i] = 10 * x[i]; g[i] = grad(t, x)[i]", [2, 4]),
        ("x[i] = 10 * x[i]; t = sum[i](x[i] ** 2); g[i] = grad(t, x)[i]", [20, 40]),
        ("y[i] = x[i]; t = sum[i](x[i] * y[i]); g[i] = grad(t, y)[i]", [1, 2]),
        ("a = 3.0; t = a * a * x[1]; g = grad(t, a)", 12),
        ("y[i] = x[i]; t = x[0]; g[i] = grad(t, y)[i]", [0, 0]),
        ("t = sum[i](x[i] ** 3); g = grad(t, x)[1] + sum[i](grad(t, x)[i])", 27),
        ("t = sum[i](x[i] ** 3); u = sum[i](grad(t, x)[i] ** 2); g[i] = grad(u, x)[i]", [36, 288]),
        ("y[i] = stop_gradient(x[i]) + 1", [2, 3]),
    ],
)
def test_what_is_differentiated_by(text, expected):
    assert run(text) == expected


def test_through_a_loop_with_a_break():
    text = """
        y[i] = x[i]
        for t in range(n):
            y[i] = y[i] * x[i]
            if t == 1: break
            y[i] = 2 * y[i]
        loss = sum[i](y[i])
        g[i] = grad(loss, x)[i]
    """
    assert run(text, n=7) == [6, 24]


def test_through_a_descent():
    text = """
        u[i] = x[i]
        for t in range(3):
            inner = sum[i](u[i] ** 2)
            u[i] = u[i] - rate * grad(inner, u)[i]
        loss = sum[i](u[i])
        g = grad(loss, rate)
    """
    assert run(text, rate=0.25) == 3 * 3 * -2 * 0.5**2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y[i] = x[i]; g[i] = grad(y, x)[i]", "only a scalar has a gradient"),
        ("t = sum[i](x[i] > 1); g[i] = grad(t, x)[i]", "only a real float"),
        ("k[i] = int64(x[i]); t = sum[i](k[i] / 2); g[i] = grad(t, k)[i]", "'k' is int64"),
        ("g[i] = grad(sum[i](x[i]), x)[i]", "takes two names"),
        ("t = x[0]; g[i] = grad(t, x[i])", "takes two names"),
        ("t = x[0]; g[i] = grad(t, z)[i]", "'z'"),
        (
            "for k in range(2):\n    x[i] = 2 * x[i]\n    t = x[0]\ng[i] = grad(t, x)[i]",
            "inside a loop that has ended",
        ),
        (
            "y = 1.0\nfor k in range(2):\n    y = y * x[0]\n    g[i] = grad(y, x)[i]",
            "back through 'y' into earlier passes",
        ),
    ],
)
def test_refusals(text, words):
    with pytest.raises(gm.GalleyError, match=words):
        run(text)


@pytest.mark.usefixtures("own_operators")
def test_released_programs_may_use_the_new_names():
    assert run("y[grad] = x[grad] * stop_gradient[grad]", stop_gradient=X) == [1, 4]
    assert run("grad[i] = x[i] + 1; t = sum[i](grad[i] * x[i]); g[i] = grad(t, grad)[i]") == [1, 2]
    gm.define_operator("grad", lambda a, b: a - b)
    gm.define_operator("stop_gradient", lambda a: 2 * a)
    assert run("a = 5.0; b = 2.0; y[i] = grad(a, b) + stop_gradient(x[i])") == [5, 7]
