"""Run a short dense innermost loop as a few vector operations.

LLVM's own vector loop spends longer choosing among its main part and its remainders than 32
iterations take. And in `C[i,k] = sum[j](A[i,j] * B[j,k])`, a tile of `C`'s row now stays in
registers while `j` runs, in place of being loaded and stored for each entry of `A`. Sums along the
short loop are reordered.

The hint `span` covers any short row with vectors that overlap. `tile` uses masks, and suits any
extent and any short loop. The plan asks for it only where the CPU has mask registers.

    before: for j in A[i]: for k: C[i,k] += A[i,j] * B[j,k]
    after:  for each tile of k: t = C[i,tile]; (for j in A[i]: t += A[i,j] * B[j,tile]); store t
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from mlir import ir

from galley_passes.support import builder as b
from galley_passes.support.editing import after, before, producer, replace
from galley_passes.support.kernel import Kernel, Variable
from galley_passes.support.lanes import Chunk, LoopBody, dense_loops
from galley_passes.support.notation import Real
from galley_passes.support.scopes import loops_of, scopes, scopes_around

Tile = Callable[[list[Chunk]], None]
"""Emits the work of one tile, given the vectors that cover it."""

_OVERLAP = 4
_WIDE = 8
"""The lanes of the last vector, and of those of a sum, where the row is longer than that."""
_OVERWRITTEN = "result.tiles"
"""The result's slot where each row that the loops reach is written whole."""


def tile_short_loops(kernel: Kernel) -> None:
    has_masks, lanes = bool(kernel.hints.tile), kernel.hints.tile or kernel.hints.span
    innermost = kernel.depth - 1
    if not lanes or innermost == 0 or any(x.loop == innermost for x in kernel.narrowings):
        return
    is_alone = len(list(scopes(kernel, innermost))) == 1
    for loop in dense_loops(kernel):
        start, extent, *_ = loop.operands
        # The loop for what is left after a merge starts elsewhere.
        if not producer(start, "arith.constant") or extent.owner.parent != kernel.function:
            continue
        body = LoopBody(loop)
        if body.step or not body.can_widen:
            continue
        tiles = partial(_masked_tiles if has_masks else _spans, extent, lanes)
        if body.stored and is_alone and _keep_in_registers(kernel, loop, body, tiles):
            continue
        if has_masks:
            (_store_in_lanes if body.stored else _sum_in_lanes)(loop, body, lanes)
        elif body.stored and innermost - 1 in kernel.result.loops:
            _store_in_spans(loop, body, lanes)
        elif body.term:
            _sum_in_spans(loop, body, lanes)


def _masked_tiles(extent: b.Value, lanes: int, visit: Tile) -> None:
    def tile(first: b.Value) -> None:
        visit([Chunk.masked(first, lanes, b.minimum(b.subtract(extent, first), lanes))])

    b.loop(b.index(0), extent, tile, step=lanes)


def _spans(extent: b.Value, lanes: int, visit: Tile) -> None:
    """Cut the extent into even tiles, and cover each with vectors that need no mask.

    The plan sees to it that no tile lacks over `_OVERLAP` lanes. The last vector ends where the
    tile does, and a lane that it repeats gets the same value twice.
    """
    with after(extent.owner):
        count = b.op("arith.divui", b.add(extent, lanes - 1), b.index(lanes))
        least = b.op("arith.divui", extent, count)
        longer = b.subtract(extent, b.multiply(least, count))

    def start(number: b.Value) -> b.Value:
        return b.add(b.multiply(number, least), b.minimum(number, longer))

    def tile(number: b.Value) -> None:
        visit(_covering(start(number), start(b.add(number, 1)), lanes))

    b.loop(b.index(0), count, tile)


def _covering(first: b.Value, stop: b.Value, lanes: int) -> list[Chunk]:
    last = _WIDE if lanes > _WIDE and not lanes % _WIDE else _OVERLAP
    chunks, rest = [Chunk(b.subtract(stop, last), last)], lanes - last
    while rest:
        width = 1 << rest.bit_length() - 1  # LLVM takes any other vector apart
        chunks.append(Chunk(first, width))
        first, rest = b.add(first, width), rest - width
    return chunks


def _each_chunk(
    extent: b.Value, lanes: int, visit: Callable[..., list[b.Value]], carried: list[b.Value]
) -> list[b.Value]:
    """Visit the extent in vectors. The odd part is first, so that no loop changes its mask."""
    odd = b.add(b.bit_and(b.subtract(extent, 1), lanes - 1), 1)
    carried = visit(Chunk.masked(b.index(0), lanes, odd), *carried)
    return b.loop(odd, extent, lambda at, *x: visit(Chunk(at, lanes), *x), carried, lanes)


def _sum_in_lanes(loop: b.Operation, body: LoopBody, lanes: int) -> None:
    start = loop.operands[3]
    is_float = isinstance(start.type, ir.FloatType)
    flags = {"fastmath": b.fastmath("reassoc,nsz,contract")} if is_float else {}

    def add(chunk: Chunk, *totals: b.Value) -> list[b.Value]:
        terms = chunk.spread(body.widen(chunk, {}).get(body.term, body.term))
        if chunk.mask is not None:
            return [b.select(chunk.mask, terms, 0)]
        return [b.op("arith.addf" if is_float else "arith.addi", totals[0], terms, **flags)]

    with before(loop):
        totals = _each_chunk(loop.operands[1], lanes, add, [])[0]
        kind = ir.Attribute.parse("#vector.kind<add>")
        total = b.op("vector.reduction", totals, start, result=start.type, kind=kind, **flags)
    replace(loop, total)


