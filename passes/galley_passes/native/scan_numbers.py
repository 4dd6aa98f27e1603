"""Reads lines of plain decimal numbers. At anything else it gives up, and never guesses.

Digits are taken eight at a time from one 64-bit word. A real is rounded by Eisel and Lemire's
method: its digits times the leading 128 bits of a power of ten decide all but exact ties.
"""

from __future__ import annotations

from typing import NamedTuple

from galley_passes.support import builder as b

_EACH_BYTE = 0x0101010101010101
_MOST_DIGITS = 19
_LARGEST_EXPONENT = 342


def define_scan_numbers() -> None:
    """Define `f(text, is_real, tens, powers, cells, length, width, rows, gap, blank, point)`.

    Gives the number of lines read, or -1. The text is followed by a line end and 8 zero bytes.
    `is_real` has a byte for each of the `width` fields of a line, and `cells` has `rows` words for
    each. `tens[k]` is 10^k up to 10^19. `powers` has three words for each 10^q with |q| <= 342:
    the low and high halves of its leading 128 bits, and their binary exponent. One `gap` parts the
    fields, or else, where `blank` is a byte too, any run of either.
    """
    arguments = [b.pointer_type()] * 5 + [b.index_type()] * 3 + [b.integer(64)] * 3
    b.function("galley_scan_numbers", arguments, [b.index_type()], lambda *x: _Scanner(*x).lines())


class _Scanned(NamedTuple):
    """A number's end in the text, its 64 bits, and whether it could be read."""

    end: b.Value
    word: b.Value
    is_valid: b.Value


def _all(first: b.Value, *conditions: b.Value) -> b.Value:
    return b.bit_and(first, _all(*conditions)) if conditions else first


def _either(byte: b.Value, first: b.Value | int, second: b.Value | int) -> b.Value:
    return b.bit_or(b.compare("eq", byte, first), b.compare("eq", byte, second))


def _word(value: int) -> b.Value:
    return b.constant(value, b.integer(64))


def _negated_if(condition: b.Value, value: b.Value) -> b.Value:
    return b.select(condition, b.subtract(_word(0), value), value)


