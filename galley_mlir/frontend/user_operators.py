"""The operators that users have defined."""

from __future__ import annotations

from galley_mlir.ir.operator import Operator


def find(name: str) -> Operator | None:
    return None


def generation() -> int:
    return 0
