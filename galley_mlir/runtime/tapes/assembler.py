"""Collects a tape's memory and instructions. A *word* is the number of a place in that memory."""

from __future__ import annotations

import array
from collections.abc import Iterable

from galley_passes.tape_codes import Code

Instruction = tuple[int, int, int, int]
_ALL_BITS = 2**64 - 1


class NotRecordableError(Exception):
    """A step is beyond what a tape can do, and so stays with Python."""


class Assembler:
    """`setup` runs once in each play, and then `body`, which a loop repeats."""

    def __init__(self) -> None:
        self.memory: list[int] = []
        self.setup: list[Instruction] = []
        self.body: list[Instruction] = []
        self.exit = 0
        """What a play returns if one of the guards that come next fails."""
        self._constants: dict[tuple[int, ...], int] = {}
        self._fixed: set[int] = set()
        self._passed: set[int] = set()

    def words(self, values: Iterable[int]) -> int:
        """The first of some new words, which start with these values."""
        first = len(self.memory)
        self.memory += [value & _ALL_BITS for value in values]
        return first

    def word(self) -> int:
        return self.words([0])

    def constant(self, *values: int) -> int:
        """Like `words`, for those that never change."""
        if values not in self._constants:
            first = self._constants[values] = self.words(values)
            self._fixed.update(range(first, first + len(values)))
        return self._constants[values]

    def emit(self, code: Code, a: int = 0, b: int = 0, c: int = 0) -> None:
        self.body.append((code, a, b, c))

    def compute(self, code: Code, b: int, c: int = 0) -> int:
        """A new word that gets an instruction's result."""
        self.emit(code, word := self.word(), b, c)
        return word

    def once(self, code: Code, b: int, c: int = 0) -> int:
        """The same in the setup."""
        self.setup.append((code, word := self.word(), b, c))
        return word

    def address(self, word: int) -> int:
        return self.once(Code.OFFSET, 8 * word)

    def pass_on(self, source: int, target: int) -> None:
        """Put a value into a frame, whose word nothing else writes."""
        if source in self._fixed:
            self.memory[target] = self.memory[source]
        else:
            self._passed.add(target)
            self.emit(Code.MOVE, target, source)

    def guard(self, word: int, low: int, high: int) -> None:
        """Leave the tape unless a word is from `low` to `high`."""
        self.emit(Code.GUARD, word, self.constant(low, high - low), self.exit)

    def select(self, flag: int, if_set: int, otherwise: int) -> int:
        difference = self.compute(Code.SUBTRACT, if_set, otherwise)
        return self.compute(Code.ADD, self.compute(Code.MULTIPLY, difference, flag), otherwise)

    def finish(self, *, repeats: bool) -> bytes:
        """The tape. If its body repeats, what is the same in each pass is put into frames once."""
        setup, body = list(self.setup), self.body
        if repeats:
            changing = {a for code, a, _, _ in body if code == Code.MOVE}
            fixed = {x for _, x, _, _ in setup if x not in changing}
            early = [
                x for x in body if x[0] == Code.MOVE and x[1] in self._passed and x[2] in fixed
            ]
            setup += early
            body = [*(x for x in body if x not in early), (Code.JUMP, len(setup), 0, 0)]
        instructions = [*setup, *body, (Code.STOP, 0, 0, self.exit)]
        fields = (field for instruction in instructions for field in instruction)
        return array.array("Q", [len(self.memory), *self.memory, *fields]).tobytes()
