"""Gathers, scans, top-k and given extents in text: their meaning, and what each misuse is told."""

import pickle
from unittest.mock import patch

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir import ProgramError
from galley_mlir.frontend import vocabulary
from galley_mlir.frontend.user_operators import registry
from galley_mlir.ir.expr import Sweep, walk
from galley_mlir.ir.input import Query, Rearrange
from tests.frontend.interpret import bind_text, run_text
from tests.frontend.test_parser import marked

A = np.array([[3, -1, 0, 3], [0, 0, -2, 5], [1, 4, 1, 0], [2, 2, 7, -3]])
x, p = np.array([1.0, 4.0, 2.0, 3.0]), np.array([2, 0, -1], np.int8)
q = np.array([[0, 1], [3, 3], [-1, 0], [2, 1]])
INPUTS = {"A": A, "x": x, "p": p, "q": q, "n": 2, "s": 2.0, "z": x * 1j, "m": np.uint64(2**64 - 1)}
GROUPS = "y[g] = sum[i]((c[i] == g) * x[i])"
GROUPED = {"c": np.array([1, 0, 1, 3]), "x": x}


def assert_same(actual, expected):
    np.testing.assert_array_equal(actual, np.asarray(expected), strict=True)


@pytest.mark.parametrize("source", ["", "A[i,j] = A[i,j] + 0 * (i - j); p[i] = p[i] * 1;"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y[i,j] = A[p[i], j]", A[p]),
        ("y[j,i] = A[j, p[i]]", A[:, p]),
        ("y[i] = p[p[i]]", p[p]),
        ("y[i] = A[p[i], p[::-1][i]]", A[p, p[::-1]]),
        ("y[i,j] = A[p[i], p[j]]", A[np.ix_(p, p)]),
        ("y[i,k] = A[i, q[i,k]]", np.take_along_axis(A, q, 1)),
        ("y[i] = A[q[i,0], i]", A[q[:, 0], range(4)]),
        ("y[i] = A[p[i], 0]", A[p, 0]),
        ("y[i] = x[1:][p[i]]", x[1:][p]),
        ("y[j] = A[p[0], j]", A[2]),
        ("y[j] = A[n - 1, j]", A[1]),
        ("y[i] = x[(i + n) % 4] - x[i]", np.roll(x, -2) - x),
        ("y[i] = x[argmax[j](A[i,j])]", x[A.argmax(1)]),
        ("y[j] = A[p[i], j] * p[i]", p @ A[p]),
        ("y[i,j] = cumsum[j](A[i,j] > 0)", (A > 0).cumsum(1)),
        ("y[j,i] = cumprod[i](A[i,j])", A.cumprod(0).T),
        ("y[i,j] = cumsum[j](x[i]) + A[i,j]", x[:, None] * [1, 2, 3, 4] + A),
        ("y[i] = sum[j](top[j](A[i,j], n + 1))", [6, 5, 6, 11]),
        ("y[j] = top[j](cumsum[j](A[0,j]), 3)", [3, 2, 0, 5]),
        ("y[j] = bottom[j](A[2,j], sum[i](x[i] > 2))", [1, 0, 0, 0]),
        ("y[j] = top[j](x[j], 10**30) + bottom[j](x[j], m) + top[j](x[j], 0)", 2 * x),
    ],
)
def test_meanings(source, text, expected):
    assert_same(run_text(source + text, INPUTS), expected)


def test_a_bare_name_in_a_subscript_is_an_index_though_a_tensor_has_it():
    assert run_text("t = x[n]", INPUTS) == x.sum()


def test_each_sweep_is_a_whole_statement_and_equal_ones_are_shared():
    text = "y[j] = top[j](sum[i](cumsum[i](A[i,j])), 2) * x[p[0]] + top[j](x[j], 1) * x[p[0]]"
    statements = bind_text(text + " / top[j](x[j], 1)", INPUTS).program.statements
    queries = [s for s in statements if isinstance(s, Query)]
    assert [isinstance(s.expr, Sweep) for s in queries] == [True, True, True, False]
    assert sum(isinstance(node, Sweep) for s in queries for node in walk(s.expr)) == 3
    assert sum(isinstance(s, Rearrange) for s in statements) == 2


