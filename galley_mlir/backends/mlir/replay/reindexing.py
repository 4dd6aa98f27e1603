"""Puts a slice, a reshape, a concatenation or a gather by scalar keys on a tape, as copies.

The tensors are dense. Each key has a guard, so that Python meets one that is out of range.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.values import Kind, Value
from galley_mlir.ir.expr import INDEX_DTYPE
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.ir.rearrangements import Action, Concat, Gather, Reshape, Select, Stride
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_mlir.runtime.tapes.scalars import Arithmetic
from galley_passes.tape_codes import Code

_LARGEST_VIEW = 2**18
"""Python may slice or reshape with no copy, and does so in less time than these bytes take."""


def record_reindexing(
    ledger: Ledger, action: Action, sources: Sequence[Value], traits: Traits
) -> Value:
    """The action's result, which had these traits when Python made it."""
    tape, kind = ledger.tape, Kind.of(traits)
    kinds = [kind, *(x.kind for x in sources)]
    if traits.persistent or not sources[0].kind.shape:
        raise NotRecordableError
    if not all(x.format.is_dense and 0 not in x.shape for x in kinds):
        raise NotRecordableError
    if isinstance(action, Select | Reshape) and _nbytes(kind) > _LARGEST_VIEW:
        raise NotRecordableError
    sources = [*map(ledger.passed, sources)]
    if kind.shape:
        result = ledger.dense(kind)
        target = result.words[0]
    else:
        result = ledger.scalar(kind)
        result.fill, target = sources[0].kind.fill, tape.address(result.words[0])
    if not isinstance(action, Concat):
        start, strides = _window(tape, action, *sources)
        tape.emit(Code.COLLECT, target, start, tape.constant(*_runs(kind, strides)))
        return result
    if _strides(kind)[action.axis] * kind.shape[action.axis] != _nbytes(kind):
        raise NotRecordableError  # the parts do not lie end to end
    for part in sources:
        runs = _runs(kind._replace(shape=part.kind.shape), _strides(part.kind))
        tape.emit(Code.COLLECT, target, part.words[0], tape.constant(*runs))
        target = tape.compute(Code.ADD, target, tape.constant(_nbytes(part.kind)))
    return result


def _window(tape: Assembler, action: Action, source: Value, *keys: Value) -> tuple[int, list[int]]:
    """The word with the address of the result's first entry, and the stride along each axis."""
    start, kind = source.words[0], source.kind
    if isinstance(action, Reshape) and action.shape == kind.shape:
        return start, _strides(kind)
    if isinstance(action, Reshape) and kind.format == dense_format(len(kind.shape)):
        format = dense_format(len(action.shape))
        return start, _strides(kind._replace(shape=action.shape, format=format))
    if not isinstance(action, Gather | Select):
        raise NotRecordableError
    strides, given = [0] * len(action.shape), iter(keys)
    for pick, extent, stride in zip(action.picks, kind.shape, _strides(kind), strict=True):
        if isinstance(action, Gather) and isinstance(pick, int):
            pick = Stride(pick)
        if isinstance(pick, tuple) and not pick:
            position = _position(tape, next(given), extent)
            offset = tape.compute(Code.MULTIPLY, position, tape.constant(stride))
        elif isinstance(pick, Stride):
            strides[pick.axis] += pick.step * stride
            offset = tape.constant(pick.start * stride)
        else:
            assert isinstance(pick, int)
            offset = tape.constant(pick * stride)
        start = tape.compute(Code.ADD, start, offset)
    return start, strides


def _position(tape: Assembler, key: Value, extent: int) -> int:
    """The word that gets the place that a key means. A negative one counts from the end."""
    word = Arithmetic(tape, key.kind.dtype).cast(key.words[0], INDEX_DTYPE)
    tape.guard(word, -extent if key.kind.dtype.kind == "i" else 0, extent - 1)
    is_negative = tape.compute(Code.LESS, word, tape.constant(0))
    wrap = tape.compute(Code.MULTIPLY, is_negative, tape.constant(extent))
    return tape.compute(Code.ADD, word, wrap)


def _nbytes(kind: Kind) -> int:
    return math.prod(kind.shape) * kind.dtype.itemsize


def _strides(kind: Kind) -> list[int]:
    """For each dimension of a dense tensor, the bytes from one place to the next."""
    strides, size = [0] * len(kind.shape), kind.dtype.itemsize
    for dimension in reversed(kind.format.order):
        strides[dimension], size = size, size * kind.shape[dimension]
    return strides


def _runs(result: Kind, strides: Sequence[int]) -> tuple[int, int, int]:
    """The result as runs of the source's bytes: their number, their size and their distance.

    `strides` has the source's for each axis of the result.
    """
    count, size, distance = 1, result.dtype.itemsize, 0
    for axis in (x for x in reversed(result.format.order) if result.shape[x] > 1):
        extent, stride = result.shape[axis], strides[axis]
        if count == 1 and stride == size:
            size *= extent
        elif count == 1:
            count, distance = extent, stride
        elif stride == count * distance:
            count *= extent
        else:
            raise NotRecordableError
    return count, size, distance
