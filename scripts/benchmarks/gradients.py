"""Losses with their gradients, against PyTorch's autograd."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.harness import (
    Case,
    Row,
    Settings,
    Timing,
    compare,
    time_ours,
    time_peers,
    time_warm,
)
from benchmarks.harness.tables import amount, number
from benchmarks.workloads.gradients import (
    Objective,
    attention,
    embedding,
    factorisation,
    gcn,
    star_join,
    training,
)
from benchmarks.workloads.gradients.autograd import COMPILED

_AGREEMENT = 1e-3
"""PyTorch adds up thousands of float32 terms one after another."""


def cases(settings: Settings) -> Iterator[Case]:
    full, small = ("email-Enron", "FB15k-237", 1), ("ca-GrQc", "umls", 0.1)
    graph, triples, scale = small if settings.quick else full
    convolution, attending = partial(gcn.on_graph, graph), partial(attention.on_graph, graph)
    works = [
        (f"Factorisation, {graph}", _gradients, partial(factorisation.stored_entries, graph), 4),
        (f"Every pair, {graph}", _gradients, partial(factorisation.every_pair, graph), 1),
        ("GCN, Cora", _gradients, gcn.on_cora, 2),
        (f"GCN, {graph}", _gradients, convolution, 2),
        (f"Masked attention, {graph}", _gradients, attending, 8),
        (f"Three-way embedding, {triples}", _gradients, partial(embedding.three_way, triples), 5),
        (f"Logistic regression, star join, scale {scale:g}", _star_join, scale, 10),
    ]
    if importlib.util.find_spec("torch"):
        works += [
            ("Adam step, GCN, Cora", _adam_step, gcn.on_cora, 1.5),
            (f"Adam step, GCN, {graph}", _adam_step, convolution, 1.5),
            (f"Adam step, attention, {graph}", _adam_step, attending, 4),
        ]
    for threads, suffix in ((1, ""), (2, ", two threads")):
        for label, measure, work, target in works:
            name, at_least = label + suffix, target if threads == 1 else None
            rows = partial(measure, name, work, threads, at_least, settings)
            yield Case(name, partial(_with_blas_threads, threads, rows))


def _with_blas_threads(threads: int, rows: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    with threadpool_limits(threads):
        yield from rows()


def _gradients(
    name: str, make: Callable[[], Objective], threads: int, target: float | None, settings: Settings
) -> Iterator[Row]:
    objective = make()
    ours = time_ours(objective.ours(threads), settings)
    yield _row(name, ours, _time_autograd(objective, threads, ours, settings), target)


def _star_join(
    name: str, scale: float, threads: int, target: float | None, settings: Settings
) -> Iterator[Row]:
    objective = star_join.logistic(scale)
    ours = time_ours(objective.ours(threads), settings)
    against = [("joining first", objective, target)]
    if threads == 1:
        against += [
            ("a join made beforehand", star_join.joined_beforehand(objective, scale), None),
            ("factorised", star_join.factorised(objective, scale), None),
        ]
    for label, theirs, at_least in against:
        peers = _time_autograd(theirs, threads, ours, settings)
        yield _row(f"{name}, against {label}", ours, peers, at_least)


def _adam_step(
    name: str, make: Callable[[], Objective], threads: int, target: float | None, settings: Settings
) -> Iterator[Row]:
    """The parameters move with each call, so what is checked is the start of a training."""
    objective = make()
    ours = time_ours(training.ours(objective, threads), settings)
    start = training.first_steps(training.ours(objective, threads))
    peers = {}
    for peer, step in training.peers(objective, threads) if settings.peers else ():
        training.check_steps(start, training.first_steps(step), peer, _AGREEMENT)
        peers[peer] = time_warm(step, settings)
    yield _row(name, ours, peers, target)


def _time_autograd(
    objective: Objective, threads: int, ours: Timing, settings: Settings
) -> dict[str, Timing]:
    peers = objective.peers(threads)
    return time_peers(peers, ours, settings, they_compile=True, tolerance=_AGREEMENT)


def _row(name: str, ours: Timing, peers: Mapping[str, Timing], target: float | None) -> Row:
    row = compare(name, ours, peers, at_least=target)
    if row.best_peer != COMPILED or not row.ours:
        return row
    eager = min(seconds for peer, seconds in row.peers.items() if peer != COMPILED)
    note = f"eager PyTorch takes {amount(eager)}, a ratio of {number(eager / row.ours)}"
    return replace(row, note=note)
