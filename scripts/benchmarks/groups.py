"""Sums, maxima and means by group."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Case, Peers, Row, Settings, compare, time_ours, time_peers

_GROUPS = (10, 1000, 100_000, 1_000_000)
_PROGRAMS = {
    "Sums": "y[g] = sum[i]((c[i] == g) * x[i])",
    "Maxima": "y[g] = max[i](where(c[i] == g, x[i], -inf))",
    "Means": "y[g] = sum[i]((c[i] == g) * x[i]) / sum[i](c[i] == g)",
}


def cases(settings: Settings) -> Iterator[Case]:
    rows = 1_000_000 if settings.quick else 5_000_000
    for kind in _PROGRAMS:
        for groups in _GROUPS:
            name = f"{kind} of {groups:,} groups"
            yield Case(name, partial(_measure, name, kind, rows, groups, settings))


def _measure(name: str, kind: str, rows: int, groups: int, settings: Settings) -> Iterator[Row]:
    random = np.random.default_rng(0)
    c, x = random.integers(0, groups, rows), random.standard_normal(rows)
    c[:groups] = np.arange(groups)
    random.shuffle(c)
    forms = {"tensors": {"c": gm.tensor(c), "x": gm.tensor(x)}, "arrays": {"c": c, "x": x}}
    for form, inputs in forms.items():
        call = partial(gm.run, _PROGRAMS[kind], inputs, extents={"g": groups}, threads=1)
        ours = time_ours(call, settings)
        peers = time_peers(_peers(kind, c, x, groups), ours, settings)
        yield compare(f"{name}, on {form}", ours, peers, at_least=1)


def _peers(kind: str, c: Any, x: Any, groups: int) -> Peers:
    """The one-hot matrix is built beforehand, in both layouts."""

    def at(ufunc: np.ufunc, start: float, values: Any) -> Any:
        result = np.full(groups, start)
        ufunc.at(result, c, values)
        return result

    if kind == "Maxima":
        yield "ufunc.at", partial(at, np.maximum, -np.inf, x)
        return
    ones, starts = np.ones(len(c)), np.arange(len(c) + 1, dtype=np.int32)
    by_row = sp.csc_array((ones, c.astype(np.int32), starts), (groups, len(c)))
    by_group = by_row.tocsr()
    if kind == "Sums":
        yield "bincount", partial(np.bincount, c, x, groups)
        yield "ufunc.at", partial(at, np.add, 0.0, x)
        yield "one-hot CSC", lambda: by_row @ x
        yield "one-hot CSR", lambda: by_group @ x
    else:
        yield "bincount", lambda: np.bincount(c, x, groups) / np.bincount(c, minlength=groups)
        yield "ufunc.at", lambda: at(np.add, 0.0, x) / at(np.add, 0.0, 1.0)
        yield "one-hot CSC", lambda: by_row @ x / (by_row @ ones)
        yield "one-hot CSR", lambda: by_group @ x / np.diff(by_group.indptr)
