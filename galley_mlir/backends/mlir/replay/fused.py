"""Puts a launch with several results on a tape, on one thread or shared among several."""

from __future__ import annotations

import struct
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from galley_mlir.backends.mlir.replay.launches import TapeFrame, frame_for
from galley_mlir.backends.mlir.replay.ledger import Ledger
from galley_mlir.backends.mlir.replay.values import Value
from galley_mlir.ir.build import cast
from galley_mlir.ir.expr import Access, Map
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.precision import wider
from galley_mlir.runtime.launch import slices, workers
from galley_mlir.runtime.launch.fused_results import FusedLaunch, MemberResult
from galley_mlir.runtime.memory import Budget
from galley_mlir.runtime.tapes.assembler import Assembler, NotRecordableError
from galley_mlir.runtime.tapes.scalars import bits_of, record_formula
from galley_mlir.storage.storage import Storage
from galley_passes.tape_codes import Code


def record_fused(
    ledger: Ledger,
    launch: FusedLaunch,
    operands: Sequence[Value],
    constants: Mapping[int, int],
    dead: Collection[Value],
) -> dict[str, Value]:
    """The results that are kept, by name. The arguments are those of `record_launch`."""
    is_shared = launch.threads > 1 and not (launch.long or launch.takes_turns)
    if not (launch.is_direct or is_shared):
        raise NotRecordableError
    job = partial(_job, launch) if is_shared else None
    frame, results, rooms = frame_for(ledger, launch, operands, constants, job), {}, []
    for x in launch.results:
        frame.aim_at(x.query, x.given_sparse)
        if not x.is_kept:
            rooms.append((x, ledger.buffer(x.size * launch.threads, x.dtype).word))
            frame.set(x.word, rooms[-1][1])
        elif x.base < 0:
            results[x.name] = frame.dense_result(x.word, is_filled=x.reduces_outermost)
        else:
            is_dead = operands[x.base] in dead and operands.count(operands[x.base]) == 1
            results[x.name] = frame.updated(x.word, operands[x.base], is_dead=is_dead)
    if is_shared:
        _call_shared(frame, launch, _cuts(ledger, launch, operands), rooms, results)
    else:
        frame.call()
    return results


def _job(launch: FusedLaunch, head_words: int) -> tuple[bytes, bytes]:
    """A job with blank columns: by slice its range and each scalar, and by thread each room."""
    scalars = [x.word for x in launch.results if not x.shape]
    by_slice = {x: [0] * launch.slices for x in (launch.start_word, launch.stop_word, *scalars)}
    by_thread = {x.word: [0] * launch.threads for x in launch.results if not x.is_kept}
    counts = launch.threads, launch.slices, launch.slices
    return workers.job(
        launch.address, (head_words, len(launch.template)), counts, by_slice, by_thread
    )


def _call_shared(
    frame: TapeFrame,
    launch: FusedLaunch,
    cuts: list[int],
    rooms: list[tuple[MemberResult, int]],
    results: Mapping[str, Value],
) -> None:
    """Fill in the job's columns, call it, and aggregate each scalar's partial results."""
    tape, columns = frame.tape, [cuts[:-1], cuts[1:]]
    partials = {x: [tape.word() for _ in cuts[1:]] for x in launch.results if not x.shape}
    for result, cells in partials.items():
        for cell in cells:
            tape.emit(Code.MOVE, cell, tape.constant(bits_of(result.fill)))
        columns.append(list(map(tape.address, cells)))
    for result, room in rooms:
        offsets = (n * result.size * result.dtype.itemsize for n in range(launch.threads))
        columns.append([tape.compute(Code.ADD, room, tape.constant(x)) for x in offsets])
    place = frame.slots + len(launch.template)
    for column in columns:
        for number, word in enumerate(column, place + 1):
            tape.pass_on(word, number)
        place += 1 + len(column)
    frame.call()
    for result, cells in partials.items():
        tape.emit(Code.MOVE, results[result.name].words[0], _folded(tape, result, cells))


def _cuts(ledger: Ledger, launch: FusedLaunch, operands: Sequence[Value]) -> list[int]:
    """The words of the cuts that Python would make, since a scalar's bits depend on them."""
    forms = enumerate(launch.query.form.operands)
    leaders = [number for number, form in forms if form.loops[0] == 0 and not form.is_dense]
    if not leaders:
        return list(map(ledger.tape.constant, slices.even_cuts(launch.extents[0], launch.slices)))
    if len(leaders) > 1:
        raise NotRecordableError
    (number,) = leaders

    def derive(tensor: Storage, budget: Budget) -> tuple[bytes, object]:
        tensor = launch.converted(number, tensor, budget) if number in launch.converts else tensor
        cuts = launch.cuts(launch.slices, [tensor] * len(operands))
        return struct.pack(f"{len(cuts)}q", *cuts), None

    return ledger.derived(operands[number], (launch, "cuts"), launch.slices + 1, derive)


def _folded(tape: Assembler, result: MemberResult, cells: list[int]) -> int:
    """The word that gets what `fold_partials` gives of the cells."""
    op, dtype = result.query.form.op, result.dtype
    assert op is not None
    wide = wider(dtype) if op == ADD else dtype
    so_far, part = Access("total", (), wide), cast(Access("part", (), dtype), wide)
    total = record_formula(tape, part, {"part": cells[0]})
    for cell in cells[1:]:
        total = record_formula(tape, Map(op, (so_far, part), wide), {"total": total, "part": cell})
    return record_formula(tape, cast(so_far, dtype), {"total": total})
