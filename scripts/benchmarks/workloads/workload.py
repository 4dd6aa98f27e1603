"""A program with its inputs and its peers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import galley_mlir as gm
from benchmarks.harness import Call, Peers, Row, Settings, Timing, compare, time_ours, time_peers


@dataclass
class Workload:
    program: str
    inputs: Mapping[str, Any]
    peers: Callable[[], Peers] = tuple
    by_hand: Callable[[], Peers] = tuple
    """Peers for which an expert has done the optimizer's job of reordering and factorising."""

    @cached_property
    def tensors(self) -> dict[str, gm.Tensor]:
        return {name: gm.tensor(value) for name, value in self.inputs.items()}

    def call(self, threads: int = 1, **options: Any) -> Call:
        program, tensors = self.program, self.tensors
        if not options:
            return lambda: gm.run(program, tensors, threads=threads)
        return lambda: gm.run(program, tensors, threads=threads, **options)

    def time(self, settings: Settings, **options: Any) -> Timing:
        return time_ours(self.call(**options), settings)

    def against_peers(self, name: str, settings: Settings, at_least: float) -> Row:
        ours = self.time(settings)
        return compare(name, ours, time_peers(self.peers(), ours, settings), at_least=at_least)
