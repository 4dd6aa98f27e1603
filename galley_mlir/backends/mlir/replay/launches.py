"""Puts one launch on a tape: its frame, the buffers of its result, and the call."""

from __future__ import annotations

import array
import math
import struct
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np

from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.values import Buffer, Kind, Value
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch import workers
from galley_mlir.runtime.launch.base import Launch, table_of
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.launch.frames import operand_words
from galley_mlir.runtime.launch.mapped_values import ValuesLaunch
from galley_mlir.runtime.launch.sparse_result import SparseLaunch
from galley_mlir.runtime.launch.updates import UpdateLaunch
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.tapes.assembler import NotRecordableError
from galley_mlir.runtime.tapes.scalars import bits_of
from galley_mlir.storage import shared_levels
from galley_mlir.storage.storage import Storage
from galley_passes.tape_codes import Code

Job = Callable[[int], tuple[bytes, bytes]]
"""Gives what goes around a frame with so many words before its slots: see `workers.job`."""


def record_launch(
    ledger: Ledger,
    launch: object,
    operands: Sequence[Value],
    constants: Mapping[int, int],
    dead: Collection[Value],
    entries: int,
) -> Value:
    """The result of a launch, which had this many `entries` when Python made it.

    `constants` has the word of each constant that varies. The `dead` operands may be overwritten.
    """
    if not isinstance(launch, Launch) or launch.long:
        raise NotRecordableError
    if any(x.leader >= 0 for x in launch.query.form.operands):
        raise NotRecordableError  # no guard tells whether two tensors have the same levels
    if isinstance(launch, DenseLaunch) and (launch.is_direct or _is_shared(launch)):
        frame = frame_for(ledger, launch, operands, constants)
        base = launch.base if isinstance(launch, UpdateLaunch) else None
        if base is None:
            result = frame.dense_result(
                launch.result_word, is_filled=launch.allocate is not np.empty
            )
        elif base in launch.converts:
            raise NotRecordableError
        else:
            is_dead = operands[base] in dead and operands.count(operands[base]) == 1
            result = frame.updated(launch.result_word, operands[base], is_dead=is_dead)
        frame.call()
        return result
    if 4 * entries > ledger.most_entries:
        raise NotRecordableError
    if isinstance(launch, SparseLaunch) and launch.is_direct and launch.shares == 1:
        frame = frame_for(ledger, launch, operands, constants)
        return _record_sparse(ledger, launch, frame)
    if isinstance(launch, ValuesLaunch) and launch.slices == 1:
        return _record_values(ledger, launch, ledger.passed(operands[0]), constants, entries)
    raise NotRecordableError


def _is_shared(launch: Launch) -> bool:
    """Whether threads share its slices, and need nothing of their own."""
    if not isinstance(launch, DenseLaunch) or launch.reduces_outermost:
        return False
    return launch.threads > 1 and not launch.layout.needs


def frame_for(
    ledger: Ledger,
    launch: Launch,
    operands: Sequence[Value],
    constants: Mapping[int, int],
    job: Job | None = None,
) -> TapeFrame:
    """A frame with the operands in the layouts that the kernel reads, and their lookup tables."""
    words = []
    for number, value in enumerate(operands):
        if number in launch.converts:
            width = launch.query.form.operands[number].index_width
            layout = launch.query.sources[number].layout, width
            size = 1 + 2 * len(value.kind.shape)
            words += ledger.derived(value, layout, size, partial(_laid_out, launch, number))
        else:
            words += ledger.passed(value).words
    frame = TapeFrame(ledger, launch, words, constants, job)
    for slot in launch.tables:
        number, level = table_of(slot)
        value = operands[number]
        if slot.endswith("count") and value.kind.is_listed and number not in launch.converts:
            frame.set(launch.word(slot), value.count)
            continue
        table, shift = ledger.derived(value, (launch, slot), 2, partial(_table, launch, slot))
        frame.set(launch.word(slot), table)
        if slot.endswith("hash"):
            frame.set(launch.word(f"operand{number}.level{level}.shift"), shift)
    return frame


def _laid_out(launch: Launch, number: int, tensor: Storage, budget: Budget) -> tuple[bytes, object]:
    tensor = launch.converted(number, tensor, budget)
    return tensor.words or operand_words(tensor), tensor


def _table(launch: Launch, slot: str, tensor: Storage, budget: Budget) -> tuple[bytes, object]:
    number, _ = table_of(slot)
    tensor = launch.converted(number, tensor, budget) if number in launch.converts else tensor
    return struct.pack("2Q", *launch.table_words(slot, tensor, budget)), tensor


