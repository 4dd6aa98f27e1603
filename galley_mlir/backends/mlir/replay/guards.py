"""Guards that hold just where Python would measure the same of a tensor, and so do the same."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.backends.mlir.replay.values import Value
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.properties.bounds import bounds_of_dtype, overlap
from galley_mlir.ir.properties.facts import Fact
from galley_mlir.ir.properties.traits import FULL, FULL_DENSITY, Traits, entries_in, size_class
from galley_mlir.physical.rewrites.scalar_arguments import Span
from galley_mlir.runtime import traits as measuring
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_mlir.runtime.tapes.scalars import Arithmetic, bits_of
from galley_passes.tape_codes import Code

_MANY = 2**62


def guard_traits(tape: Assembler, value: Value, traits: Traits) -> None:
    """Leave the tape unless `traits_of` would give these traits for a tensor that does not last."""
    if not traits.shape or traits in value.known or value.constant is not None:
        return
    value.known.add(traits)
    if traits.format.is_dense:
        _guard_dense(tape, value, traits)
    elif not value.kind.is_listed or traits.singletons or traits.skew or traits.borrows_levels:
        raise NotRecordableError
    else:
        tape.guard(value.count, *entries_in(traits))
        if traits.size_class > size_class(0):
            one = traits.dtype.type(1)
            _guard_whether_none(tape, _count_outside(tape, value, one, one), traits.ones)
            if len(traits.shape) > 1:
                rows = tape.constant(value.kind.rows)
                tape.guard(tape.compute(Code.EQUAL, value.count, rows), 0, 0)


def whether_full(tape: Assembler, value: Value) -> int:
    """The word that says whether a glance shows a dense tensor to be `FULL`."""
    size, fill = math.prod(value.kind.shape), value.kind.fill
    if (sample := measuring.sample_of(size, fill)) is None:
        return tape.constant(0)
    taken = tape.constant(len(range(0, size, sample.stride)))
    seen = _count_outside(tape, value, fill, fill, taken, sample.stride)
    return tape.compute(Code.LESS, tape.constant(sample.most), seen)


def _guard_dense(tape: Assembler, value: Value, traits: Traits) -> None:
    size, fill = math.prod(traits.shape), value.kind.fill
    is_full, whole = whether_full(tape, value), tape.constant(size)
    entries = _count_outside(tape, value, fill, fill, tape.select(is_full, tape.constant(0), whole))
    entries, most = tape.select(is_full, whole, entries), int(FULL_DENSITY * size)
    if traits.size_class == FULL:
        tape.guard(entries, most + 1, size)
    else:
        low, high = entries_in(traits)
        tape.guard(entries, low, min(high, most))
    if measuring.is_scanned_for_finite(traits.shape, traits.dtype):
        largest = np.finfo(traits.dtype).max
        _guard_whether_none(tape, _count_outside(tape, value, -largest, largest), traits.finite)


def guard_empty(tape: Assembler, value: Value) -> None:
    """Leave the tape if a tensor has an entry that differs from its fill, or stores any."""
    if value.constant is None:
        is_dense, fill = value.kind.format.is_dense, value.kind.fill
        tape.guard(_count_outside(tape, value, fill, fill) if is_dense else value.count, 0, 0)


def guard_fact(tape: Assembler, value: Value, fact: Fact) -> None:
    """Leave the tape unless all a tensor's values are within the bounds that a plan needs."""
    kind, within = value.kind, fact.within
    if fact.spans or fact.rough or not within or not kind.shape or kind.dtype.kind == "c":
        raise NotRecordableError
    ends = overlap(within, bounds_of_dtype(kind.dtype))[:2]
    with np.errstate(over="ignore"):
        low, high = map(kind.dtype.type, ends)
    if (low.item(), high.item()) != ends or not (kind.format.is_dense or low <= kind.fill <= high):
        raise NotRecordableError
    tape.guard(_count_outside(tape, value, low, high), 0, 0)


def guard_bits(tape: Assembler, word: int, scalar: Scalar) -> None:
    """Leave the tape unless the scalar from `word` on is this one."""
    for part in range(math.ceil(scalar.itemsize / 8)):
        bits = bits_of(scalar) >> 64 * part
        tape.guard(word + part, bits, bits)


def guard_span(tape: Assembler, word: int, scalar: Scalar, span: Span) -> None:
    """Leave the tape unless the scalar in `word` is in the same span as this one."""
    on = Arithmetic(tape, scalar.dtype)
    if span is Span.EXACT:
        guard_bits(tape, word, scalar)
    elif span is Span.NONZERO:
        tape.guard(on.equal(word, on.literal(0)), 0, 0)
    elif span is not Span.ANY:
        sides = (on.literal(0), word) if span is Span.POSITIVE else (word, on.literal(0))
        tape.guard(on.less(*sides), 1, 1)
        if on.is_float:
            tape.guard(on.apply("isfinite", word, word), 1, 1)


def _guard_whether_none(tape: Assembler, count: int, is_none: bool) -> None:
    tape.guard(count, *((0, 0) if is_none else (1, _MANY)))


def _count_outside(
    tape: Assembler,
    value: Value,
    low: Scalar,
    high: Scalar,
    count: int | None = None,
    step: int = 1,
) -> int:
    """The word that gets how many stored values are not from `low` to `high`. A NaN is not."""
    kind = value.kind
    size = kind.dtype.itemsize
    if kind.dtype.kind == "c" or size == 2 or low != low or math.prod(kind.shape) >= 2**32:
        raise NotRecordableError
    flip = (1 << 8 * size - 1) - 1 if kind.dtype.kind == "f" else 0

    def key(end: Scalar, zero: float) -> int:
        """An integer that rises with the value, as the bits of a negative float do not."""
        bits = bits_of(end if end else kind.dtype.type(zero))
        return bits ^ flip if bits > flip else bits

    least = key(low, -0.0)
    frame = tape.words([0, 0, step, flip, least, key(high, 0.0) - least])
    if count is None:
        count = tape.constant(math.prod(kind.shape)) if kind.format.is_dense else value.count
    tape.pass_on(value.words[0], frame)
    tape.pass_on(count, frame + 1)
    return tape.compute(Code.COUNT, frame, size)
