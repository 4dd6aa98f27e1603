"""How far the chosen loop orders and formats are from the best.

One kernel of a program at a time is forced to take another loop order, or other levels for its
result, and the planner decides the rest. The ratio is the best of these times over the chosen
plan's, so a ratio below 1 is what the planner left on the table. Calls are warm, and so a
transposed input costs nothing, although the planner prices it.
"""

from __future__ import annotations

import contextlib
import importlib
import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, Timing, check, isolated, time_warm
from benchmarks.harness.cut_off import cut_off_after
from benchmarks.harness.isolation import ChildFailedError
from benchmarks.workloads import Workload, data, kernels, matrix_programs, patterns
from galley_mlir.ir.formats import BYTEMAP, COMPRESSED, DENSE, HASH
from galley_mlir.physical import planner
from galley_mlir.physical.schedule import forms

_MOST_TRIALS = 16
_CUT_OFF = 1.5
"""For a trial's first call. The chosen plans take a small part of this, compiling included."""
_MOST_DENSE_ENTRIES = 2**27


def _pattern(read: Callable[[], patterns.Patterns], name: str) -> Workload:
    workload = read()
    (pattern,) = (x for x in workload.patterns if x.name == name)
    return Workload(pattern.program, workload.tensors)


_WORKLOADS: dict[str, Callable[[], Workload]] = {
    "SpMV, wiki-Vote": lambda: kernels.spmv(data.matrix("wiki-Vote")),
    "SpGEMM, bcsstk13": lambda: kernels.spgemm(data.matrix("bcsstk13")),
    "SpMM, wiki-Vote": lambda: kernels.spmm(data.matrix("wiki-Vote")),
    "SDDMM, wiki-Vote": lambda: kernels.sddmm(data.matrix("wiki-Vote")),
    "MTTKRP, WN18RR": lambda: kernels.mttkrp(data.knowledge_graph("WN18RR")),
    "triangles, wiki-Vote": lambda: kernels.triangles(data.graph("wiki-Vote")),
    "ABC, 1e-3": lambda: matrix_programs.chain(1e-3, 1000),
    "yeast, dense_4_24": lambda: _pattern(patterns.yeast, "dense_4_24"),
    "email-Enron, dense_4_80": lambda: _pattern(patterns.enron, "dense_4_80"),
}


@dataclass(frozen=True)
class _Choice:
    """Of one kernel, which is known by its loops and the tensors that it reads."""

    kernel: tuple[tuple[str, ...], tuple[str, ...]]
    order: tuple[int, ...]
    levels: tuple[str, ...] | None = None

    def __str__(self) -> str:
        loops = ",".join(self.kernel[0][index] for index in self.order)
        return f"loops {loops}" + (f" into ({', '.join(self.levels)})" if self.levels else "")


@dataclass(frozen=True)
class _Trial:
    timing: Timing
    chosen: list[_Choice]
    others: list[_Choice]


def cases(settings: Settings) -> Iterator[Case]:
    for label, make in list(_WORKLOADS.items())[: 2 if settings.quick else None]:
        name = f"Chosen plan, {label}"
        yield Case(name, partial(_measure, name, make, settings))


def _measure(name: str, make: Callable[[], Workload], settings: Settings) -> Iterator[Row]:
    workload = make()
    workload.call()  # makes the tensors here, once for all trials
    importlib.import_module("galley_mlir.emit.lowering")
    planned = isolated(partial(_try, workload, None, settings))
    assert planned is not None
    others = list(dict.fromkeys(planned.others))
    others = random.Random(0).sample(others, min(len(others), _MOST_TRIALS))
    seconds = {}
    for choice in others:
        try:
            trial = isolated(partial(_try, workload, choice, settings), timeout=20)
        except ChildFailedError as error:
            yield Row(f"{name}, forced to {choice}", error=str(error))
            continue
        if trial is not None:
            check(planned.timing.value, trial.timing.value, str(choice))
            seconds[choice] = trial.timing.seconds
    best = min(seconds, key=seconds.__getitem__, default=None)
    note = f"{len(others)} others tried, of which {len(seconds)} finished"
    if best is not None:
        chosen = next(x for x in planned.chosen if x.kernel == best.kernel)
        note += f"; the best has {best}, and the plan {chosen}"
    peers = {"the best other": seconds[best]} if best else {}
    yield Row(name, planned.timing.seconds, peers, note=note)


def _try(workload: Workload, forced: _Choice | None, settings: Settings) -> _Trial | None:
    """None if the forced plan takes too long or does not fit."""
    chosen: list[_Choice] = []
    others: list[_Choice] = []
    choose_order, choose_levels = planner.choose_loop_order, forms.choose_levels

    def order_for(sizes: Any, *arguments: Any, **keywords: Any) -> tuple[int, ...]:
        if forced and forced.kernel == _kernel_of(sizes):
            return forced.order
        return choose_order(sizes, *arguments, **keywords)

    def levels_for(schedule: Any, *arguments: Any, **keywords: Any) -> Any:
        sizes, order = schedule.sizes, schedule.order
        kernel = _kernel_of(sizes)
        if forced and forced.kernel == kernel and forced.levels:
            return forced.levels
        levels = choose_levels(schedule, *arguments, **keywords)
        chosen.append(_Choice(kernel, order, levels))
        others.extend(
            _Choice(kernel, x) for x in itertools.permutations(sorted(order)) if x != order
        )
        others.extend(_Choice(kernel, order, x) for x in _all_levels(sizes, order) if x != levels)
        return levels

    call, finished = workload.call(), False
    with (
        mock.patch.object(planner, "choose_loop_order", order_for),
        mock.patch.object(forms, "choose_levels", levels_for),
    ):
        with cut_off_after(_CUT_OFF if forced else 0), contextlib.suppress(gm.MemoryLimitError):
            finished = call() is not None
        return _Trial(time_warm(call, settings), chosen, others) if finished else None


def _kernel_of(sizes: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(x.name for x in sizes.nest.indices), tuple(x.name for x in sizes.nest.uses)


def _all_levels(sizes: Any, order: tuple[int, ...]) -> Iterator[tuple[str, ...]]:
    """All dense, or some dense levels over sorted lists, with a workspace where writes are late."""
    rank = sizes.nest.rank
    ordered = next((depth for depth, index in enumerate(order) if index >= rank), rank)
    if sizes.space(sizes.outputs) <= _MOST_DENSE_ENTRIES:
        yield (DENSE,) * rank
    for dense in range(rank):
        for late in (BYTEMAP, HASH):
            yield (DENSE,) * dense + tuple(
                COMPRESSED if level < ordered else late for level in range(dense, rank)
            )