@pytest.mark.parametrize(
    ("part", "expected", "is_whole"),
    [
        ("y[j] = S[1,j]", A.cumsum(1)[1], False),
        ("y[i,j] = S[::-2][i,j]", A.cumsum(1)[::-2], False),
        ("y[i] = S[i,2]", A.cumsum(1)[:, 2], True),
        ("y[i] = S[i,i]", A.cumsum(1).diagonal(), True),
        ("y[i,j] = S[:,1:][i,j]", A.cumsum(1)[:, 1:], True),
        ("y[i,j] = S[:,:2][i,j]", A.cumsum(1)[:, :2], True),
        ("y[i,j] = S[:,::-1][i,j]", A.cumsum(1)[:, ::-1], True),
    ],
)
@pytest.mark.parametrize("scan", ["cumsum[j](A[i,j])", "1 * cumsum[j](A[i,j])"])
def test_a_part_of_a_sweep_has_whole_fibers(scan, part, expected, is_whole):
    text = f"S[i,j] = {scan}; {part}"
    assert_same(run_text(text, INPUTS), expected)
    statements = bind_text(text, INPUTS).program.statements
    (sweep,) = (s for s in statements if isinstance(s, Query) and isinstance(s.expr, Sweep))
    assert ([index.extent for index in sweep.indices] == [4, 4]) == is_whole


@pytest.mark.parametrize(
    ("text", "place", "mend"),
    [
        ("y[j] = cumsum(x[j])", "cumsum", "cumsum[j](x)"),
        ("y[j] = top(x[j], 2)", "top", "top[j](x, k)"),
        ("y[k] = top[k](x[k])", "top[k]", "top[k](x, k)"),
        ("y[j] = cumsum[j](x[j], 2)", "cumsum[j]", "1 argument"),
        ("y[i,j] = top[i,j](A[i,j], 2)", "top[i,j]", "one index"),
        ("y[j] = cumsum[0](x[j])", "cumsum[0]", "one index"),
        ("y[j] = topk[j](x[j], 2)", "topk[j]", "Did you mean 'top'"),
        ("y[j] = cumsun[j](x[j])", "cumsun[j]", "Did you mean 'cumsum'"),
        ("y[j] = top[j](x[j], k=2)", "2", "no keywords"),
        ("t = cumsum[j](x[j])", "j", "put it on the left"),
        ("y[j] = cumsum[j](s)", "j", "extents={'j': n}"),
        ("y[j] = top[j](z[j], 1)", "top[j]", "abs(x)"),
        ("y[j] = top[j](x[j], -1)", "-1", "max(k, 0)"),
        ("y[j] = top[j](x[j], 1 - n)", "1 - n", "the integer -1"),
        ("y[j] = top[j](x[j], min[i](p[i]))", "min[i](p[i])", "negative"),
        ("y[j] = top[j](x[j], 1.5)", "1.5", "int64(k)"),
        ("y[j] = top[j](x[j], n / 2)", "n / 2", "//"),
        ("y[j] = top[j](x[j], True)", "True", "not bool"),
        ("y[i,j] = top[j](A[i,j], q[i,0])", "q[i,0]", "one scalar"),
        ("y[i] = A[x[i], 0]", "x[i]", "int64(x)"),
        ("y[i] = x[p[i] > 0]", "p[i] > 0", "to mask"),
        ("y[i] = x[s + 1] * x[i]", "s + 1", "not float64"),
        ("y[i] = x[i + 1] * x[i]", "i + 1", "x[1:][i]"),
        ("y[i,j] = A[p[i]][j]", "p[i]", "the last brackets"),
        ("y[i] = A[p[i]]", "A[p[i]]", "2 dimensions"),
        ("y[i] = x[r[i]]", "r[i]", "unknown name"),
        ("y[i] = x[p[i]] * x[i]", "i", "extent 4 in x[i] but 3 in p[i]"),
        ("y[i] = x[p[j]] + x[i]", "j", "sum[j]"),
        ("y[p[i]] = x[i]", "p[i]", "only index names"),
    ],
)
def test_a_misuse_is_shown_at_its_place(text, place, mend):
    with pytest.raises(ProgramError) as caught:
        run_text(text, INPUTS)
    assert marked(str(caught.value)) == place and mend in str(caught.value)


def test_nesting_and_rank_have_limits():
    def nested(depth):
        return f"y[i] = {'p[' * depth}i{']' * depth}"

    assert_same(run_text(nested(99), {"p": np.array([1, 2, 0])}), [0, 1, 2])
    with pytest.raises(ProgramError, match="nested more than"):
        run_text(nested(101), INPUTS)
    names = [f"i{k}" for k in range(33)]
    total = " + ".join(f"p[{name}]" for name in names)
    for inner in f"x[{total}]", f"cumsum[i0]({total})":
        with pytest.raises(ProgramError, match="33 indices"):
            bind_text(f"t = sum[{','.join(names)}]({inner})", INPUTS)


@pytest.mark.parametrize("integer", [int, np.int16, lambda k: gm.tensor(np.int64(k))])
def test_a_new_k_compiles_nothing_and_is_checked_at_each_call(integer, new_kernels):
    program = gm.compile("y[j] = top[j](x[j], k)", {"x": x, "k": integer(2)})
    assert_same(program().to_numpy(), [0.0, 4, 0, 3])
    compiled = new_kernels()
    for k, expected in (1, [0.0, 4, 0, 0]), (0, 0 * x), (3, [0.0, 4, 2, 3]), (99, x):
        assert_same(program(k=integer(k)).to_numpy(), expected)
    assert not compiled
    with pytest.raises(ProgramError, match="negative"):
        program(k=integer(-1))


