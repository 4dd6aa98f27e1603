"""What `gm.explain` returns."""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any

from galley_mlir.explain.page import as_fragment, as_page
from galley_mlir.explain.pickling import report_from, state_of
from galley_mlir.explain.report import Report
from galley_mlir.explain.text import as_text


class Explanation:
    """How a program runs. Print it, show it in a notebook, or convert it."""

    __module__ = "galley_mlir"

    def __init__(self, report: Report) -> None:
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
        return state_of(self._report)

    def __setstate__(self, state: Any) -> None:
        self._report = report_from(state)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: _plain(item) for name, item in vars(value).items() if name != "picture"}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
