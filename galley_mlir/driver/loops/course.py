"""The bodies by which a loop is run: the one that was written, or a few that do the same."""

from __future__ import annotations

from dataclasses import dataclass

from galley_mlir.backends.rounds import Test
from galley_mlir.ir.input import Loop, Statement


@dataclass(frozen=True)
class Body:
    """One way to make a pass."""

    loop: Loop
    blind: bool = False
    """Whether it is planned on formats alone: see `Context.blind`."""
    suits: Test | None = None
    """A test of a carried value before each pass. If it fails, the body `otherwise` takes over."""
    otherwise: int = 0


@dataclass(frozen=True, eq=False)
class Course:
    """Bodies that carry the same names from the same starts. The first is tried first."""

    bodies: tuple[Body, ...]
    before: tuple[Statement, ...] = ()
    """Statements ahead of the loop, for further starts and for definitions that bodies read."""
