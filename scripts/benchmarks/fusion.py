"""Several results in one kernel, against a kernel for each and against SciPy or NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import galley_mlir as gm
from benchmarks.harness import Case, Row, Settings, compare, time_ours, time_peers
from benchmarks.workloads import data
from galley_mlir.physical import fusion
from galley_mlir.stats.chain import ChainEstimator


def _sums_and_maxima(A: Any) -> Any:
    return A.sum(axis=1), A.max(axis=1)


def _moments(A: Any) -> Any:
    return A.sum(axis=1), (A * A).sum(axis=1)


def _softmax(Z: Any) -> Any:
    E = np.exp(Z - Z.max(axis=1, keepdims=True))
    return (E / E.sum(axis=1, keepdims=True),)


def _short_rows() -> Any:
    return data.uniform(100_000, 10_000, 8 / 10_000)


_WORK: dict[str, tuple[Callable[[Any], Any], Callable[[], Any]]] = {
    "the sum and the maximum of each sparse row": (_sums_and_maxima, _short_rows),
    "the sum and the sum of squares of each sparse row": (_moments, _short_rows),
    "the softmax of dense rows": (_softmax, lambda: np.random.default_rng(0).random((100_000, 32))),
}


def cases(settings: Settings) -> Iterator[Case]:
    for label in _WORK:
        yield Case(f"Fused, {label}", partial(_measure, label, settings))


def _measure(label: str, settings: Settings) -> Iterator[Row]:
    function, make = _WORK[label]
    matrix = make()
    tensor, jit = gm.tensor(matrix), partial(gm.jit, function, threads=1)
    fused, apart = jit(), jit(estimator=ChainEstimator())  # which gets plans of its own
    ours = time_ours(lambda: fused(tensor), settings)
    with patch.object(fusion, "LEAST_GAIN", math.inf):
        unfused = time_peers([("a kernel for each", lambda: apart(tensor))], ours, settings)
    yield compare(f"Fused, {label}", ours, unfused, at_least=1)
    library = "NumPy" if isinstance(matrix, np.ndarray) else "SciPy"
    peers = time_peers([(library, lambda: function(matrix))], ours, settings)
    yield compare(f"Fused, {label}, against {library}", ours, peers, at_least=1)
