"""Whatever the statistics say, a plan computes what the program does."""

import os
import random
import re

import numpy as np
import pytest

from galley_mlir import ProgramError
from tests.logical.planning import run_both_ways

PROGRAMS = int(os.environ.get("GALLEY_MLIR_PLANS", 60))

ARITHMETIC = ["{} * {}"] * 4 + ["{} * {} * {}"] * 3 + ["{} + {}", "{} - {}", "{} + {} + {}"] * 2
EXTRAS = ["-{}", "{} ** 2", "abs({})", "2 * {}", "where({} > 0, {}, 0)", "where({} == 0, {}, {})"]
EXTREMES = ["{} + {}", "{} + {} + {}", "{} * {}", "min({}, {})", "max({}, {})", "relu({})"]
LOGIC = ["{} & {}", "{} & {} & {}", "{} & {} & {}", "{} | {}", "~{}", "{} ^ {}"]
FAMILIES = {
    "integers": (["int64"], ["sum"] * 8 + ["max", "prod"], ARITHMETIC + EXTRAS),
    "floats": (["float64"], ["sum"], [*ARITHMETIC, *EXTRAS, "{} / 4", "{} / (abs({}) + 1)"]),
    "mixed": (["bool", "int32", "int64", "float64"], ["sum"], [*ARITHMETIC[:8], "{} ** 2"]),
    "tropical": (["float64"], ["min", "min", "max"], EXTREMES),
    "wrapping": (["int8"], ["min", "max"], EXTREMES),
    "logic": (["bool"], ["any", "any", "all"], LOGIC),
    "infinite": (["float64"], ["sum"], ARITHMETIC),
}


def accessed(indices, text):
    return [index for index in indices if re.search(rf"\d\[[a-z,]*{index}", text)]


class Generator:
    def __init__(self, family, seed):
        self.family = family
        self.dtypes, self.aggregates, self.forms = FAMILIES[family]
        self.random, self.rng = random.Random(seed), np.random.default_rng(seed)
        extents = [1, 2, 3, 3, 3, 4] + [0] * (seed % 7 == 0)
        self.extents = {index: self.random.choice(extents) for index in "ijklm"}
        self.inputs, self.known = {}, []

    def values(self, shape):
        dtype = self.random.choice(self.dtypes)
        largest = self.random.choice([3, 100]) if dtype == "int8" else 3
        values = self.rng.integers(self.random.choice([0, -largest]), largest, shape)
        if self.family == "infinite":
            values = np.where(values == 0, 1, values) * self.rng.uniform(0.5, 1, shape)
        elif dtype != "bool":
            values = values * (self.rng.random(shape) < 0.8)
        if self.family in ("tropical", "infinite") and self.random.random() < 0.3:
            values = np.where(self.rng.random(shape) < 0.2, np.inf, values)
        return np.asarray(values).astype(dtype)

    def access(self, scope):
        usable = [(name, at) for name, at in self.known if set(at) <= set(scope)]
        if usable and self.random.random() < 0.5:
            name, at = self.random.choice(usable[-3:])
            if len({self.extents[index] for index in at}) == 1:
                at = self.random.sample(at, len(at))
        else:
            at = self.random.sample(
                scope, min(len(scope), self.random.choice([0, 1, 1, 2, 2, 2, 3]))
            )
            name = f"T{len(self.inputs)}"
            self.inputs[name] = self.values([self.extents[index] for index in at])
            self.known.insert(self.random.randint(0, len(self.known)), (name, at))
        return f"{name}[{','.join(at)}]" if at else name

    def expression(self, scope, depth):
        if depth == 0 or self.random.random() < 0.15:
            if len(scope) > 1 and self.family == "mixed" and self.random.random() < 0.1:
                left, right = self.random.sample(scope, 2)
                return f"({left} {self.random.choice(['<', '==', '!='])} {right})"
            return self.access(scope)
        unbound = [index for index in self.extents if index not in scope]
        if unbound and self.random.random() < 0.25 + 0.5 * (depth == 4):
            bound = self.random.sample(unbound, self.random.randint(1, len(unbound)))
            body = self.expression(scope + bound, depth - 1)
            used = ",".join(accessed(bound, body))
            return f"{self.random.choice(self.aggregates)}[{used}]({body})" if used else body
        form = self.random.choice(self.forms)
        args = [self.expression(scope, depth - 1) for _ in range(form.count("{}"))]
        return f"({form.format(*args)})"

    def program(self):
        statements = []
        for number in range(self.random.choice([1, 1, 2, 3])):
            at = self.random.sample(list(self.extents), self.random.randint(0, 2))
            body = self.expression(at, self.random.choice([3, 4]))
            at = accessed(at, body)
            head = f"R{number}[{','.join(at)}]" if at else f"R{number}"
            statements.append(f"{head} = {body}")
            self.known.append((f"R{number}", at))
        outputs = [f"R{n}" for n in range(len(statements) - 1) if self.random.random() < 0.3]
        return "\n".join(statements), [*outputs, f"R{len(statements) - 1}"]


@pytest.mark.parametrize("family", FAMILIES)
def test_plans_keep_the_meaning(family):
    checked = 0
    for seed in range(PROGRAMS):
        generator = Generator(family, seed)
        text, outputs = generator.program()
        try:
            expected, actual, plan = run_both_ways(text, generator.inputs, outputs, seed)
        except ProgramError:
            continue
        checked += 1
        for wanted, found in zip(expected, actual, strict=True):
            message = f"seed {seed}\n{text}\n\n{plan}"
            assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape), message
            if wanted.dtype.kind != "f":
                np.testing.assert_array_equal(found, wanted, message)
                continue
            # A mask, or factoring out of a sum, may spare a NaN. No rewrite may make one.
            may_spare = family == "infinite" or "where(" in str(plan)
            decided = ~np.isnan(wanted) if may_spare else ...
            np.testing.assert_allclose(found[decided], wanted[decided], 1e-9, 1e-6, err_msg=message)
    assert checked > PROGRAMS / 2
