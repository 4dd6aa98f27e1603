"""Loops in text, as far as the input dialect, which is run on dense arrays."""

from random import Random

import numpy as np
import pytest

from galley_mlir import ProgramError
from galley_mlir.frontend import bind, parse
from galley_mlir.frontend.types import InputType
from galley_mlir.ir.input import Loop, every_statement
from tests.frontend.interpret import bind_text, run_text

x = np.array([1, 2, 4], np.float32)
INPUTS = {"x": x, "c": np.array([3, 1, 2], np.int8), "A": np.arange(9).reshape(3, 3), "n": 3}


def carried(program):
    loops = (x for x in every_statement(program.statements) if isinstance(x, Loop))
    return [sorted(x.label for x in loop.carried if x.label) for loop in loops]


@pytest.mark.parametrize(
    "text",
    [
        "s = 0\nfor t in range(3):\n    s = s + t\ns = s * 2",
        "\n    s = 0\n    for t in range(3):\n        s = s + t\n    s = s * 2\n    ",
        "s = 0\n\tfor t in range(3):\n\t\ts = s + t\n\ts = s * 2",
        "      s = 0\n  for t in range(3):\n   s = s + t\ns = s\n        s = s * 2",
        "s = 0\r\nfor t in range(3): s = s + t; s = s\r\ns = s * 2",
        "s = 0\nfor t in range(3):  # if: 'x'\n\n# note\n    s = (s +\nt)\n      # note\ns = s * 2",
        "s = 0\nfor t in range(\n3\n):\n    s = s + \\\nt\ns = s * 2",
        "s = 0\nwhile(s < 9):\n  if s == 3:\n      break\n  s = s + 1\ns = s * 2",
        "s = 5\nwhile True:\n  s = s + 1\n  break\n  s = 0",
        "range = 3; changed = 0\nfor format in range(range): changed = changed + 2",
        "iffy = 0\n    while_ = 6\nwhile changed(iffy): iffy = while_",
    ],
)
def test_layouts(text):
    assert run_text(text, {}) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("while n:\nn = 0", "line 1.*has no body"),
        ("n = 0\nwhile n:", "line 2.*has no body"),
        ("while n:\n    n = 0\n  n = 1", "line 3.*line it up"),
        ("while n:\n  n = 0\n    n = 1", "line 3.*line it up"),
        ("while n: n = 0\n    n = 1", "line 2.*after the colon"),
        ("while n:\n\tn = 0\n        n = 1", "tabs and spaces"),
        ("while n\n    n = 0", "line 1.*a loop looks like"),
        ("k = 0; while k: k = 0", "starts a line of its own"),
        ("while n:\n  n = 0\nelse:\n  n = 1", "'else' is not part"),
        ("while n:\n  continue", "'continue' is not part"),
        ("while n:\n  if n: n = 0", "the only 'if'"),
        ("while n:\n  n = 1 if n else 0", r"write where\("),
        ("if n: break", "in none"),
        ("while n:\n  if n: break", "assigns nothing"),
        ("while (n > 0) and (n < 5): n = 0", r"write \(a\) & \(b\)"),
        ("while x[i] > 0: n = 0", "must be one scalar"),
        ("while x > 0: n = 0", "has 1 dimension"),
        ("while error > 0: error = 0", "unknown name 'error'"),
        ("while changed(y): y = 0", "unknown name 'y'"),
        ("while changed(x[i]): n = 0", "without subscripts"),
        ("while n:\n  n = 0\n  if changed(n): break", "only in the condition"),
        ("y = changed(x)", "only in the condition"),
        ("for t in x: n = 0", "counts over range"),
        ("for t, u in range(3): n = 0", "one name"),
        ("for t in range(2.5): n = 0", "whole numbers, not float64"),
        ("for t in range(2**63): n = 0", "does not fit in int64"),
        ("for t in range(0, 3, 0): n = 0", "cannot be zero"),
        ("for t in range(0, 3, n - 3): n = 0", "cannot be zero"),
        ("for i in range(3): y[i] = x[i]", "only indices stand on the left"),
        ("for t in range(3): n = t\ns = x[t]", r"write \+t"),
        ("k = 1\nfor t in range(3): y[j] = A[k,j]", r"write \+k"),
        ("for t in range(3): c[i] = c[i] / 2", "'c' is int8 before this loop but float64 after"),
        ("for t in range(3): x = sum[i](x[i])", r"shape \(3,\) before this loop but \(\) after"),
        ("for t in range(n): x[i] = c[i]", "'x' is float32 before this loop but int8 after"),
        ("while True:\n  y = 1j\n  if n: break\n  y[i] = x[i]", r"line 2.*shape \(\) here"),
        ("for t in range(n - 3): y[i] = x[i]", "'y' has no value"),
        ("while True:\n  if n: break\n  y = 1\nz = y", "line 4.*'y' has no value"),
        ("while True: c[i] = c[i] ** (c[i] - 2)", "negative integer powers"),
        ("k = 120\nwhile True:\n  k = k + 1\n  c[i] = c[i] + k", "line 4.*not fit in int8"),
        ("".join(f"{' ' * k}while n:\n" for k in range(21)) + " " * 21 + "n = 0", "20 deep"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ProgramError, match=message):
        run_text(text, INPUTS)


