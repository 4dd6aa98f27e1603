"""Sets of keys as 64-bit words, which are read back in rising order."""

from __future__ import annotations

from collections.abc import Sequence

from galley_passes.support import builder as b

_LANES = 4
"""Words that are compared at once. More cost more in shuffles than they save."""


def set_bit(bits: b.Value, number: b.Value, offset: b.Value | int = 0) -> None:
    """Add a number to the set that starts at word `offset` of `bits`."""
    word = bits.type.element_type
    at = b.add(b.shift_right(number, 6), offset)
    bit = b.shift_left(b.constant(1, word), b.convert(b.bit_and(number, 63), word))
    b.store(b.bit_or(b.load(bits, at), bit), bits, at)


def take_word(bits: b.Value, at: b.Value) -> b.Value:
    """Read a word of the set, and clear it."""
    word = b.load(bits, at)
    b.store(b.constant(0, word.type), bits, at)
    return word


def words_in_use(bits: b.Value, first: b.Value) -> b.Value:
    """A word with a bit for each of the 64 words from `first` that is not zero."""
    empty = b.constant(0, bits.type.element_type)
    for start in range(0, 64, _LANES):
        words = b.load_vector(bits, b.add(first, start), _LANES)
        part = b.resize(b.lane_bits("eq", words, 0))
        empty = b.bit_or(empty, b.shift_left(part, start))
    return b.bit_xor(empty, -1)


def each_bit(word: b.Value, visit: b.Body, carried: Sequence[b.Value] = ()) -> list[b.Value]:
    """Call `visit(bit, *carried)` for each set bit, lowest first. It returns what is carried on."""

    def step(rest: b.Value, *carried: b.Value) -> list[b.Value]:
        bit = b.to_index(b.op("math.cttz", rest))
        return [b.bit_and(rest, b.subtract(rest, 1)), *(visit(bit, *carried) or ())]

    return b.loop_while(lambda rest, *_: b.compare("ne", rest, 0), step, [word, *carried])[1:]
