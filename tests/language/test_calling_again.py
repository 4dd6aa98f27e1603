"""A plan that rests on its inputs' values must not be used for values that break it."""

import os
from dataclasses import replace
from random import Random

from tests.programs import Language, random_case
from tests.programs.inputs import with_other_values
from tests.programs.worker import Worker
from tests.reference import UndecidedError

PROGRAMS = int(os.environ.get("GALLEY_MLIR_REPEATS", "5"))
LANGUAGE = Language(
    dtypes=("float64", "float32", "int64", "uint8"),
    operators=("{} * {}", "{} + {}", "{} / {}", "min({}, {})", "max({}, {})", "{} < {}", "{} ** 2"),
    aggregates=("sum", "min", "max"),
    extents=(9, 12, 19),
    large=0,
)


def test_a_program_is_right_on_each_set_of_values():
    with Worker() as worker:
        for seed in range(PROGRAMS):
            random = Random(seed)
            case = random_case(random, LANGUAGE)
            for _ in range(4):
                try:
                    case.expected()
                except UndecidedError:
                    break
                fault = worker.fault(case)
                assert fault is None, f"{fault}\n{case!r}"
                inputs = {name: with_other_values(random, x) for name, x in case.inputs.items()}
                case = replace(case, inputs=inputs)
