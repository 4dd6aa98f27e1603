"""The plans on disk under one key. Each is the one that planning would give, or is passed over.

A planner is a function of its key, the statistics that it reads and the answers to its questions
about values. So an entry has a line for each plan, with those readings and facts in front.
"""

from __future__ import annotations

import contextlib
import hashlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from galley_mlir import rules
from galley_mlir.ir.properties.facts import Fact
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.counters import COUNTERS
from galley_mlir.runtime.jit import disk_cache, keys
from galley_mlir.runtime.kept.readings import Readings
from galley_mlir.runtime.kept.spelling import Spelling, UnspeltError
from galley_mlir.stats import ChainEstimator, Estimator
from galley_mlir.stats.uniform import UniformEstimator

MOST_PLANS = 16
"""How many plans an entry holds. The oldest goes first."""

_MOST_BYTES = 2**17


class KeptPlans:
    """Finds and keeps the plans for `key`, which must hold all else that a planner is given.

    A planner must see `tensors` only through `readings`, and ask of their values only through the
    `facts` that it keeps the plan with. Their names, shapes, dtypes, fills and formats belong in
    the key. Nothing is kept for a user's estimator, whose code no key covers, or while rules are
    being watched.
    """

    def __init__(self, key: Any, estimator: Estimator[Any], tensors: Mapping[str, Any]) -> None:
        self.readings, self._tensors = Readings(tensors), tensors
        self._spelling, self._name = Spelling(), ""
        self._lines: list[bytes] = []
        if type(estimator) in (ChainEstimator, UniformEstimator) and not rules.is_observed():
            with contextlib.suppress(UnspeltError, RecursionError, OSError):
                text = self._spelling.write((type(estimator).__name__, key))
                self._name = hashlib.sha256(_environment() + text.encode()).hexdigest()

    def find(self, check: Callable[[Any], object]) -> tuple[Any, dict[str, Fact]] | None:
        """A plan for these tensors, with its facts. `check` raises if a plan is not well formed."""
        if self._name and (payload := disk_cache.read(self._name, disk_cache.PLANS)):
            self._lines = payload.split(b"\n")
        for line in self._lines:
            try:
                head, body = line.decode().split("\t")
                taken, noted = self._spelling.read(head)
                facts = dict(noted)
                if not self.readings.agree_with(taken):
                    continue
                if facts and not Conditions({}, facts).facts_hold(self._tensors):
                    continue
                check(plan := self._spelling.read(body))
            except MemoryError:
                raise
            except Exception:  # whatever is wrong with an entry, planning mends it
                self._lines = []
                return None
            self.readings.taken.update(taken)
            COUNTERS.plans_loaded += 1
            return plan, facts
        return None

    def keep(self, plan: Any, facts: Mapping[str, Fact]) -> None:
        """Add the plan that was made since `find` found none."""
        if not self._name:
            return
        write = self._spelling.write_readable
        try:
            line = f"{write(((*self.readings.taken.items(),), (*facts.items(),)))}\t{write(plan)}"
        except (UnspeltError, RecursionError):
            return
        lines = [line.encode(), *self._lines[: MOST_PLANS - 1]]
        while len(lines) > 1 and sum(map(len, lines)) > _MOST_BYTES:
            lines.pop()
        disk_cache.write(self._name, b"\n".join(lines), disk_cache.PLANS)


def _environment() -> bytes:
    """All that a plan depends on in any call. Constants are folded by NumPy."""
    return keys.source_digest() + f"{np.__version__} {sys.version}".encode()