def test_a_key_out_of_range_is_an_index_error():
    with pytest.raises(IndexError, match="4") as caught:
        gm.run("y[i] = x[p[i] + 2]", {"x": x, "p": p})
    assert isinstance(caught.value, gm.GalleyError)


def test_extents_are_part_of_the_key_and_of_a_pickle():
    extents = {"g": 4}
    program = gm.compile(GROUPS, GROUPED, extents=extents)
    for extents["g"] in 2, np.int32(5), 0, 2:
        expected = [4.0, 3, 0, 3, 0][: extents["g"]]
        assert gm.run(GROUPS, GROUPED, extents=extents).to_numpy().tolist() == expected
    for each in program, pickle.loads(pickle.dumps(program)):
        assert_same(each().to_numpy(), [4.0, 3, 0, 3])
    assert "vector of 7" in str(gm.explain(GROUPS, GROUPED, extents={"g": 7}))


def test_an_extent_holds_for_each_index_of_its_name():
    text = "t = sum[\N{MICRO SIGN}](1); y[\N{MICRO SIGN}] = \N{MICRO SIGN} * t"
    assert_same(run_text(text, {}, extents={"\N{GREEK SMALL LETTER MU}": 3}), [0, 3, 6])
    assert_same(run_text(GROUPS, GROUPED, extents={"g": 1, "i": 4}), [4.0])


def test_each_program_of_a_linear_operator_takes_the_extents_that_it_needs():
    back = "y[i] = x[c[i]]"
    operator = gm.linear_operator(GROUPS, GROUPED, adjoint=back, extents={"g": 5})
    assert_same(operator @ x, [4.0, 3, 0, 3, 0])
    assert_same(operator.H @ np.arange(5.0), [1.0, 0, 1, 3])
    with pytest.raises(ProgramError, match="'h'"):
        gm.linear_operator(GROUPS, GROUPED, adjoint=back, extents={"g": 5, "h": 2})


@pytest.mark.parametrize(
    ("extents", "message"),
    [
        (None, "extents={'g': n}"),
        (4, "must be a dict"),
        ([("g", 4)], "must be a dict"),
        ({0: 4}, "names of indices"),
        *(({"g": n}, "an integer from 0") for n in (-1, 1.0, True, "4", None, [4], 2**63)),
        ({"g": 4, "G": 2}, "Did you mean 'g'"),
        ({"g": 4, "i": 5}, "extent 4 in c[i] but 5 in extents"),
    ],
)
def test_bad_extents(extents, message):
    gm.run(GROUPS, GROUPED, extents={"g": 1})
    with pytest.raises(ProgramError) as caught:
        gm.run(GROUPS, GROUPED, extents=extents)
    assert message in str(caught.value)


def test_a_lazy_array_takes_no_extents():
    with pytest.raises(ProgramError, match="no named indices"):
        gm.run(gm.lazy(x) + 1, extents={"g": 2})


@pytest.fixture
def own_operators():
    """Forgets the operators that a test defines."""
    with patch.dict(registry._defined):
        yield
    registry._generation = next(registry._generations)


@pytest.mark.parametrize("name", sorted(vocabulary.HIDEABLE))
def test_a_tensor_an_index_or_an_operator_may_have_a_newer_built_in_name(name, own_operators):
    assert_same(run_text(f"{name}[i] = {name}[i] * 2", {name: x}), 2 * x)
    assert_same(run_text(f"y[{name}] = x[{name}] * {name}", INPUTS), x * range(4))
    gm.define_operator(name, lambda a, b: a * b, commutative=True, associative=True)
    assert_same(run_text(f"y[j] = {name}(x[j], 2)", INPUTS), 2 * x)
    assert_same(run_text(f"y[j] = x[j] + {name}[j](p[j] + 2.0)", INPUTS), x + 8)


def test_an_operator_hides_a_built_in_only_from_the_calls_that_it_takes(own_operators):
    gm.define_operator("top", np.maximum, commutative=True, associative=True)
    gm.define_operator("cumsum", lambda a: -a)
    text = "y[top] = top[top](top[top], 1) + top[j](top[j]) + cumsum[top](cumsum(top[top]))"
    assert_same(run_text(text, {"top": x}), x * (x == 4) + x.max() - x.cumsum())


def test_an_operator_hides_a_built_in_from_a_text_that_ran_before(own_operators):
    text = "y[j] = cumsum[j](x[j]) + 0 * x[j]"
    assert_same(gm.run(text, {"x": x}).to_numpy(), x.cumsum())
    gm.define_operator("cumsum", lambda a, b: a + b, commutative=True, associative=True)
    assert_same(gm.run(text, {"x": x}).to_numpy(), np.full(4, x.sum()))