class TapeFrame:
    """A launch's frame among a tape's words. With a `job`, threads share its slices."""

    def __init__(
        self,
        ledger: Ledger,
        launch: Launch,
        operands: list[int],
        constants: Mapping[int, int],
        job: Job | None = None,
    ) -> None:
        self.ledger, self.tape, self.launch = ledger, ledger.tape, launch
        fixed = array.array("Q", launch.constants)
        self.function, around = launch.address, (b"", b"")
        if job := launch.around_frame if _is_shared(launch) else job:
            self.function = workers.sharer_address()
            around = job(len(operands) + len(fixed))
            workers.are_waiting(launch.threads)
        before, after = (array.array("Q", x) for x in around)
        words = [*before, *[0] * len(operands), *fixed, *launch.template, *after]
        self.argument = self.tape.words(words)
        self.first = self.argument + len(before)
        self.slots = self.first + len(operands) + len(fixed)
        for number, word in enumerate(operands):
            self.tape.pass_on(word, self.first + number)
        for number, word in constants.items():
            self.tape.pass_on(word, self.first + len(operands) + 2 * number)
        if launch.layout.needs:
            for slot, word in zip(
                launch.layout.words, ledger.workspace(launch.layout), strict=True
            ):
                self.set(slot, word)
        self.aim_at(launch.query, launch.given_sparse)

    def aim_at(self, query: PhysicalQuery, given_sparse: bool) -> None:
        """Take the next result to be this query's."""
        self.fill, shape = query.fill, tuple(index.extent for index in query.indices)
        bits = self.fill.tobytes() if shape else b""
        self.kind = Kind(shape, query.format, self.fill.dtype, bits, given_sparse)

    def set(self, slot: int, word: int) -> None:
        if slot >= 0:
            self.tape.pass_on(word, self.slots + slot)

    def call(self) -> int:
        return self.tape.compute(Code.CALL, self.tape.constant(self.function), self.argument)

    def dense_result(self, slot: int, *, is_filled: bool) -> Value:
        tape, fill = self.tape, self.fill
        if self.kind.shape:
            result = self.ledger.dense(self.kind)
            if is_filled:
                self._fill(result.buffers[0], fill)
            self.set(slot, result.words[0])
            return result
        result = self.ledger.scalar(self.kind)
        result.fill = fill
        for number, word in enumerate(result.words):
            tape.emit(Code.MOVE, word, tape.constant(bits_of(fill) >> 64 * number))
        self.set(slot, tape.address(result.words[0]))
        return result

    def updated(self, slot: int, base: Value, *, is_dead: bool) -> Value:
        """A result that starts as `base`, in its buffer if that is dead."""
        result = self.ledger.dense(self.kind, base.buffers[0] if is_dead and base.buffers else None)
        (buffer,) = result.buffers
        if is_dead and base.source is not None:
            buffer.seed = base.source
            self.ledger.as_array(buffer)
        elif result.buffers != base.buffers:
            source = self.ledger.passed(base).words[0]
            self.tape.emit(Code.COPY, buffer.word, source, self.tape.constant(buffer.nbytes))
        self.set(slot, buffer.word)
        return result

    def _fill(self, buffer: Buffer, fill: Scalar) -> None:
        if fill.itemsize > 8 and any(fill.tobytes()):
            raise NotRecordableError
        pattern = int.from_bytes((fill.tobytes() * 8)[:8], "little")
        size = self.tape.constant(buffer.nbytes)
        self.tape.emit(Code.FILL, buffer.word, size, self.tape.constant(pattern))


def _record_sparse(ledger: Ledger, launch: SparseLaunch, frame: TapeFrame) -> Value:
    tape, entries = ledger.tape, launch.entries
    if entries.block_levels or not entries.is_final or entries.rows > ledger.most_entries:
        raise NotRecordableError
    result = ledger.listed(frame.kind._replace(index_width=8 * entries.index_dtype.itemsize))
    values, positions, coordinates = result.buffers
    frame.set(launch.positions_word, positions.word)
    for slot, buffer in zip(launch.buffer_words, (values, coordinates), strict=True):
        frame.set(slot, buffer.word)
    frame.set(launch.limit_word, tape.constant(values.count))
    frame.set(launch.spare_word, tape.constant(values.count))
    frame.set(launch.shift_word, tape.constant(launch.layout.shift))
    frame.set(launch.room_word, tape.constant(launch.layout.room))
    tape.emit(Code.MOVE, result.count, frame.call())
    tape.guard(result.count, 0, values.count)
    size = entries.index_dtype.itemsize
    if not entries.row_levels:
        tape.emit(Code.FILL, positions.word, tape.constant(size), tape.constant(0))
    last = tape.compute(Code.ADD, positions.word, tape.constant(entries.rows * size))
    tape.emit(Code.COPY, last, tape.address(result.count), tape.constant(size))
    return result


def _record_values(
    ledger: Ledger, launch: ValuesLaunch, operand: Value, constants: Mapping[int, int], entries: int
) -> Value:
    tape = ledger.tape
    frame = TapeFrame(ledger, launch, [operand.words[0], *[tape.constant(0)] * 2], constants)
    frame.set(launch.stop_word, operand.count)
    if launch.query.form.op is not None:
        result = frame.dense_result(launch.result_word, is_filled=True)
    elif operand.kind.is_listed and operand.kind.rows <= ledger.most_entries:
        kind = frame.kind._replace(format=operand.kind.format, index_width=operand.kind.index_width)
        values = ledger.buffer(min(math.prod(kind.shape), ledger.most_entries), kind.dtype)
        unshared = shared_levels.LEAST_ENTRIES - 1
        most = values.count if len(kind.shape) < 2 else min(values.count, unshared)
        if entries > most:
            raise NotRecordableError  # Python would note that the result shares its levels
        tape.guard(operand.count, 0, most)
        words, buffers = [values.word, *operand.words[1:]], (values, *operand.buffers[1:])
        result = Value(kind, words, operand.count, buffers)
        frame.set(launch.result_word, values.word)
        if launch.query.kernel.base is not None:
            size = tape.compute(Code.MULTIPLY, operand.count, tape.constant(kind.dtype.itemsize))
            tape.emit(Code.COPY, values.word, operand.words[0], size)
    else:
        raise NotRecordableError
    frame.call()
    return result
