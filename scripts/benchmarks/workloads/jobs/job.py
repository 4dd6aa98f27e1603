"""A whole job beside its peers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import galley_mlir as gm
from benchmarks.harness import Call, Peers

jit = gm.jit(threads=1)


class Job(NamedTuple):
    ours: Call
    """Starts from SciPy's and NumPy's arrays, so it pays for making any `Tensor`."""
    peers: Callable[[], Peers]
    """Called only once our first run is over, so that we gain nothing from what they import."""


def against_scipy(ours: Call, theirs: Call) -> Job:
    return Job(ours, lambda: [("SciPy", theirs)])