@pytest.mark.parametrize(
    "bounds",
    [(0,), (4,), (-2,), (2, 5), (5, 2), (5, -1, -2), (0, 7, 3), (0, 3, -1), (1, 2**63 - 1, 2**62)],
)
@pytest.mark.parametrize("kind", [None, int, np.int64])
def test_range_is_pythons(bounds, kind):
    inputs = {} if kind is None else {f"b{k}": kind(x) for k, x in enumerate(bounds)}
    header = f"for t in range({', '.join(inputs or map(str, bounds))}):"
    found = run_text(f"t = -9; k = 0\n{header} k = k + 1", inputs, ["t", "k"])
    assert (found["t"], found["k"]) == ([-9, *range(*bounds)][-1], len(range(*bounds)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s = 0\nfor t in range(n): s = s + x[t]", np.float32(7)),
        ("s = 0\nfor t in range(n - 3): s = s + x[t]", np.float32(0)),
        ("s = 0\nfor t in range(n): s = s + 0.5", np.float64(1.5)),
        ("e = inf\nwhile e > 1: x[i] = x[i] / 2; e = max[i](x[i])", np.float32(1)),
        ("b = inf\nfor t in range(n): b = A[t,0]", np.float64(6)),
        ("a = 0; b = 0\nfor t in range(n): a = b; b = x[t]\nb = a", np.float32(2)),
        ("s = 0\nfor t in range(2):\n  for u in range(n): s = s + c[u]", np.int8(12)),
        ("s = x[0]\nfor t in range(n): s = 2", np.float32(2)),
        ("k = 0\nwhile k < n: k = k + 1; x[i] = x[i] * k", x * 6),
        ("k = 0\nwhile k < n: k = k + 1\ny[i] = c[i] * k", INPUTS["c"] * 3),
        ("for t in range(n): n = n * 0.5", np.float64(0.375)),
        ("for t in range(2): x[i,j] = A[i,j] * t", INPUTS["A"]),
        ("for t in range(n - 3): x[i] = float32(c[i])", x),
        (
            "for t in range(n):\n  y = t\n  y[i] = x[i] * float32(y)\n  x[i] = y[i] + 1",
            2 + 2 * x**0 + 1,
        ),
        ("while changed(x): x[i] = where(x[i] > 1, nan, x[i])", np.float32([1, np.nan, np.nan])),
        ("k = 0\nwhile changed(x): k = k + 1", np.int64(1)),
        ("k = 0\nwhile changed(c, x) & (k < 9): c[i] = c[i] // 2; k = k + 1", np.int64(3)),
    ],
)
def test_values_and_dtypes(text, expected):
    found = run_text(text, INPUTS)
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(found, expected)


def test_a_loop_carries_only_what_is_read():
    text = "k = 0\nwhile changed(x):\n  y[i] = x[i] // 2\n  k = k + 1\n  x[i] = y[i]"
    assert carried(bind_text(text, INPUTS).program) == [["x"]]
    assert carried(bind_text(text, INPUTS, ["k", "y"]).program) == [["k", "x", "y"]]
    assert carried(bind_text(text + "\nz = n", INPUTS).program) == []
    shown = bind(parse(text), {"x": InputType(x.shape, x.dtype)}, keeps_state=True)
    assert carried(shown.program) == [["k", "x"]]


def random_block(random, depth, indent=""):
    """Lines about a few integers, which are Python too. Every loop ends."""
    name = lambda: random.choice("aabbcdt")  # noqa: E731
    lines = []
    for _ in range(random.randint(1, 3)):
        roll = random.random()
        if depth and roll < 0.2:
            lines += [
                f"{indent}for t in range({random.choice(('2', '0', 'a % 3', '3, b % 4, -1'))}):"
            ]
            lines += random_block(random, depth - 1, indent + " ")
        elif depth and roll < 0.35:
            count = f"k{depth}"
            lines += [f"{indent}{count} = 0", f"{indent}while {count} < {name()} % 3:"]
            lines += [
                f"{indent} {count} = {count} + 1",
                *random_block(random, depth - 1, indent + " "),
            ]
        elif indent and roll < 0.5:
            lines += [f"{indent}if {name()} % 3 == 0: break"]
        value = random.choice(("7", name(), f"({name()} * 3 + {name()} + 1) % 101"))
        lines += [f"{indent}{name()} = {value}"]
    return lines


def test_names_live_as_in_python():
    compared = 0
    for seed in range(300):
        random = Random(seed)
        text = "\n".join(["a = 1", "b = 5", *random_block(random, 3)])
        syntax, names = parse(text), {}
        if set(syntax.inputs) - set(syntax.optional):
            continue
        output = random.choice(syntax.results)
        try:
            exec(f"{text}\nresult = {output}", names)
        except NameError:
            with pytest.raises(ProgramError, match="has no value"):
                run_text(text, {}, [output])
        else:
            assert run_text(text, {}, [output])[output] == names["result"], text
            compared += "range" in text or "while" in text
    assert compared > 20
