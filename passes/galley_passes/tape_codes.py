"""The instructions of a tape, which `native/play_tape.py` carries out. This imports no MLIR.

A tape is 8-byte words: how many words of memory it has, their first values, and its instructions.
An instruction is four words, a code and `a, b, c`. Below, `m` is the memory.
"""

from __future__ import annotations

import enum

WORDS_AN_INSTRUCTION = 4


class Code(enum.IntEnum):
    """What an instruction does. Those from `ADD` on set `m[a]` to a function of `m[b], m[c]`."""

    STOP = 0
    """Return `c`."""
    GUARD = enum.auto()
    """Return `c`, unless `m[a]` is one of the `m[b + 1] + 1` integers from `m[b]` up."""
    JUMP = enum.auto()
    """Go on at instruction `a`."""
    CALL = enum.auto()
    """`m[a] = m[b](&m[c])`: call a kernel on the frame that starts at word `c`."""
    ARGUMENT = enum.auto()
    """`m[a]` is the caller's word number `b`."""
    PEEK = enum.auto()
    """`m[a]` is the word `c` bytes after the caller's address number `b`."""
    OFFSET = enum.auto()
    """`m[a]` is the address `b` bytes after the start of the memory."""
    COPY = enum.auto()
    """Copy `m[c]` bytes from the address `m[b]` to the address `m[a]`."""
    COLLECT = enum.auto()
    """Like `COPY`, for `m[c]` runs of `m[c + 1]` bytes, whose sources are `m[c + 2]` apart."""
    FILL = enum.auto()
    """Repeat the word `m[c]` over `m[b]` bytes from the address `m[a]`."""
    COUNT = enum.auto()
    """`m[a]` is how many values of `c` bytes are outside a range. From word `b` on stand their
    address, number and stride, the bits to flip in a negative one, and the range as for `GUARD`."""
    CLOCK = enum.auto()
    """`m[a]` is the time in nanoseconds on the system's clock number `b`."""
    MOVE = enum.auto()
    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    QUOTIENT = enum.auto()
    """Of unsigned integers. The divisor is not zero."""
    AND = enum.auto()
    OR = enum.auto()
    XOR = enum.auto()
    LESS = enum.auto()
    EQUAL = enum.auto()
    FLOAT_ADD = enum.auto()
    FLOAT_SUBTRACT = enum.auto()
    FLOAT_MULTIPLY = enum.auto()
    FLOAT_DIVIDE = enum.auto()
    FLOAT_ROOT = enum.auto()
    FLOAT_LESS = enum.auto()
    FLOAT_EQUAL = enum.auto()
    TO_FLOAT = enum.auto()
    WIDEN = enum.auto()
    """From float32 to float64."""
    NARROW = enum.auto()
