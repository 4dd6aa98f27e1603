"""One line of a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Cold:
    """The seconds of a first call."""

    total: float
    planning: float
    compiling: float

    @property
    def execution(self) -> float:
        """All the rest, which includes the layouts that a `Tensor` makes once and keeps."""
        return max(self.total - self.planning - self.compiling, 0.0)

    def __add__(self, other: Cold) -> Cold:
        return Cold(
            self.total + other.total,
            self.planning + other.planning,
            self.compiling + other.compiling,
        )


@dataclass(frozen=True)
class Row:
    """Our figure beside the peers'. Less is better, and the least of the peers' counts."""

    name: str
    ours: float | None = None
    peers: Mapping[str, float] = field(default_factory=dict)
    at_least: float | None = None
    """A target for the peer's figure over ours."""
    at_most: float | None = None
    """A target for our figure over the peer's."""
    unit: str = "seconds"
    """Or "bytes"."""
    cold: Cold | None = None
    peak: int | None = None
    peer_peak: int | None = None
    note: str = ""
    error: str = ""
    case: str = ""
    quick: bool = False
    second: Cold | None = None
    """The first call of a second process, which finds the disk cache that `cold` filled."""

    @property
    def best_peer(self) -> str | None:
        return min(self.peers, key=self.peers.__getitem__, default=None)

    @property
    def speedup(self) -> float | None:
        if self.ours is None or not self.peers:
            return None
        return min(self.peers.values()) / self.ours if self.ours else float("inf")

    @property
    def first_speedups(self) -> tuple[float, float] | None:
        """In a second process and with no cache, for a row that has both."""
        if not (self.second and self.cold and self.peers):
            return None
        theirs = min(self.peers.values())
        return theirs / self.second.total, theirs / self.cold.total

    @property
    def wanted_speedup(self) -> float | None:
        return self.at_least if self.at_most is None else 1 / self.at_most

    @property
    def verdict(self) -> str:
        if self.error:
            return "FAILED"
        if self.speedup is None or self.wanted_speedup is None:
            return ""
        return "met" if self.speedup >= self.wanted_speedup else "missed"

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> Row:
        firsts = {name: Cold(**fields[name]) for name in ("cold", "second") if fields.get(name)}
        return Row(**{**fields, **firsts})
