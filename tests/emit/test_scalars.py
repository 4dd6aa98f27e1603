import itertools
import platform
from functools import partial, reduce

import numpy as np
import pytest

from galley_mlir.emit.scalars import differs, emit_operator
from galley_mlir.emit.scalars.types import scalar_constant
from galley_mlir.ir.algebra import same_value
from galley_mlir.ir.operators import ADD, BOOL, CAST, MAXIMUM, OPERATORS, POWER
from galley_passes.support import builder as b
from tests.edge_values import DTYPES, assert_same_values, edge_grid, edge_values, signatures
from tests.emit.scalar_harness import Case, run_cases

pytestmark = pytest.mark.filterwarnings("ignore")

EXACT_ON_REALS = set(
    "add subtract multiply divide floor_divide remainder fmod negative absolute sqrt square floor "
    "ceil trunc rint sign copysign nextafter reciprocal maximum minimum fmax fmin where".split()
)

HAS_OWN_INVERSES = np.isnan(np.arccosh(complex(0, np.nan)).imag)
"""NumPy 2.0 does not use the C library's, and answers otherwise for a complex number with a NaN."""


def operator_case(op, arrays, dtype):
    dtypes = [array.dtype for array in arrays]
    return Case(partial(emit_operator, op, arg_dtypes=dtypes, dtype=dtype), arrays, dtype)


def check(op, cases, opt_level=2):
    for case, actual in zip(cases, run_cases(cases, opt_level), strict=True):
        expected = np.asarray(op.function(*case.arrays)).astype(case.dtype)
        if HAS_OWN_INVERSES and op.name in ("arcsin", "arcsinh", "arccosh"):
            expected = np.where(np.isnan(case.arrays[0]), actual, expected)
        exact = op.name in EXACT_ON_REALS and case.arrays[0].dtype.kind != "c"
        ulps = 0 if exact else 1024 if op == POWER and case.dtype.kind == "c" else 8
        assert_same_values(actual, expected, case.arrays, ulps)
        if (
            exact
            and case.dtype.kind == "f"
            and op.name not in ("maximum", "minimum", "fmax", "fmin")
        ):
            zeros = expected == 0
            assert (np.signbit(actual[zeros]) == np.signbit(expected[zeros])).all()


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "cast"])
def test_every_signature_matches_numpy_on_edge_values(name):
    op = OPERATORS[name]
    cases = []
    for inputs, output in signatures(op):
        arrays = edge_grid(inputs)
        if op == POWER and output.kind == "i":
            arrays = [array[arrays[1] >= 0] for array in arrays]
        if op == POWER and output == np.complex64:
            # Beside a part that overflows, the other one is all rounding error.
            arrays = [array[~(abs(arrays[1]) >= 30)] for array in arrays]
        cases.append(operator_case(op, arrays, output))
    check(op, cases)


@pytest.mark.parametrize(
    "name", "sqrt exp log sin cos tan tanh arcsin arccos arctan arcsinh arccosh arctanh".split()
)
def test_complex_functions_at_extreme_sizes(name):
    z = np.empty(len(edge_values(np.dtype(float))) ** 2, complex)
    z.real, z.imag = edge_grid([np.dtype(float)] * 2)
    check(OPERATORS[name], [operator_case(OPERATORS[name], [z], z.dtype)], opt_level=0)


def test_casts_match_astype():
    cases = []
    for source, target in itertools.product(DTYPES, repeat=2):
        values = edge_values(source)
        if source.kind in "fc" and target.kind in "iu":
            fits = (values.real > np.iinfo(target).min - 1) & (values.real < np.iinfo(target).max)
            if target.kind == "u" or platform.machine() != "x86_64":
                values = values[fits]
        cases.append(operator_case(CAST, [values], target))
    for case, actual in zip(cases, run_cases(cases), strict=True):
        assert_same_values(actual, case.arrays[0].astype(case.dtype), case.arrays)


def test_casts_out_of_range_do_not_depend_on_the_optimizer():
    values = edge_values(np.dtype(float))
    cases = [operator_case(CAST, [values], dtype) for dtype in DTYPES if dtype.kind in "iu"]
    for plain, optimized in zip(run_cases(cases, 0), run_cases(cases, 3), strict=True):
        assert (plain == optimized).all()


def test_a_negative_integer_power_ends():
    arrays = [np.array([1, -1, -1]), np.array([-5, -2, -3])]
    assert run_cases([operator_case(POWER, arrays, np.dtype(int))])[0].tolist() == [1, 1, -1]


@pytest.mark.parametrize("op", [ADD, MAXIMUM])
def test_many_arguments_fold_from_the_left(op):
    cases = [operator_case(op, edge_grid([t] * 3), t) for t in map(np.dtype, ("?", "i1", "f4"))]
    for case, actual in zip(cases, run_cases(cases), strict=True):
        assert_same_values(actual, reduce(op.function, case.arrays), case.arrays)


def test_differs_is_the_opposite_of_same_value():
    def emit(dtype, args):
        return b.op("arith.extui", differs(*args, dtype), result=b.integer(8))

    cases = [Case(partial(emit, dtype), edge_grid([dtype] * 2), BOOL) for dtype in DTYPES]
    for case, actual in zip(cases, run_cases(cases), strict=True):
        assert actual.tolist() == [not same_value(x, y) for x, y in zip(*case.arrays, strict=True)]


def test_constants_keep_their_value():
    values = [value for dtype in DTYPES for value in edge_values(dtype)[[0, 1, -2, -1]]]
    cases = [Case(lambda _, v=v: scalar_constant(v), [np.zeros(1)], v.dtype) for v in values]
    for value, actual in zip(values, run_cases(cases), strict=True):
        assert_same_values(actual, np.array([value]), [actual])
