"""What `gm.explain` returns.

It is pickled as a version and its report in nested dicts, with the keys of `to_dict`. A field that
a later release adds needs a default.
"""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any

from galley_mlir.errors import ProgramError
from galley_mlir.explain import report as records
from galley_mlir.explain.page import as_fragment, as_page
from galley_mlir.explain.text import as_text
from galley_mlir.versioned import public, reading

_VERSION = 1
_CLASSES = {
    "inputs": records.InputSummary,
    "picture": records.Picture,
    "steps": records.Step,
    "operands": records.Operand,
    "levels": records.LevelAccess,
    "actual": records.Actual,
}
"""The class of the records under each key of a pickle."""


@public
class Explanation:
    """How a program runs. Print it, show it in a notebook, or convert it."""

    def __init__(self, report: records.Report) -> None:
        self._report = report

    def __repr__(self) -> str:
        return as_text(self._report)

    def _repr_html_(self) -> str:
        return as_fragment(self._report)

    def to_html(self) -> str:
        """One page that needs no other file."""
        return as_page(self._report)

    def to_dict(self) -> dict[str, Any]:
        """The report in lists, dicts, strings and numbers. A cost past float64 is None."""
        return _plain(self._report)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, "report": dataclasses.asdict(self._report)}

    def __setstate__(self, state: Any) -> None:
        match state:
            case {"_report": records.Report() as old}:  # the first release pickled the objects
                state = Explanation(old).__getstate__()
        with reading(state, "The pickled Explanation", _VERSION, ProgramError):
            self._report = _rebuilt(records.Report, state["report"])


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: _plain(item) for name, item in vars(value).items() if name != "picture"}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rebuilt(kind: Any, plain: Any) -> Any:
    """An instance of `kind` for a dict, a tuple of them for a tuple, and None for None."""
    if isinstance(plain, tuple):
        return tuple(_rebuilt(kind, each) for each in plain)
    if plain is None:
        return None
    nested = {key: _rebuilt(_CLASSES[key], plain[key]) for key in plain.keys() & _CLASSES}
    return kind(**plain | nested)
