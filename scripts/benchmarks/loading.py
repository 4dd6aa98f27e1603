"""Loading 10 million entries.

The entries are in random order unless a row says otherwise.
We go on to a sorted, checked `Tensor`; the peers stop at unsorted coordinates or a data frame.
`gm.load` has no option for threads, so the process is held to one core where the system allows.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.csv
import scipy.io
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, check, compare, time_warm
from benchmarks.workloads.data import generated_path


class _File(NamedTuple):
    suffix: str
    separator: str = " "
    rank: int = 2
    base: int = 0
    weighted: bool = True
    shuffled: bool = True


_FILES = {
    "Matrix Market, sorted": _File(".mtx", base=1, shuffled=False),
    "Matrix Market": _File(".mtx", base=1),
    "FROSTT": _File(".tns", rank=3, base=1),
    "edge list": _File(".txt", weighted=False),
    "CSV with weights": _File(".csv", ","),
    "TSV with weights": _File(".tsv", "\t"),
}


def cases(settings: Settings) -> Iterator[Case]:
    for label, file in _FILES.items():
        yield Case(f"Load, {label}", partial(_measure, f"Load, {label}", file, settings))


def _measure(name: str, file: _File, settings: Settings) -> Iterator[Row]:
    entries = 10**5 if settings.quick else 10**7
    path = generated_path(f"{'entries' if file.shuffled else 'sorted'}-{entries}{file.suffix}")
    if not path.exists():
        _write(path, file, entries)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    path.read_bytes()  # into the page cache, for both sides
    ours = time_warm(partial(gm.load, path), settings)
    peers = {}
    if settings.peers:
        peer, read, as_array = _peer(path, file, ours.value.shape)
        with threadpool_limits(1):
            timing = time_warm(read, settings)
        check(ours.value, as_array(timing.value), peer)
        peers[peer] = replace(timing, value=None)
    yield compare(name, ours, peers, at_most=1.5 if file.suffix == ".mtx" else 2)


def _peer(path: Path, file: _File, shape: Any) -> tuple[str, Callable[[], Any], Callable[..., Any]]:
    if file.suffix == ".mtx":
        scipy.io.mminfo(path)  # loads the reader, so that its threads can be limited
        return "scipy.io.mmread", partial(scipy.io.mmread, path, spmatrix=False), sp.csr_array
    import pandas

    def as_array(frame: Any) -> Any:
        coords = tuple(frame[axis].to_numpy() - file.base for axis in range(file.rank))
        values = frame[file.rank].to_numpy() if file.weighted else np.ones(len(frame))
        return sp.coo_array((values, coords), shape=shape)

    read = partial(pandas.read_csv, path, sep=file.separator, header=None)
    return "pandas.read_csv", read, as_array


def _write(path: Path, file: _File, entries: int) -> None:
    random = np.random.default_rng(0)
    shape = (entries // 10, entries // 10, 100)[: file.rank]
    places = random.choice(np.prod(shape), entries, replace=False)
    if not file.shuffled:
        places.sort()
    columns: list[Any] = [x + file.base for x in np.unravel_index(places, shape)]
    columns += [random.random(entries) + 0.5] * file.weighted
    table = pyarrow.table(columns, names=list(map(str, range(len(columns)))))
    unfinished = path.with_name(path.name + ".partial")
    with unfinished.open("wb") as output:
        if file.suffix == ".mtx":
            output.write(b"%%MatrixMarket matrix coordinate real general\n")
            output.write(f"{shape[0]} {shape[1]} {entries}\n".encode())
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=file.separator)
        pyarrow.csv.write_csv(table, output, options)
    unfinished.replace(path)
