import math
from dataclasses import dataclass

import numpy as np
import pytest

import galley_mlir as gm
from tests.arrays.compositions import assert_matches

pytestmark = pytest.mark.usefixtures("interpreted")
x = np.array([1.0, 2, 3], np.float32)


def test_traces_once_for_each_signature():
    traces = []

    @gm.jit
    def step(x, rate, power=2):
        traces.append(x.shape)
        return x - (rate / 2) * x**power

    for rate in (0.0, 0.1, 0.5):
        assert_matches(step(x + rate, rate), (x + rate) - (rate / 2) * (x + rate) ** 2)
    assert_matches(step(gm.tensor(x), 2.0), x - x**2)
    assert len(traces) == 1
    assert_matches(step(x, 2.0, power=3), x - x**3)
    assert_matches(step(x[:2], 2.0), (x - x**2)[:2])
    assert len(traces) == 3


def test_an_array_given_twice_does_not_tie_later_calls():
    difference = gm.jit(lambda a, b: a - b)
    assert_matches(difference(x, x), 0 * x)
    assert_matches(difference(2 * x, x), x)


def test_nested_arguments_and_results():
    @dataclass(frozen=True)
    class Layer:
        weights: np.ndarray
        name: str

    @gm.jit
    def apply(layers, inputs):
        return {layer.name: (layer.weights * inputs["x"], 7) for layer in layers}

    result = apply([Layer(x, "a"), Layer(-x, "b")], {"x": 2 * x})
    assert_matches(result["b"][0], -2 * x * x)
    assert result["a"][1] == 7


def test_a_captured_array_is_read_at_each_call():
    weights = np.ones(3)
    weigh = gm.jit(lambda x: x @ weights)
    assert weigh(x).item() == 6
    weights[0] = 11
    assert weigh(x).item() == 16


def test_jitted_functions_nest_and_stay_lazy():
    inner = gm.jit(lambda a, b: a * b.sum())
    assert_matches(gm.jit(lambda a: inner(a, x) + gm.einsum("i,i", x, x))(x), 6 * x + 14)
    assert isinstance(inner(gm.lazy(x), x), gm.LazyArray)


@pytest.mark.parametrize("ask", [bool, float, np.asarray, gm.compute])
def test_values_are_refused_while_tracing(ask):
    with pytest.raises(gm.ProgramError, match="inside jit"):
        gm.jit(lambda x, rate: ask(x.sum() * rate))(x, 0.5)
    assert float(gm.lazy(x).sum()) == 6


def test_python_may_look_at_a_float_argument():
    scale = gm.jit(lambda x, by: x * math.sqrt(by) if by > 0 else x)
    for by, factor in [(4.0, 2), (9.0, 3), (-1.0, 1)]:
        assert_matches(scale(x, by), factor * x)


def test_a_leaked_tracer_has_no_value():
    leaked = []
    gm.jit(lambda x: leaked.append(x))(x)
    with pytest.raises(gm.ProgramError, match="inside jit"):
        gm.compute(leaked[0])
    with pytest.raises(gm.ProgramError, match="another trace"):
        gm.jit(lambda y: y + leaked[0])(x)


def test_an_object_that_may_change_is_refused():
    class Model:
        scale = 2

    with pytest.raises(gm.ProgramError, match="Model"):
        gm.jit(lambda model, x: model.scale * x)(Model(), x)
