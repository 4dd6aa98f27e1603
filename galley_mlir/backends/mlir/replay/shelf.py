"""Keeps the tapes that start at one place, and says when to record another."""

from __future__ import annotations

from collections.abc import Mapping

from galley_mlir.backends.mlir.replay.tape import Tape
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.runtime.tapes.player import player
from galley_mlir.runtime.traits import Measure
from galley_mlir.storage.storage import Storage

PATIENCE = 6
"""How often Python runs from a place before a tape is recorded, or a tape fails before another is.

Recording takes as long as some tens of runs save. The wait doubles with each new try.
"""

WARM_RUNS = 2
"""A plan's first runs do not even look for a tape."""

_MOST_TAPES = 32
Key = tuple[Traits, ...]


class Shelf:
    """The key of a tape is the traits of the tensors that it `reads`."""

    __slots__ = ("_keys", "_names", "_tries", "_waits", "reads", "tapes")

    def __init__(self, reads: Mapping[str, Measure]) -> None:
        self.reads = tuple(reads.items())
        self.tapes: BoundedCache[Key, Tape] = BoundedCache(_MOST_TAPES)
        self._waits: BoundedCache[Key, int] = BoundedCache(_MOST_TAPES)
        self._names, self._tries = tuple(reads), 0
        self._keys: BoundedCache[Key, Key] = BoundedCache(_MOST_TAPES)

    def key(self, tensors: Mapping[str, Storage]) -> Key:
        measured = tuple([tensors[name].traits for name in self._names])
        if (key := self._keys.get(measured)) is None:
            key = tuple([measure(tensors[name]) for name, measure in self.reads])
            if None not in measured:
                self._keys.keep(measured, key)
        return key

    def is_due(self, key: Key) -> bool:
        """Count a run by Python, and say whether to record it."""
        waited = self._waits.keep(key, self._waits.get(key, 0) + 1)
        return waited >= PATIENCE and player() is not None

    def keep(self, key: Key, tape: Tape | None) -> None:
        """Keep what a recording gave, which may be nothing."""
        self._tries += tape is None or key in self.tapes
        self._waits.keep(key, PATIENCE - (PATIENCE << min(self._tries, 30)))
        if tape is not None:
            self.tapes.keep(key, tape)

    def note_play(self, key: Key, tape: Tape, *, is_miss: bool) -> None:
        """Drop a tape whose guards keep failing."""
        tape.misses = tape.misses + 1 if is_miss else 0
        if tape.misses > PATIENCE << min(self._tries, 30):
            self._tries += 1
            self.tapes.pop(key, None)
            self._waits.keep(key, PATIENCE)
