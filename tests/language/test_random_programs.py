"""Random programs, inputs and options against the dense reference.

GALLEY_MLIR_PROGRAMS sets how many. From 3,000 on, they must also cover the whole language:

    GALLEY_MLIR_PROGRAMS=3000 pytest -s tests/language/test_random_programs.py
"""

import os
import re
from collections import Counter

from hypothesis import Phase, given, settings

from tests.programs import Language, cases
from tests.programs.generate import has_nested_aggregates
from tests.programs.shrink import shrink
from tests.programs.worker import Worker

PROGRAMS = int(os.environ.get("GALLEY_MLIR_PROGRAMS", "30"))
LANGUAGE = Language(strain=0.4, dumps=0.25)
MOST_SHRUNK = 3


def words(text):
    return set(re.findall(r"[a-z]\w+|[-+*/%&|^~<>=!]+", text))


def features(case):
    yield from words(case.text)
    yield from (f"{name}={x}" for name, x in case.options.items() if name != "format")
    yield from case.options
    yield from ["gather"] if re.search(r"\[[^]]*\[", case.text) else []
    yield "refused" if case.expected() is None else "accepted"
    yield "nested" if has_nested_aggregates(case.text) else "flat"
    for x in case.inputs.values():
        yield f"input {x.values.dtype}"
        yield f"fill {complex(x.fill).real}"
        yield from (f"extent {extent}" for extent in x.values.shape)
        yield from [x.form] if isinstance(x.form, str) else x.form[0]


def test_random_programs_match_the_reference():
    seen, faults = Counter(), []

    @settings(max_examples=PROGRAMS, phases=[Phase.generate])
    @given(cases(LANGUAGE))
    def run(case):
        seen.update(set(features(case)))
        if fault := worker.fault(case):
            if len(faults) < MOST_SHRUNK:
                case, fault = shrink(case, fault, worker.fault, attempts=40)
            faults.append(f"{fault}\n{case!r}")
            print(faults[-1], flush=True)

    with Worker() as worker:
        run()
    print(
        f"{seen['nested'] + seen['flat']} programs, {seen['nested']} with nested aggregates, "
        f"{seen['refused']} that NumPy refuses, {len(faults)} faults; paths: {dict(worker.paths)}"
    )
    assert not faults, faults[0]
    if PROGRAMS >= 3000:
        required = words(" ".join(LANGUAGE.operators + LANGUAGE.aggregates))
        required |= {f"input {dtype}" for dtype in LANGUAGE.dtypes}
        required |= {f"fill {float(fill)}" for fill in (0, 1, -1, "inf", "-inf", "nan")}
        required |= {"extent 0", "extent 1", "dense", "compressed", "singleton", "bytemap", "hash"}
        required |= {"gather", "extents", "cumsum", "cumprod", "top", "bottom"}
        assert not required - seen.keys()
        assert 2 * seen["nested"] >= PROGRAMS
