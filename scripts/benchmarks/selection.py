"""Indexing a Tensor, against SciPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, compare, time_ours, time_peers
from benchmarks.workloads import data

MakeKey = Callable[[np.random.Generator, Any], Any]
_ALL = slice(None)
_ROWS, _ENTRIES_A_ROW = 300_000, 10


def _positions(count: int, rng: np.random.Generator, matrix: Any) -> Any:
    return rng.integers(matrix.shape[0], size=count)


def _mask(rng: np.random.Generator, matrix: Any) -> Any:
    return rng.random(matrix.shape[0]) < 0.5


def _pairs(count: int, rng: np.random.Generator, matrix: Any) -> Any:
    """Half of them are stored."""
    rows, columns = np.take(matrix.nonzero(), rng.integers(matrix.nnz, size=count), axis=1)
    return rows, np.where(rng.random(count) < 0.5, columns, _positions(count, rng, matrix))


def _block(count: int, rng: np.random.Generator, matrix: Any) -> Any:
    return np.ix_(_positions(count, rng, matrix), _positions(count, rng, matrix))


KEYS: dict[str, MakeKey] = {
    "256 rows": partial(_positions, 256),
    "100,000 rows": partial(_positions, 100_000),
    "A row mask": _mask,
    "A column mask": lambda *given: (_ALL, _mask(*given)),
    "256 columns": lambda *given: (_ALL, _positions(256, *given)),
    "1,000 pairs": partial(_pairs, 1000),
    "100,000 pairs": partial(_pairs, 100_000),
    "A block of 1,000 x 1,000": partial(_block, 1000),
    "A block of 30,000 x 30,000": partial(_block, 30_000),
    "A slice of 256 rows": lambda *_: slice(1000, 1256),
    "A slice of 100,000 columns": lambda *_: (_ALL, slice(1000, 101_000)),
    "A slice of 10,000 x 10,000": lambda *_: (slice(1000, 11_000), slice(1000, 11_000)),
}


def cases(settings: Settings) -> Iterator[Case]:
    for name, make in KEYS.items():
        yield Case(name, partial(_indexing, name, make, settings))


def _indexing(name: str, make: MakeKey, settings: Settings) -> Iterator[Row]:
    matrix = data.uniform(_ROWS, _ROWS, _ENTRIES_A_ROW / _ROWS)
    tensor, key = gm.tensor(matrix), make(np.random.default_rng(0), matrix)

    def select() -> gm.Tensor:
        tensor._storage.rearrangements().clear()  # or a slice would be found there
        return tensor[key]

    ours = time_ours(select, settings)
    peers = time_peers([("SciPy", partial(matrix.__getitem__, key))], ours, settings)
    yield compare(name, ours, peers, at_least=1)
