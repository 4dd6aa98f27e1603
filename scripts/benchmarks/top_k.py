"""The top 10 of each row of a product, and scans."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Case, Row, Settings, check, compare, time_ours, time_peers, time_warm
from benchmarks.workloads import Workload, data, top_k

_CORPORA = {
    "short texts": (50_000, 100_000, 12, 1000),
    "abstracts": (20_000, 50_000, 20, 100),
    "articles": (5000, 20_000, 60, 10),
}
"""Documents, terms, words in a document, and stop words."""
_FACTORS = ((30_000, 3000, 32), (4096, 20_000, 32), (1024, 100_000, 64))
"""Users, items and the rank."""
_SCANS = {"a vector": ((4_000_000,), 0), "rows": ((2000, 2000), 1), "columns": ((2000, 2000), 0)}


def cases(settings: Settings) -> Iterator[Case]:
    count = 1 if settings.quick and not settings.only else None
    graphs = {name: partial(data.graph, name) for name in data.TRIANGLES}
    texts = {f"TF-IDF, {name}": partial(top_k.tf_idf, *size) for name, size in _CORPORA.items()}
    for source, read in [*list(graphs.items())[:count], *list(texts.items())[:count]]:
        name = f"Similar rows, {source}"
        yield Case(name, partial(_similar_rows, name, read, settings))
    for users, items, rank in _FACTORS[:count]:
        name = f"Unseen items, {users:,} by {items:,}, rank {rank}"
        yield Case(name, partial(_unseen_items, name, (users, items, rank), settings))
    for what, (shape, axis) in list(_SCANS.items())[:count]:
        name = f"Cumulative sum of {what}"
        yield Case(name, partial(_scan, name, shape, axis, settings))


def _similar_rows(name: str, read: Callable[[], Any], settings: Settings) -> Iterator[Row]:
    """The peer breaks ties in its own way, so only the values of each row are compared."""
    A = read()
    ours, peers = Workload(top_k.SIMILAR_ROWS, {"A": A}).time(settings), {}
    for peer, call in top_k.similar_rows_peers(A) if settings.peers else ():
        timing = time_warm(call, settings)
        check(top_k.row_values(ours.value.to_scipy()), top_k.row_values(timing.value), peer)
        peers[peer] = replace(timing, value=None)
    yield compare(name, ours, peers, at_least=1.3)


def _unseen_items(name: str, size: tuple[int, int, int], settings: Settings) -> Iterator[Row]:
    U, V, R = top_k.factors(*size)
    ours = time_ours(top_k.unseen_items(U, V, R), settings)
    peers = time_peers(top_k.unseen_items_peers(U, V, R), ours, settings)
    yield compare(name, ours, peers, at_least=1.5)
    limit = {"limit": top_k.MOST_BYTES}
    yield Row(f"{name}, memory", ours.peak, limit, at_most=1, unit="bytes")


def _scan(name: str, shape: tuple[int, ...], axis: int, settings: Settings) -> Iterator[Row]:
    x, indices = data.dense(*shape), ",".join("ij"[: len(shape)])
    program = f"y[{indices}] = cumsum[{'ij'[axis]}](x[{indices}])"
    workload = Workload(program, {"x": x}, lambda: [("NumPy", partial(np.cumsum, x, axis))])
    yield workload.against_peers(name, settings, 1)