def _store_in_lanes(loop: b.Operation, body: LoopBody, lanes: int) -> None:
    def store(chunk: Chunk) -> list[b.Value]:
        twins = body.widen(chunk, {})
        value, buffer, *place = (twins.get(x, x) for x in body.stored)
        chunk.store(chunk.spread(value), buffer, place)
        return []

    with before(loop):
        _each_chunk(loop.operands[1], lanes, store, [])
    loop.erase()


def _store_in_spans(loop: b.Operation, body: LoopBody, lanes: int) -> None:
    """The row is one tile. All of it is read before any is written, since its vectors overlap."""
    with before(loop):
        chunks = _covering(loop.operands[0], loop.operands[1], lanes)
        for chunk, twins in [(chunk, body.widen(chunk, {})) for chunk in chunks]:
            value, buffer, *place = (twins.get(x, x) for x in body.stored)
            chunk.store(chunk.spread(value), buffer, place)
    loop.erase()


def _sum_in_spans(loop: b.Operation, body: LoopBody, lanes: int) -> None:
    """The row is one tile, whose last vector leaves out the lanes that it repeats."""
    start, extent, _, initial = loop.operands
    width = _WIDE if lanes > _WIDE and initial.type.width <= 32 else _OVERLAP
    covered = -(-lanes // width) * width
    is_float, word = b.is_floating(initial.type), b.integer(32)
    flags = {"fastmath": b.fastmath("reassoc,nsz,contract")} if is_float else {}
    add = partial(b.op, "arith.addf" if is_float else "arith.addi", **flags)

    def terms(first: b.Value) -> b.Value:
        chunk = Chunk(first, width)
        term = chunk.spread(body.widen(chunk, {}).get(body.term, body.term))
        if product := producer(term, "arith.mulf"):
            product.attributes["fastmath"] = b.fastmath("contract")
        return term

    with before(loop):
        repeated = b.splat(b.convert(b.subtract(b.index(covered), extent), word), width)
        numbers = b.splat(b.constant(0, word), width)
        for lane in range(1, width):
            numbers = b.op("llvm.insertelement", numbers, *[b.constant(lane, word)] * 2)
        last = terms(b.subtract(extent, width))
        totals = [b.select(b.compare("sge", numbers, repeated), last, 0)]
        for first in range(0, covered - width, width):
            term = terms(b.add(start, first))
            totals = [*totals, term] if len(totals) < 2 else [totals[1], add(totals[0], term)]
        kind = ir.Attribute.parse("#vector.kind<add>")
        both = add(*totals)
        total = b.op("vector.reduction", both, initial, result=initial.type, kind=kind, **flags)
    replace(loop, total)


def _keep_in_registers(
    kernel: Kernel, loop: b.Operation, body: LoopBody, tiles: Callable[[Tile], None]
) -> bool:
    """Put a loop over tiles around the reductions that enclose the short loop, if there are any."""
    value, result, *row, _ = body.stored
    reduced = range(max(kernel.result.loops[:-1], default=-1) + 1, kernel.depth - 1)
    reads = [op for op in body.operations if op.name == "memref.load" and op.operands[0] == result]
    if not reduced or len(reads) != 1:
        return False
    reduction = scopes_around(loop)[reduced[0]].loop_operation
    if reduction.name != "scf.for" or len(reduction.results):
        return False

    # A tile that is met once starts from the identity, and its row needs no fill beforehand.
    written = kernel.result
    is_met_once = reduced[0] > 0 and written.ordered >= len(written.loops) - 1
    if is_met_once:
        result.owner.attributes["slot"] = b.attribute(_OVERWRITTEN)
    outermost = list(loops_of(kernel, 0))
    has_panels = kernel.hints.panels and written.listed == 0 and len(outermost) == 1
    repeated = outermost[0] if has_panels and not len(outermost[0].results) else reduction

    def tile(chunks: list[Chunk]) -> None:
        repeated.move_after(b.index(0).owner)
        totals = [kernel.cell(ir.VectorType.get([x.lanes], value.type)) for x in chunks]
        for chunk, registers in zip(chunks, totals, strict=True):
            place = [*row, chunk.first]
            with before(reduction):
                initial = kernel.fill(value.type) if is_met_once else chunk.load(result, place)
                b.store(chunk.spread(initial), registers)
            with before(loop):
                b.store(body.widen(chunk, {reads[0].result: b.load(registers)})[value], registers)
            with after(reduction):
                chunk.store(b.load(registers), result, place)
        if kernel.hints.flush:
            _flush_totals(kernel, reduction, loop, totals)

    with before(repeated):
        tiles(tile)
    loop.erase()
    return True


def _flush_totals(
    kernel: Kernel, reduction: b.Operation, step: b.Operation, totals: list[b.Value]
) -> None:
    """Keep long float32 sums from drifting. Each cell takes a term before `step`, in `reduction`.

    After each period of terms, a total moves into a second one, and keeps only what that addition
    rounded away. So no register takes many roundings, and a short row pays only for a count.
    """
    pairs = [(total, kernel.cell(total.type.element_type)) for total in totals]
    left, period = Variable(kernel, 0), kernel.size("flush.period")

    def flush() -> None:
        left.set(period)
        for total, second in pairs:
            recent, earlier = Real(b.load(total)), Real(b.load(second))
            both = earlier + recent
            lost = recent - (both - earlier)
            b.store(both.is_finite().choose(lost, 0).value, total)
            b.store(both.value, second)

    with before(reduction):
        left.set(period)
        for total, second in pairs:
            b.store(b.load(total), second)
            b.store(b.constant(0, total.type.element_type), total)
    with before(step):
        left.set(b.subtract(left.get(), 1))
        b.branch(b.compare("eq", left.get(), 0), flush)
    with after(reduction):
        for total, second in pairs:
            b.store(b.op("arith.addf", b.load(second), b.load(total)), total)
