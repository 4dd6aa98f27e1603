"""Runs a stage's rules in order, with one callback after each for timing, dumps and verification.

Rules hold no logging of their own. To watch them, set `GALLEY_MLIR_DEBUG` to some of `time`,
`dump` and `verify`, with commas between, or use `observing`.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

IR = TypeVar("IR")


class Applied(NamedTuple):
    """One rule or pass that has just run."""

    stage: str
    rule: str
    result: Any
    seconds: float
    verify: Callable[[Any], object] | None
    """Raises if `result` is not what the stage's next rule may take."""


Observer: TypeAlias = Callable[[Applied], None]


def debug_observer(words: str) -> Observer | None:
    """The observer for a value of `GALLEY_MLIR_DEBUG`. It prints to standard error."""
    wanted = set(words.replace(",", " ").split())

    def observe(applied: Applied) -> None:
        if wanted & {"time", "dump"}:
            took = f" in {applied.seconds * 1e3:.3f} ms" if "time" in wanted else ""
            dumped = f"\n{applied.result}" if "dump" in wanted else ""
            print(f"// {applied.stage}: {applied.rule}{took}{dumped}", file=sys.stderr)
        if "verify" in wanted and applied.verify is not None:
            applied.verify(applied.result)

    return observe if wanted else None


_observer = debug_observer(os.environ.get("GALLEY_MLIR_DEBUG", ""))


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Show it every rule and pass that runs meanwhile, on any thread."""
    global _observer
    earlier, _observer = _observer, observer
    try:
        yield
    finally:
        _observer = earlier


def is_observed() -> bool:
    return _observer is not None


def report(applied: Applied) -> None:
    """The callback between rules. The runner of the MLIR passes calls it too."""
    if (observer := _observer) is not None:
        observer(applied)


def apply_rules(
    stage: str,
    rules: Iterable[Callable[..., IR]],
    ir: IR,
    *environment: Any,
    verify: Callable[[Any], object] | None = None,
) -> IR:
    """Give `ir` to each rule in turn, as `ir = rule(ir, *environment)`.

    >>> apply_rules("example", (str.strip, str.upper), " a ")
    'A'
    """
    for rule in rules:
        start = time.perf_counter()
        ir = rule(ir, *environment)
        if _observer is not None:
            report(Applied(stage, rule.__name__, ir, time.perf_counter() - start, verify))
    return ir
