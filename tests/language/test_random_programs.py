"""Random programs, inputs and options against the dense reference.

GALLEY_MLIR_PROGRAMS sets how many. From 3,000 on, they must also cover the whole language.
"""

import os
import re
from collections import Counter

from hypothesis import Phase, given, settings

from tests.programs import Language, cases, check
from tests.programs.generate import has_nested_aggregates

PROGRAMS = int(os.environ.get("GALLEY_MLIR_PROGRAMS", "120"))


def words(text):
    return set(re.findall(r"[a-z]\w+|[-+*/%&|^~<>=!]+", text))


def features(case):
    yield from words(case.text)
    yield from (f"{name}={x}" for name, x in case.options.items() if name != "format")
    yield "nested" if has_nested_aggregates(case.text) else "flat"
    for x in case.inputs.values():
        yield f"input {x.values.dtype}"
        yield f"fill {complex(x.fill).real}"
        yield from (f"extent {extent}" for extent in x.values.shape)
        yield from [x.form] if isinstance(x.form, str) else x.form[0]


def test_random_programs_match_the_reference():
    seen = Counter()

    @settings(max_examples=PROGRAMS, phases=[Phase.generate], report_multiple_bugs=False)
    @given(cases())
    def run(case):
        seen.update(set(features(case)))
        check(case)

    run()
    print(f"{seen['nested'] + seen['flat']} programs, {seen['nested']} with nested aggregates")
    if PROGRAMS >= 3000:
        language = Language()
        required = words(" ".join(language.operators + language.aggregates))
        required |= {f"input {dtype}" for dtype in language.dtypes}
        required |= {f"fill {float(fill)}" for fill in (0, 1, -1, "inf", "-inf", "nan")}
        required |= {"extent 0", "extent 1", "dense", "compressed", "singleton", "bytemap", "hash"}
        assert not required - seen.keys()
        assert 2 * seen["nested"] >= PROGRAMS
