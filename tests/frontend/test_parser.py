"""What is wrong with a text is said at its place, and no text is too much for the parser."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from galley_mlir import ProgramError
from galley_mlir.frontend import parse
from galley_mlir.frontend.text import limits
from galley_mlir.ir.expr import children
from tests.frontend.interpret import bind_text, run_text

INPUTS = {"A": np.ones((2, 3)), "x": np.ones(3), "b": np.ones(3, bool), "e": np.ones(0), "s": 2.0}


def error_of(text, inputs=INPUTS):
    with pytest.raises(ProgramError) as caught:
        bind_text(text, inputs)
    return str(caught.value)


def marked(message):
    """The characters above the carets."""
    *_, line, carets = message.splitlines()
    return line[carets.index("^") : len(carets)]


def test_inputs_and_results_come_in_order_of_first_use():
    syntax = parse("y[i] = A[i,j] * x[j]; x[i] = y[i] * i * alpha + inf; y = sum[j](x[j]) * j")
    assert syntax.inputs == ("A", "x", "alpha", "j")
    assert syntax.results == ("y", "x")


@pytest.mark.parametrize(
    ("text", "place", "mend"),
    [
        ("y[i] = x[i] +* 2", "*", "a statement looks like"),
        ("y[i] = (x[i]", "(", "never closed"),
        ("sum[i](x[i])", "sum[i](x[i])", "t = ..."),
        ("s += 1", "s += 1", "y[i] = y[i] +"),
        ("t = u = 1", "t = u = 1", "one name"),
        ("t, u = 1", "t, u", "must be a name"),
        ("nan = 1", "nan", "constant"),
        ("t = 'x'", "'", "remove it"),
        ("t = 2s", "2s", "2 * x"),
        ("t = 1.5inx", "1.5inx", "2 * x"),
        ("t = lambda * 2", "lambda", "lambda_"),
        ("y[i] = b[i] and b[i]", "and", "(a) & (b)"),
        ("y[i] = np.exp(x[i])", "np.exp", "exp(x)"),
        ("t = A.T", "A.T", "A[j,i]"),
        ("t = A @ x", "@", "sum[j]"),
        ("t = sum(x, axis=0)", "0", "sum[j](...)"),
        ("t = sum(s)", "sum", "sum[j](...)"),
        ("t = max(s)", "max", "max[j](...)"),
        ("t = sum[i](x[i], s)", "sum[i]", "one expression"),
        ("t = exp[i](x[i])", "exp[i]", "exp(...)"),
        ("t = summ[i](x[i])", "summ[i]", "Did you mean 'sum'"),
        ("t = sqr(s)", "sqr", "Did you mean 'sqrt'"),
        ("t = where(s, s)", "where", "3 arguments"),
        ("y[i] = X[i]", "X[i]", "Did you mean 'x'"),
        ("y[i] = y[i] + x[i]", "y[i]", "unknown name"),
        ("y[i,i] = x[i]", "i", "(i == j)"),
        ("y[0] = s", "0", "where(i == 0"),
        ("y[i,k] = x[i]", "k", "x[k]"),
        ("t = sum[k](s)", "k", "x[k]"),
        ("y[i] = x[i + 1]", "i + 1", "x[1:][i]"),
        ("y = x[1:]", "1:", "[i,j]"),
        ("y[i] = x[::0][i]", "::0", "step"),
        ("y[i,j] = A[i][j]", "i", "A[i,j]"),
        ("t = x[3]", "3", "extent 3"),
        ("t = x[-4]", "-4", "extent 3"),
        ("y[i] = A[i]", "A[i]", "shape (2, 3)"),
        ("t = x", "x", "one index or position for each"),
        ("t = s[0]", "s[0]", "without a subscript"),
        ("y[i] = A[i,i]", "i", "extent 3 in A[i,i] but 2"),
        ("y[i] = x[:1][i] + x[i]", "i", "position 0"),
        ("y[i] = A[i,j] + x[j]", "j", "sum[j](...)"),
        ("y[i] = A[i,j] / 2", "j", "sum[j](...)"),
        ("y[i] = j * A[i,j]", "j", "sum[j](...)"),
        ("y[i] = sum[j](A[i,j]) * x[j]", "j", "sum[j](...)"),
        ("y[i,j] = A[i,j] * (i < j & j < 2)", "i < j & j < 2", "(i < j) & (j < k)"),
        ("y[i] = b[i] - b[i]", "-", "^"),
        ("y[i] = -b[i]", "-b[i]", "~"),
        ("y[i] = +b[i]", "+b[i]", "int64(x)"),
        ("y[i] = x[i] & b[i]", "&", "parentheses"),
        ("t = max[i](e[i])", "i", "extent 0"),
        ("t = min[i](e[i] > 0)", "i", "extent 0"),
        ("t = argmin[i](e[i])", "i", "extent 0"),
        ("t = 9 ** 9 ** 9", "**", "too large"),
        ("t = 1 << 10**12", "<<", "too large"),
        ("dead = x[7]; t = s", "7", "out of range"),
    ],
)
def test_an_error_marks_its_place_and_names_the_mend(text, place, mend):
    message = error_of(text)
    assert marked(message) == place
    assert mend in message


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("fault", "place"), [("oops", "oops"), ("$", "$"), ("x[9]", "9")])
def test_places_survive_layout(newline, fault, place):
    last = f"\t\té = 1;\tu = é + {fault}  # é"
    message = error_of(newline.join(["t = (s +  # it's {fine}", "   s)", "", last]))
    assert message.startswith(f"line 4, column {last.index(place) + 1}:")
    assert marked(message) == place


def test_carets_count_wide_characters_twice():
    assert error_of("行列 = oops").splitlines()[-1] == " " * (4 + 7) + "^^^^"


def test_a_name_is_matched_as_it_was_typed():
    micro = "\N{MICRO SIGN}"  # which Python's parser turns into the Greek letter
    assert run_text(f"t = {micro} + 1", {micro: 2}) == 3


@pytest.mark.parametrize("text", ["", " \n# nothing\n", None, b"t = 1", ["t = 1"]])
def test_what_is_no_program_is_refused(text):
    assert "t = sum[i](x[i])" in error_of(text)


TOO_MUCH = {
    "characters": "t = s" + " " * limits.MAX_CHARACTERS,
    "statements": "t = s\n" * (limits.MAX_STATEMENTS + 1),
    "operands": "t = s" + "+s" * limits.MAX_OPERANDS,
    "many operands": "t = s" + "+s" * 90_000,
    "arguments": "t = max(s" + ",s" * 50_000 + ")",
    "parentheses": "t = " + "(" * 50_000 + "s" + ")" * 50_000,
    "signs": "t = " + "-" * 150 + "s",
    "many signs": "t = " + "-" * 150_000 + "s",
    "powers": "t = s" + "**s" * 50_000,
    "quotients": "t = s" + "/s" * 500,
    "attributes": "t = s" + ".T" * 50_000,
    "subscripts": "t = x" + "[:]" * 50_000,
    "digits": "t = " + "9" * 50_000,
    "squarings": "t = 3\n" + "t = t * t\n" * 100,
    "rank": f"t = x[{'i,' * 33}]",
    "indices": "t = " + "*".join(f"x[i{k}]" for k in range(limits.MAX_INDICES + 1)),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_past_a_limit_comes_a_short_error(name):
    assert len(error_of(TOO_MUCH[name])) < 700


def depth(expr):
    return 1 + max(map(depth, children(expr)), default=0)


@pytest.mark.parametrize("symbols", ["+", "-", "+-", "*"])
def test_long_chains_are_flat(symbols):
    text = "x[i]" + "".join(f" {symbols[k % len(symbols)]} x[i]" for k in range(999))
    x = np.array([1, -1, 3], np.int8)
    assert depth(bind_text(f"y[i] = {text}", {"x": x}).program.statements[0].expr) <= 3
    expected = eval(text, {"x": x, "i": slice(None)})
    np.testing.assert_array_equal(run_text(f"y[i] = {text}", {"x": x}), expected, strict=True)


def test_a_flat_chain_still_promotes_from_left_to_right():
    inputs = {"b": np.True_, "n": np.int8(100), "w": np.int64(0)}
    assert run_text("t = b + b + n + n + w + n + n", inputs) == np.int8(-55) + np.int64(200)


def test_nesting_up_to_the_limit_works():
    assert run_text("t = " + "abs(" * 98 + "s" + ")" * 98, {"s": -1.0}) == 1


TOKENS = [*"A x b s i j sum max 0 1 -1 2.5 ** == ... y[i]= t= é".split(), *"[](),:;=+-*<~.\n\\#\0 "]


@settings(max_examples=1500)
@given(st.sampled_from(["", "t=", "y[i]="]), st.lists(st.sampled_from(TOKENS), max_size=9))
def test_any_text_binds_or_raises_a_program_error(start, tokens):
    try:
        assert bind_text(start + "".join(tokens), INPUTS).program.statements
    except ProgramError as error:
        assert str(error).startswith(("line ", "the program is empty"))