def _eight_digits(word: b.Value) -> b.Value:
    """The value of eight digits, one in each byte. They join into pairs, fours, and then one."""
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        joined = b.add(b.multiply(word, 10 ** (bits // 8)), b.shift_right(word, bits))
        word = b.bit_and(joined, mask)
    return word


class _Scanner:
    def __init__(self, *arguments: b.Value) -> None:
        buffers = map(b.as_memref, arguments, map(b.integer, (8, 8, 64, 64, 64)))
        self.text, self.is_real, self.tens, self.powers, self.cells = buffers
        self.length, self.width, self.rows, self.gap, self.blank, self.point = arguments[5:]
        self.padding = b.select(b.compare("ult", self.blank, 256), self.gap, self.blank)
        self.true = b.constant(1, b.integer(1))

    def lines(self) -> list[b.Value]:
        def goes_on(at: b.Value, row: b.Value, is_valid: b.Value) -> b.Value:
            return b.bit_and(is_valid, b.compare("ult", at, self.length))

        start = [self._skip(b.index(0), ord("\n"), ord("\r")), b.index(0), self.true]
        _, rows, is_valid = b.loop_while(goes_on, self._line, start)
        return [b.select(is_valid, rows, -1)]

    def _line(self, start: b.Value, row: b.Value, _: b.Value) -> list[b.Value]:
        def goes_on(at: b.Value, field: b.Value, is_valid: b.Value) -> b.Value:
            return b.bit_and(is_valid, b.compare("ult", field, self.width))

        def read(at: b.Value, field: b.Value, _: b.Value) -> list[b.Value]:
            at = self._skip(at, self.padding, self.blank)
            end, word, is_valid = b.branch(
                b.compare("ne", b.load(self.is_real, field), 0),
                lambda: self._real(at),
                lambda: self._integer(at),
                [b.index_type(), b.integer(64), b.integer(1)],
            )
            b.store(word, self.cells, b.add(b.multiply(field, self.rows), row))
            following = b.add(field, 1)
            end, is_ended = b.branch(
                b.compare("ult", following, self.width),
                lambda: [b.add(end, 1), _either(self._byte(end), self.gap, self.blank)],
                lambda: self._line_end(end),
                [b.index_type(), b.integer(1)],
            )
            return [end, following, b.bit_and(is_valid, is_ended)]

        has_room = b.compare("ult", row, self.rows)
        end, _, is_valid = b.loop_while(goes_on, read, [start, b.index(0), has_room])
        return [end, b.add(row, 1), is_valid]

    def _line_end(self, at: b.Value) -> list[b.Value]:
        at = self._skip(at, self.padding, self.blank)
        end = self._skip(at, ord("\n"), ord("\r"))
        return [end, b.compare("ne", end, at)]

    def _byte(self, at: b.Value) -> b.Value:
        return b.resize(b.load(self.text, at))

    def _skip(self, start: b.Value, first: b.Value | int, second: b.Value | int) -> b.Value:
        return b.loop_while(
            lambda at: _either(self._byte(at), first, second), lambda at: [b.add(at, 1)], [start]
        )[0]

    def _optional(self, at: b.Value, mark: b.Value | int) -> tuple[b.Value, b.Value, b.Value]:
        """The place after a mark, whether it is there, and whether it is there at most once.

        A loop stays a branch, which the CPU predicts. A selection would hold up the next load.
        """
        end = self._skip(at, mark, mark)
        return end, b.compare("ne", end, at), b.compare("ule", end, b.add(at, 1))

    def _digits(self, start: b.Value, before: b.Value) -> _Scanned:
        """Append a run of digits, perhaps empty, to a number. It is valid below 10^19."""

        def look(at: b.Value) -> tuple[b.Value, b.Value]:
            """Eight bytes as digits, and a high bit in the first byte that is no digit."""
            word = b.op("llvm.bitcast", b.load_vector(self.text, at, 8), result=b.integer(64))
            digits = b.bit_xor(word, ord("0") * _EACH_BYTE)
            above_nine = b.bit_or(word, b.add(digits, (0x80 - 10) * _EACH_BYTE))
            return digits, b.bit_and(above_nine, 0x80 * _EACH_BYTE)

        def take_eight(at: b.Value, number: b.Value, fits: b.Value) -> list[b.Value]:
            fits = b.bit_and(fits, b.compare("ult", number, 10 ** (_MOST_DIGITS - 8)))
            number = b.add(b.multiply(number, 10**8), _eight_digits(look(at)[0]))
            return [b.add(at, 8), number, fits]

        at, number, fits = b.loop_while(
            lambda at, *_: b.compare("eq", look(at)[1], 0), take_eight, [start, before, self.true]
        )
        digits, others = look(at)
        bits = b.op("math.cttz", others)
        last = _eight_digits(b.shift_left(b.shift_left(digits, 8), b.subtract(_word(63), bits)))
        count = b.to_index(b.shift_right(bits, 3))
        limit = b.load(self.tens, b.subtract(b.index(_MOST_DIGITS), count))
        end, longer = b.add(at, count), b.add(b.multiply(number, b.load(self.tens, count)), last)
        return _Scanned(end, longer, b.bit_and(fits, b.compare("ult", number, limit)))

    def _integer(self, at: b.Value) -> _Scanned:
        """Read an integer. A needless zero, as in `007`, is not valid: it may be a name."""
        start, is_negative, is_single = self._optional(at, ord("-"))
        end, number, fits = self._digits(start, _word(0))
        is_unpadded = b.bit_or(
            b.compare("ne", self._byte(start), ord("0")), b.compare("eq", end, b.add(start, 1))
        )
        is_valid = _all(is_single, fits, b.compare("ne", end, start), b.compare("sge", number, 0))
        return _Scanned(end, _negated_if(is_negative, number), b.bit_and(is_valid, is_unpadded))

    def _real(self, at: b.Value) -> _Scanned:
        start, is_negative, is_single = self._optional(at, ord("-"))
        whole = self._digits(start, _word(0))
        fraction, _, has_one_point = self._optional(whole.end, self.point)
        is_valid = _all(is_single, has_one_point, b.compare("ne", whole.end, start), whole.is_valid)
        mantissa = self._digits(fraction, whole.word)
        end, exponent, is_valid = b.branch(
            _either(self._byte(mantissa.end), ord("e"), ord("E")),
            lambda: self._exponent(b.add(mantissa.end, 1), is_valid),
            lambda: [mantissa.end, _word(0), is_valid],
            [b.index_type(), b.integer(64), b.integer(1)],
        )
        places = b.convert(b.subtract(mantissa.end, fraction), b.integer(64))
        bits, is_decided = self._rounded(mantissa.word, b.subtract(exponent, places))
        bits = b.bit_or(bits, b.shift_left(b.resize(is_negative), 63))
        return _Scanned(end, bits, _all(is_valid, mantissa.is_valid, is_decided))

    def _exponent(self, at: b.Value, is_valid: b.Value) -> _Scanned:
        sign = self._byte(at)
        start = b.add(at, b.to_index(_either(sign, ord("+"), ord("-"))))
        end, number, fits = self._digits(start, _word(0))
        is_short = b.compare("ult", number, 10_000)
        is_valid = _all(is_valid, fits, b.compare("ne", end, start), is_short)
        return _Scanned(end, _negated_if(b.compare("eq", sign, ord("-")), number), is_valid)

    def _rounded(self, digits: b.Value, exponent: b.Value) -> tuple[b.Value, b.Value]:
        """The bits of `digits * 10^exponent`, and whether it is zero, or normal and no tie."""
        place = b.add(exponent, _LARGEST_EXPONENT)
        is_listed = b.compare("ule", place, 2 * _LARGEST_EXPONENT)
        row = b.to_index(b.multiply(b.select(is_listed, place, 0), 3))
        low, high, scale = (b.load(self.powers, b.add(row, k)) for k in range(3))
        zeros = b.op("math.ctlz", b.bit_or(digits, 1))
        factor = b.resize(b.shift_left(digits, zeros), 128)
        upper, lower = (b.multiply(factor, b.resize(half, 128)) for half in (high, low))
        product = b.add(upper, b.shift_right(lower, 64))
        is_full = b.compare("slt", product, 0)
        product = b.select(is_full, product, b.shift_left(product, 1))
        # The true product is less than 4 above this one. Of its 128 bits, 53 stay and 1 rounds.
        kept = b.resize(b.shift_right(product, 74))
        tie = b.shift_left(b.resize(b.bit_or(kept, 1), 128), 74)
        is_clear = b.compare("ugt", b.subtract(tie, product), 4)
        # The mantissa's leading bit adds one to the biased exponent, and a carry another.
        biased = b.add(b.subtract(scale, zeros), b.add(b.resize(is_full), 1022 + 126 + 64))
        bits = b.add(b.shift_left(biased, 52), b.shift_right(b.add(kept, 1), 1))
        is_zero = b.compare("eq", digits, 0)
        is_decided = _all(is_listed, is_clear, b.compare("ult", biased, 2045))
        return b.select(is_zero, _word(0), bits), b.bit_or(is_zero, is_decided)
