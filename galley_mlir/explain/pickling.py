"""An explanation's pickled state: its report as nested dicts, under a version.

The keys are those of `Explanation.to_dict`. A field that a later release adds needs a default.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.explain.report import Actual, Input, Level, Operand, Picture, Report, Step
from galley_mlir.versioned import reading

VERSION = 1
_CLASSES = {
    "inputs": Input,
    "picture": Picture,
    "steps": Step,
    "operands": Operand,
    "levels": Level,
    "actual": Actual,
}
"""The class of the records under each key."""


def state_of(report: Report) -> dict[str, Any]:
    return {"version": VERSION, "report": dataclasses.asdict(report)}


def report_from(state: Any) -> Report:
    """The report that `state_of` described, or that the first release pickled as objects."""
    match state:
        case {"_report": Report() as old}:
            state = state_of(old)
    with reading(state, "The pickled Explanation", VERSION, ProgramError):
        return _records(Report, state["report"])


def _records(kind: Any, plain: Any) -> Any:
    """An instance of `kind` for a dict, a tuple of them for a tuple, and None for None."""
    if isinstance(plain, tuple):
        return tuple(_records(kind, each) for each in plain)
    if plain is None:
        return None
    nested = {key: _records(_CLASSES[key], plain[key]) for key in plain.keys() & _CLASSES}
    return kind(**plain | nested)
