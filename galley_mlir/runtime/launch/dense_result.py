"""Runs a kernel whose result is dense, and combines the partial results of its slices."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Index
from galley_mlir.ir.formats import DENSE, dense_format
from galley_mlir.ir.kernel import LOCATE, KernelForm, OperandForm, Read, ResultForm
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import PhysicalQuery, StoredOperand
from galley_mlir.ir.precision import fold_partials
from galley_mlir.runtime.launch import costs, slices
from galley_mlir.runtime.launch.base import TILES, Launch
from galley_mlir.runtime.launch.frames import address, address_word, operand_words
from galley_mlir.runtime.memory import UNCHECKED_BYTES, Budget
from galley_mlir.storage import aligned
from galley_mlir.storage.levels import Level
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array, DType
from galley_mlir.threadsafe import kept_property


class DenseLaunch(Launch):
    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        super().__init__(query, threads, given_sparse)
        form = query.form
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.fill.itemsize
        self.levels = tuple(Level(self.shape[dimension]) for dimension in self.format.order)
        self.result_word = self.word(TILES if TILES in self.slots else "result.values")
        self.reduces_outermost = 0 not in form.result.loops
        if self.reduces_outermost and self.size * self.threads * costs.PARTIAL_ENTRY > query.cost:
            self.threads = 1
        self.slices = slices.slice_count(query, self.threads) if form.tuned else 1
        self.is_direct = self.slices == 1 and not self.long
        self.is_small = self.nbytes + self.layout.nbytes <= UNCHECKED_BYTES
        self.dtype = self.fill.dtype
        is_overwritten = form.writes_everything(len(self.shape) - (TILES in self.slots))
        self.allocate = np.empty if is_overwritten else filled(self.fill)
        self.new: Callable[[int, DType], Array] = self.allocate
        if len(self.shape) > 1 and self.nbytes >= aligned.LEAST_BYTES:
            self.new = partial(aligned.allocated, allocate=self.allocate)
        self.is_plain = self.is_direct and self.is_small and not (self.tables or self.layout.needs)
        words = self.pack(*self.template)
        self.before_result = words[: 8 * self.result_word]
        self.after_result = words[8 * self.result_word + 8 :]

    def run(self, tensors: list[Storage], budget: Budget) -> Storage:
        if self.is_plain and not budget.tallies:
            # What follows below comes to this for a short kernel, whose call must cost little.
            if self.converts:
                tensors = self.laid_out(tensors, budget)
            values = self.new(self.size, self.dtype)
            frame = b""
            for tensor in tensors:
                frame += tensor.words or operand_words(tensor)
            frame += self.constants + self.before_result + address_word(values)
            self.function(frame + self.after_result)
            return Storage(
                self.shape, self.format, self.levels, values, self.fill, self.given_sparse
            )
        head, words, operands = self.bind(tensors, budget)
        if budget.tallies or not self.is_small:
            budget.require(self.nbytes + self.layout.nbytes * self.threads, self.what)
        if self.is_direct:
            values = self.new(self.size, self.dtype)
            words[self.result_word] = address(values)
            self.call(head, words, self.layout)
        else:
            values = self._run_slices(head, words, operands, budget)
        return Storage(self.shape, self.format, self.levels, values, self.fill, self.given_sparse)

    def _run_slices(
        self, head: bytes, words: list[int], operands: list[Storage], budget: Budget
    ) -> Array:
        """The result's values. If the cut loop is reduced, there are partial results to combine:
        one a slice for a scalar, and else one a thread."""
        is_scalar = not self.shape
        parts = 1 if not self.reduces_outermost else self.slices if is_scalar else self.threads
        if parts > 1 and not is_scalar:
            needed = self.nbytes * (parts + 1)
            if needed > budget.room(needed):
                return self._on_one_thread._run_slices(head, words, operands, budget)
            budget.require(needed, self.what)
        values = self.new(self.size * parts, self.dtype)
        first = words[self.result_word] = address(values)
        frame, cuts = (head, words, (operands, values)), self.cuts(self.slices, operands)
        if parts == 1:
            self.run_slices(frame, cuts, self.layout)
        else:
            places = [first + number % parts * self.nbytes for number in range(self.slices)]
            self.run_slices(frame, cuts, self.layout, {self.result_word: places}, tasks=parts)
        return combine_partials(self.query, values, parts)

    @kept_property
    def _on_one_thread(self) -> DenseLaunch:
        """The same launch without threads, for when their partial results do not fit."""
        return DenseLaunch(self.query, 1, self.given_sparse)


def filled(fill: Scalar) -> Callable[[int, DType], Array]:
    """A function that allocates so many entries, which all hold the fill."""
    return (lambda count, _: np.full(count, fill)) if any(fill.tobytes()) else np.zeros


def combine_partials(query: PhysicalQuery, values: Array, parts: int) -> Array:
    """Aggregate the query's partial results, which lie one after another."""
    if parts == 1:
        return values
    assert query.form.op is not None
    if not query.indices:
        return np.array([fold_partials(query.form.op, list(values), values.dtype)])
    shape, fill = (parts, len(values) // parts), query.fill
    stacked = Storage(shape, dense_format(2), tuple(map(Level, shape)), values, fill, False)
    key = (query.name, query.form.op, shape, fill.dtype, fill.tobytes())
    launch = _COMBINERS.get(key) or _COMBINERS.keep(key, _combiner(query, *shape))
    return launch.run([stacked], Budget(None)).values


def _combiner(query: PhysicalQuery, parts: int, size: int) -> DenseLaunch:
    """The kernel `result[entry] = op[part](partials[part, entry])`."""
    dtype = query.fill.dtype
    partials = OperandForm(dtype, (0, 1), (DENSE, DENSE), (LOCATE, LOCATE))
    result = ResultForm(dtype, (1,), (DENSE,), fill=0)
    form = KernelForm(2, (partials,), (dtype,), Read(0, dtype, None), query.form.op, result)
    loops = (Index("part", parts), Index("entry", size))
    source = StoredOperand("partials", dense_format(2), False)
    combining = PhysicalQuery(query.name, loops[1:], loops, form, (source,), (query.fill,))
    return DenseLaunch(combining, 1, False)


_COMBINERS: BoundedCache[object, DenseLaunch] = BoundedCache(1024)
