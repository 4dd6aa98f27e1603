"""The input dialect that a text becomes has NumPy's meaning."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from galley_mlir import ProgramError
from galley_mlir.ir.expr import Access, Aggregate, accesses, walk
from galley_mlir.ir.input import Query, Rearrange
from tests.frontend.interpret import bind_text, run_text
from tests.programs import Input, cases
from tests.reference import mismatch

A = np.arange(36).reshape(6, 6) % 7 - 2


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, np.asarray(expected), strict=True)


@settings(max_examples=300)
@given(cases())
def test_random_programs_match_the_reference(case):
    dense = {k: x if x.form == "python" else Input(x.values) for k, x in case.inputs.items()}
    expected = replace(case, inputs=dense).expected()
    arguments = {name: x.argument() for name, x in dense.items()}
    call = case.text, arguments, case.outputs, case.options.get("extents", ())
    if expected is None:
        with pytest.raises(ProgramError):
            run_text(*call)
        return
    for name, result in run_text(*call).items():
        assert mismatch(result, expected[name]) is None


def test_reassignments_are_renamed_and_dead_statements_dropped():
    bound = bind_text("x[i] = x[i] + 1; dead = x[0]; x[i] = x[i] * 2", {"x": A[0]})
    assert str(bound.program) == "x'[i] = x[i] + 1\nx''[i] = x'[i] * 2"
    assert bound.outputs == {"x": "x''"}


@pytest.mark.parametrize("outputs", [["u"], ["x"], []])
def test_outputs_must_be_assigned(outputs):
    with pytest.raises(ProgramError, match="output"):
        bind_text("t = x[0]", {"x": A[0]}, outputs)


def test_each_scope_has_its_own_index_and_extent():
    inputs = {"x": np.arange(3), "z": np.arange(5)}
    text = "y[i] = x[i] + sum[i](z[i] * sum[i](x[i] * i))"
    assert_same(run_text(text, inputs), inputs["x"] + 50)
    (query,) = bind_text(text, inputs).program.statements
    bound = [i.name for n in walk(query.expr) if isinstance(n, Aggregate) for i in n.indices]
    assert bound == ["i'", "i''"]


@pytest.mark.parametrize("source", ["", "A[i,j] = A[i,j] + 0 * (i - j);"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y[i] = A[i,i]", A.diagonal()),
        ("y[j] = A[-2,j]", A[-2]),
        ("y = A[1][-1]", A[1, -1]),
        ("y[i,j] = A[1:5][j,i]", A[1:5].T),
        ("y[i,j] = A[::-2, 1:][1:][i,j]", A[::-2, 1:][1:]),
        ("y[i] = A[1:, :-1][i,i]", A.diagonal(-1)),
        ("y[i] = A[4:2, 0][i]", A[4:2, 0]),
        ("y[i] = A[-99:99:99, 3][i]", A[:1, 3]),
        ("y = 1/2 * A[i,i] * -2", -1.0 * A.trace()),
    ],
)
def test_parts_of_inputs_and_definitions(source, text, expected):
    assert_same(run_text(source + text, {"A": A}), expected)


def test_index_values_follow_a_slice():
    text = "P[i,j] = A[i,j] * 0 + 10 * i + j; y[i] = P[::-2][i,3]"
    assert run_text(text, {"A": A}).tolist() == [53, 33, 13]


def test_equal_parts_are_shared_and_come_first():
    program = bind_text("u[i] = A[i,i] + 1; y[j] = u[j] * A[j,j] * A[0,j]", {"A": A}).program
    assert list(map(type, program.statements)) == [Rearrange, Rearrange, Query, Query]


def test_a_trace_never_defines_the_whole_product():
    text = "P[i,k] = A[i,j] * A[j,k]; Q[i,k] = exp(P[i,k]); t = sum[i](Q[i,i])"
    assert all(len(s.indices) < 2 for s in bind_text(text, {"A": A}).program.statements)


def test_parts_of_long_chains_of_definitions_do_not_multiply():
    doubled = bind_text("A[i,j] = A[i,j] + A[j,i]\n" * 1000 + "t = A[0,1]", {"A": A})
    assert len(doubled.program.statements) <= 2002
    x = np.arange(70) ** 3
    text = "x[i] = x[1:][i] - x[:-1][i]\n" * 60
    assert len(bind_text(text, {"x": x}).program.statements) < 60 * 20
    assert_same(run_text(text, {"x": x % 5}), np.diff(x % 5, 60))


@pytest.mark.parametrize("name", ["argmin", "argmax"])
def test_arg_extremes_take_the_first_and_prefer_nan(name):
    B = np.array([[1, 3, 3, 1], [0, np.nan, -np.inf, np.nan], [np.inf] * 4])
    assert_same(run_text(f"y[i] = {name}[j](B[i,j])", {"B": B}), getattr(np, name)(B, 1))
    assert_same(run_text(f"y = {name}[j,i](-A[i,j])", {"A": A}), getattr(np, name)(-A.T))


SMALL, UNSIGNED = np.array([-128, 0, 5], np.int8), np.array([0, 2**63, 2**64 - 1], np.uint64)
SCALARS = {"f": np.ones(3, np.float32), "c": SMALL, "u": UNSIGNED, "b": SMALL > 0, "a": 0.5, "n": 3}


@pytest.mark.parametrize(
    "text",
    [
        "f[i] * ((1 - a) / n)",
        "f[i] * n ** -1",
        "f[i] * ((a > 0) * 2.0)",
        "f[i] * 1j",
        "f[i] + 10**20",
        "c[i] + (n * 2 - 1)",
        "c[i] * a",
        "c[i] / 1000",
        "c[i] + (2**70 >> 68)",
        "c[i] < 1000",
        "-1000 >= c[i]",
        "c[i] != n * 1000",
        "c[i] == 2**70",
        "u[i] > -1",
        "u[i] > -n",
        "u[i] == 2**64 - 1",
        "u[i] > c[i]",
        "u[i] + c[i]",
        "b[i] + b[i]",
        "b[i] + n",
        "b[i] ** 2",
        "b[i] ** 3",
        "b[i] // b[2]",
    ],
)
def test_python_scalars_promote_as_in_numpy(text):
    assert_same(run_text(f"y[i] = {text}", SCALARS), eval(text, {**SCALARS, "i": slice(None)}))


def test_a_definition_among_python_scalars_stays_one():
    assert run_text("d = 1 - a; two = 2; y[i] = d * f[i] * two", SCALARS).dtype == np.float32
    assert_same(run_text("t = n", SCALARS), 3)
    assert_same(run_text("t = 2**63", {}), np.uint64(2**63))


def test_a_scalar_input_stays_an_access():
    (query,) = bind_text("y[i] = f[i] * a", SCALARS).program.statements
    assert Access("a", (), np.dtype(float)) in accesses(query.expr)


@pytest.mark.parametrize(
    ("text", "fine", "refused", "message"),
    [
        ("y[i] = c[i] + n", 127, 128, "128 does not fit in int8"),
        ("m = n - 1; y[i] = u[i] * m", 1, 0, "-1 does not fit in uint64"),
        ("y = uint8(n)", 255, 256, "does not fit"),
        ("y[i] = c[i] ** n", 0, -1, "negative"),
        ("y[i] = 2 ** (b[i] * n)", 1, -1, "negative"),
        ("y[i] = f[i] / (n * n * n)", 10**6, 10**7, "floats"),
        ("y = 2 ** n", 62, 10**15, "floats"),
    ],
)
def test_refusals_that_depend_on_values(text, fine, refused, message):
    run_text(text, SCALARS | {"n": fine})
    with pytest.raises(ProgramError, match=message):
        run_text(text, SCALARS | {"n": refused})


@pytest.mark.parametrize("text", ["c[i] + 128", "u[i] * -1", "c[i] ** -1", "f[i] + 10**400"])
def test_constants_that_numpy_refuses(text):
    with pytest.raises((OverflowError, ValueError)):
        eval(text, {**SCALARS, "i": slice(None)})
    with pytest.raises(ProgramError):
        bind_text(f"y[i] = {text}", SCALARS)
