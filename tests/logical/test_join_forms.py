"""Whichever form of a join is chosen, it means what was written."""

import os
import random

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.logical.analysis.catalog import Catalog
from tests.logical.planning import run_both_ways

PROGRAMS = int(os.environ.get("GALLEY_MLIR_JOINS", "120"))
_rng = np.random.default_rng(0)
INPUTS = {
    "c": _rng.integers(-1, 4, 5),
    "d": _rng.integers(-1, 4, 5).astype(np.int8),
    "f": np.array([np.nan, 1, 2, 1, np.nan]),
    "K": _rng.integers(0, 3, (5, 5)),
    "x": _rng.integers(-3, 4, 5) * 1.0,
    "M": _rng.integers(0, 3, (5, 5)) * 1.0,
}
SIDES = ("c[{}]", "c[{}]", "d[{}]", "f[{}]", "c[{}] // 2", "K[{},k]", "{}", "{} - 1")
VALUES = ("x[i]", "x[j]", "x[k]", "M[j,k]", "M[i,j]", "x[i] * x[j]", "(x[i] - x[j])", "2")
BODIES = (
    *("{e} * {a}", "{e} * {a} * {b}", "{e} * {f} * {a}", "({e} & {f}) * {a}", "({e} | {f}) * {a}"),
    *("where({e}, {a}, 0)", "where({e}, {a}, -inf)", "where({e} & {f}, {a}, inf) + {b}"),
    *("where({e}, {a}, {b})", "{e} * {a} + {b}", "{e} & ({a} > 0)", "{e} * {a} * {e}"),
)


def random_program(draw):
    def equality():
        left, right = (draw.choice(SIDES).format(x) for x in draw.sample("ijijk", 2))
        return f"({left} {draw.choice(['==', '==', '==', '!='])} {right})"

    parts = {"e": equality(), "f": equality(), "a": draw.choice(VALUES), "b": draw.choice(VALUES)}
    body = draw.choice(BODIES).format(**parts)
    indices = [x for x in "ijk" if any(f"{before}{x}" in body for before in "[,")]
    reduced = draw.sample(indices, draw.randint(1, len(indices))) if indices else []
    kept = ",".join(x for x in indices if x not in reduced)
    over = draw.choice(["sum", "sum", "max", "min", "any", "prod"])
    return f"R[{kept}] = {over}[{','.join(reduced)}]({body})".replace("R[]", "R")


def test_the_meaning_is_kept(monkeypatch):
    draw, planned = random.Random(0), []
    monkeypatch.setattr(Catalog, "cheaper", lambda self, *plans: draw.choice(plans))
    for seed in range(PROGRAMS):
        text = random_program(draw)
        used = {name: x for name, x in INPUTS.items() if f"{name}[" in text}
        try:
            expected, found, chosen = run_both_ways(text, used, ["R"], seed, 0)
        except ProgramError:  # an index that only an equality has
            continue
        np.testing.assert_allclose(found[0] * 1, expected[0] * 1, err_msg=f"{text}\n{chosen}")
        planned.append(str(chosen))
    assert sum("$key" in plan for plan in planned) > PROGRAMS // 10
