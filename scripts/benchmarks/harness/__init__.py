"""What a suite needs to time, check and report its work."""

from benchmarks.harness.cases import Case, Settings
from benchmarks.harness.checking import WrongAnswerError, check
from benchmarks.harness.isolation import isolated
from benchmarks.harness.rows import Cold, Row
from benchmarks.harness.timing import (
    Call,
    Peers,
    Timing,
    compare,
    time_cold,
    time_once,
    time_ours,
    time_peers,
    time_warm,
)

__all__ = [
    "Call",
    "Case",
    "Cold",
    "Peers",
    "Row",
    "Settings",
    "Timing",
    "WrongAnswerError",
    "check",
    "compare",
    "isolated",
    "time_cold",
    "time_once",
    "time_ours",
    "time_peers",
    "time_warm",
]
