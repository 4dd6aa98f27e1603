"""Ten times the entries.

The larger input's time and memory stand against ten times the smaller's, with a fifth allowed for
noise. The matrices grow in rows and keep their band and their entries a row, so the work grows
tenfold, and neither fits in the CPU's caches. SciPy's own ratio is noted where it does the same.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import galley_mlir as gm
from benchmarks.harness import Call, Case, Row, Settings, Timing, check, isolated, time_ours
from benchmarks.harness.timing import time_warm
from benchmarks.workloads import Workload, kernels

_ENTRIES_A_ROW, _BAND = 4, 1000
_GROWTH, _NOISE = 10, 1.2
_LEAST_BYTES = 2**20
"""Smaller rises in resident memory cannot be told apart."""

Work = tuple[Call, Call | None]
"""Our call, and SciPy's for the same result."""


def _banded(rows: int) -> Any:
    random = np.random.default_rng(0)
    gaps = random.integers(1, _BAND // _ENTRIES_A_ROW, (rows, _ENTRIES_A_ROW), np.int32)
    first = np.minimum(np.arange(rows, dtype=np.int32), rows - _BAND)
    columns = first[:, None] + gaps.cumsum(axis=1, dtype=np.int32)
    starts = np.arange(0, columns.size + 1, _ENTRIES_A_ROW, dtype=np.int32)
    return sp.csr_array((random.random(columns.size), columns.ravel(), starts), shape=(rows, rows))


def _wrapping(A: Any) -> Work:
    return partial(gm.tensor, A), A.copy


def _from_coords(A: Any) -> Work:
    entries = A.tocoo()
    order = np.random.default_rng(0).permutation(A.nnz)
    coords, values = tuple(x[order] for x in entries.coords), entries.data[order]
    return (
        lambda: gm.from_coords(coords, values, A.shape),
        lambda: sp.csr_array((values, coords), shape=A.shape),
    )


def _statistics(A: Any) -> Work:
    return lambda: gm.tensor(A, copy=False)._storage.degrees, None


def _transpose(A: Any) -> Work:
    return lambda: gm.tensor(A, format="csc"), A.tocsc


def _kernel(make: Callable[[Any], Workload], A: Any) -> Work:
    workload = make(A)
    return workload.call(), next(call for peer, call in workload.peers() if peer == "SciPy")


_WORK: dict[str, Callable[[Any], Work]] = {
    "gm.tensor": _wrapping,
    "gm.from_coords": _from_coords,
    "statistics": _statistics,
    "transpose": _transpose,
    "SpMV": partial(_kernel, kernels.spmv),
    "addition": partial(_kernel, kernels.addition),
    "SpGEMM": partial(_kernel, kernels.spgemm),
}


def cases(settings: Settings) -> Iterator[Case]:
    for label, make in _WORK.items():
        name = f"Ten times the entries, {label}"
        yield Case(name, partial(_measure, name, make, settings))


def _measure(name: str, make: Callable[[Any], Work], settings: Settings) -> Iterator[Row]:
    rows = 10_000 if settings.quick else 750_000
    (small, small_peer), (large, large_peer) = (
        isolated(partial(_at_size, make, n, settings)) for n in (rows, _GROWTH * rows)
    )
    entries = _ENTRIES_A_ROW * rows
    base = f"{_GROWTH} x ({entries:,} entries)"
    note = f"SciPy: {large_peer / small_peer / _GROWTH:.2g}" if small_peer and large_peer else ""
    yield Row(
        f"{name}: time", large.seconds, {base: _GROWTH * small.seconds}, at_most=_NOISE, note=note
    )
    allowed = {base: _GROWTH * max(small.peak or 0, _LEAST_BYTES)}
    yield Row(f"{name}: memory", large.peak, allowed, at_most=_NOISE, unit="bytes")


def _at_size(
    make: Callable[[Any], Work], rows: int, settings: Settings
) -> tuple[Timing, float | None]:
    call, scipy = make(_banded(rows))
    ours = time_ours(call, settings)
    peer = time_warm(scipy, settings) if scipy and settings.peers else None
    if peer:
        check(ours.value, peer.value, "SciPy")
    return Timing(None, ours.seconds, ours.peak), peer.seconds if peer else None
