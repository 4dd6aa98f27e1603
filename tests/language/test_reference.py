"""The reference is strict where the language is, and the generator reaches all of the language."""

import random

import numpy as np
import pytest

from tests.programs import random_case
from tests.programs.generate import has_nested_aggregates
from tests.reference import evaluate, given, mismatch

NAN, INF = np.nan, np.inf


def accepts(text, inputs, result):
    expected = evaluate(text, inputs)["y"]
    return mismatch(np.asarray(result, expected.data.dtype), expected) is None


@pytest.mark.parametrize(
    ("text", "inputs", "right", "wrong"),
    [
        ("y = a[i] * b[i]", {"a": [0.5, 2], "b": [3.0, 1]}, [3.5], [3.5 + 1e-15, NAN]),
        ("y = sum[i](exp(a[i]))", {"a": [0.0, 1]}, [1 + np.e + 1e-15], [1 + np.e + 1e-11]),
        ("y = a[i] * b[i]", {"a": [NAN, 2], "b": [3.0, 1]}, [NAN], [2]),
        ("y = a[i] * b[i]", {"a": [INF, 2], "b": [3.0, 1]}, [INF], [2, NAN]),
        ("y = a[i] * b[i]", {"a": [NAN, 2], "b": [0.0, 1]}, [NAN, 2], []),
        ("y = a[i] * b[i]", {"a": [NAN, 2], "b": given(np.r_[0.0, 1], [True, False])}, [2], [NAN]),
        ("y = sum[i](a[i]) > 0.6", {"a": [0.1, 0.2, 0.3]}, [True, False], []),
        ("y = sum[i](a[i]) > 0.59", {"a": [0.1, 0.2, 0.3]}, [True], [False]),
        ("y = a[i] * a[i]", {"a": np.int8([100])}, [16, 10000], []),
        ("y[i] = a[i] * a[i]", {"a": np.int8([100])}, [[16]], [[127]]),
        ("y[i] = 1 / a[i]", {"a": [0.0]}, [[INF]], [[-INF], [0]]),
        ("y[i] = a[p[i]]", {"a": [1.0, 2], "p": [-1, 0]}, [[2, 1]], [[1, 2]]),
        ("y[i] = cumsum[i](a[i])", {"a": [1.0, INF, -INF]}, [[1, INF, NAN]], [[1, INF, INF]]),
        ("y[i] = top[i](a[i], 2)", {"a": [3.0, 3, NAN]}, [[3, 0, NAN]], [[0, 3, NAN], [3, 3, 0]]),
        ("y[i] = bottom[i](a[i], 1)", {"a": [NAN, INF]}, [[0, INF]], [[NAN, 0], [0, 0]]),
        ("y[i] = top[i](exp(a[i]), 1)", {"a": [0.0, 0, -1]}, [[1, 0, 0], [0, 1, 0]], [[1, 0, 1]]),
    ],
)
def test_what_the_reference_accepts(text, inputs, right, wrong):
    assert all(accepts(text, inputs, result) for result in right)
    assert not any(accepts(text, inputs, result) for result in wrong)


def test_a_wrong_dtype_or_shape_is_a_mismatch():
    expected = evaluate("y[i] = sqrt(a[i])", {"a": np.int8([4])})["y"]
    assert mismatch(np.float32([2]), expected) is None
    assert mismatch(np.float64([2]), expected)
    assert mismatch(np.float32([[2]]), expected)


def test_random_cases_are_nested_accepted_and_decided():
    cases = [random_case(random.Random(seed)) for seed in range(200)]
    answers = [answer for case in cases if (answer := case.expected())]
    values = [value for answer in answers for value in answer.values()]
    assert sum(has_nested_aggregates(case.text) for case in cases) >= 90
    assert len(answers) >= 190
    assert np.mean([value.open.mean() for value in values if value.open.size]) < 0.05
