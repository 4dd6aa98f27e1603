"""Random programs with their inputs, for checking any backend against the reference evaluator.

@given(cases())
def test_backend(case):
    check(case.with_options(backend="duckdb"))
"""

from tests.programs.case import Case, Input
from tests.programs.generate import Language, cases, random_case
from tests.programs.shrink import check

__all__ = ["Case", "Input", "Language", "cases", "check", "random_case"]
