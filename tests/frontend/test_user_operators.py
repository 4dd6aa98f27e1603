import math
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.special

import galley_mlir as gm
from galley_mlir.emit.scalars import emit_operator
from galley_mlir.frontend.user_operators.registry import find, generation
from galley_mlir.ir.algebra import annihilates, distributes, identity
from galley_mlir.ir.operators import ADD, MAXIMUM
from galley_mlir.ir.properties.bounds import UNBOUNDED, Bounds
from tests.edge_values import assert_same_values, edge_grid
from tests.emit.scalar_harness import Case, run_cases

BOOL, INT8, UINT8, INT64, FLOAT32, FLOAT64 = map(np.dtype, "? i1 u1 i8 f4 f8".split())
MONOID = {"commutative": True, "associative": True}


def define(function, name="custom", **properties):
    gm.define_operator(name, function, **properties)
    return find(name)


def either(a, b):
    return a + b - a * b


FUNCTIONS = [
    either,
    np.hypot,
    lambda a, b: np.where(a > b, a - b, 2 * b),
    lambda a, b: abs(a) // 3 + 7 % b,
    lambda a, b: np.clip(a, 1, None) * np.float32(0.5) + b,
    lambda a, b: np.logical_and(a > 300, np.logical_not(b)),
    lambda a, b: (a > -1).astype(np.int16) - (b != 2),
    lambda a, b: b,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_trace_and_its_kernel_give_what_the_function_gives(function):
    op = define(function)
    cases, expected = [], []
    for dtypes in ([FLOAT64, FLOAT64], [INT64, FLOAT32], [UINT8, INT64]):
        arrays = edge_grid(dtypes)
        with np.errstate(all="ignore"):
            expected.append(function(*arrays))
        assert op.signature(dtypes) == (tuple(dtypes), expected[-1].dtype)
        assert_same_values(op.function(*arrays), expected[-1], arrays)
        emit = partial(emit_operator, op, arg_dtypes=dtypes, dtype=expected[-1].dtype)
        cases.append(Case(emit, arrays, expected[-1].dtype))
    for case, actual, wanted in zip(cases, run_cases(cases), expected, strict=True):
        assert_same_values(actual, wanted, case.arrays, ulps=2)


def test_the_function_is_called_once():
    calls = []
    op = define(lambda x, scale=2.0: calls.append(x) or scipy.special.expit(x) * scale)
    assert op.function(np.float64(0)) == 1
    assert op.function(np.float32(0)).dtype == FLOAT32
    assert len(calls) == 1


def test_a_long_definition_that_reuses_its_parts_is_quick():
    def doubled(x):
        for _ in range(900):
            x = x + x
        return x

    assert define(doubled).function(np.float64(1)) == 2.0**900


def test_python_scalars_are_weak_and_refusals_are_type_errors():
    op = define(either)
    assert op.signature([FLOAT32, float]) == ((FLOAT32, FLOAT32), FLOAT32)
    with pytest.raises(TypeError):
        op.signature([BOOL, BOOL])
    for function in (lambda x: x + 300, lambda x: x**-1):
        with pytest.raises(TypeError):
            define(function).signature([INT8])


@pytest.mark.parametrize(
    ("function", "mend"),
    [
        (lambda a, b: a if a > b else b, "np.where"),
        (lambda a, b: max(a, b), "np.maximum"),
        (lambda a: math.exp(a), "np.exp"),
        (lambda a: np.float32(a), "astype"),
        (lambda a: np.sort(a), "no function 'sort'"),
        (lambda a: a + np.ones(3), "single numbers"),
        (lambda a: None, "return one"),
        (lambda a: a.astype(np.float16), "float32"),
        (lambda a: a[0], "TypeError"),
        (lambda *a: a[0], "fixed number"),
        (max, "fixed number"),
        (3, "needs a function"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_the_mend(function, mend):
    with pytest.raises(gm.ProgramError, match=mend):
        define(function)


@pytest.mark.parametrize("name", ["sum", "max", "exp", "argmin", "float32", "inf", "if", "a b", 3])
def test_names_that_are_taken_or_unusable_are_refused(name):
    with pytest.raises(gm.ProgramError):
        gm.define_operator(name, either)


@pytest.mark.parametrize(
    ("function", "properties", "message"),
    [
        (np.subtract, {"commutative": True}, r"custom\(1.0, 2.0\) is -1.0, but custom\(2.0, 1.0\)"),
        (lambda a, b: (a + b) / 2, {"associative": True}, "not associative: custom"),
        (np.add, {"idempotent": True}, r"custom\(1.0, 1.0\) is 2.0, not 1.0"),
        (np.add, {"identity": 1}, "1 is not the identity"),
        (np.add, {"identity": math.inf}, "inf is not the identity"),
        (np.multiply, {"identity": math.inf}, "inf is not the identity"),
        (np.add, {"annihilator": 0}, "0 is not an annihilator"),
        (np.maximum, {"annihilator": -math.inf}, "not an annihilator"),
        (np.add, {"distributes_over": "+"}, "does not distribute over 'add'"),
        (np.multiply, {"distributes_over": ["+", "max"]}, "does not distribute over 'maximum'"),
        (np.add, {"distributed_by": "max"}, "'maximum' does not distribute"),
        (np.bitwise_or, {"identity": 1}, "1 is not the identity"),
        (np.add, {"distributes_over": "plus"}, "names no operator"),
        (np.add, {"identity": "0"}, "must be a number"),
        (np.add, {"commutative": "no"}, "True or False"),
        (np.exp, {"associative": True}, "operator of two"),
    ],
)
def test_a_false_property_is_refused_and_the_old_definition_stays(function, properties, message):
    old = define(either)
    with pytest.raises(gm.ProgramError, match=message):
        define(function, **properties)
    assert find("custom") is old


def test_properties_hold_by_dtype():
    op = define(lambda a, b: np.where(a > b, a, b), identity=-np.inf)
    assert identity(op, INT8) == -128
    op = define(np.logaddexp, identity=-np.inf, distributed_by="+", **MONOID)
    assert identity(op, FLOAT32) == -np.inf
    assert identity(op, INT64) is None
    assert distributes(ADD, op.at_dtype(FLOAT64), FLOAT64, 0, lambda: UNBOUNDED)
    op = define(lambda a, b: np.where(a - b > 0, a, b), **MONOID)
    assert op.at_dtype(INT64).associative
    assert not op.at_dtype(UINT8).commutative
    op = define(np.add, distributes_over="max")
    assert distributes(op, MAXIMUM, INT64, 0, lambda: Bounds(0, 5, False))
    assert not distributes(op, MAXIMUM, INT8, 0, lambda: Bounds(0, 5, False))


def test_two_identities_give_the_identity_where_the_formula_would_give_nan():
    op = define(lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))), identity=-np.inf)
    values = np.array([-np.inf, 0], FLOAT32)
    assert_same_values(op.function(values, values), np.logaddexp(values, values), [values], 2)


def test_a_law_is_claimed_only_for_the_values_that_it_holds_on():
    op = define(either, identity=0, annihilator=1, **MONOID)
    one = np.float64(1)
    assert annihilates(op, 0, one, lambda: Bounds(0, 1, False))
    for bounds in (Bounds(0, 1, True), Bounds(0, math.inf, False), Bounds(0, 1e30, False)):
        assert not annihilates(op, 0, one, lambda bounds=bounds: bounds)
    assert annihilates(op, 1, np.int64(1), pytest.fail)
    assert not annihilates(op, 0, np.float64(0), pytest.fail)
    op = define(np.divide, distributes_over="sum")
    assert distributes(op, ADD, FLOAT64, 0, lambda: Bounds(1, 2, False))
    assert not distributes(op, ADD, FLOAT64, 1, lambda: Bounds(1, 2, False))
    assert not distributes(op, ADD, FLOAT64, 0, lambda: Bounds(0, 2, False))


def test_the_key_follows_the_definition_and_the_properties():
    before = generation()
    keys = [
        define(function, **properties).key
        for function, properties in [
            (lambda a, b: a + b + 1, {}),
            (lambda a, b: a + b + 1.0, {}),
            (lambda a, b: a + b + np.float64(1), {}),
            (lambda a, b: a + b + 1, {"commutative": True}),
            (lambda x, y: x + y + 1, {}),
        ]
    ]
    assert len(set(keys)) == 4
    assert keys[0] == keys[-1]
    assert generation() != before


def test_an_operator_survives_pickling():
    define(lambda a, b: np.maximum(a, b), "larger", **MONOID)
    op = define(
        lambda a, b: np.minimum(a, b),
        identity=np.inf,
        annihilator=-np.inf,
        distributes_over=["larger", "max"],
        distributed_by="+",
        **MONOID,
    )
    copy = pickle.loads(pickle.dumps(op))
    assert copy == op
    assert copy.function(np.int8(3), np.int8(2)) == 2
    assert identity(copy, INT8) == 127
    assert distributes(copy, find("larger"), FLOAT64, 0, lambda: Bounds(0, 1, False))
