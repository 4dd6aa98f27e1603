"""Runs a kernel whose result starts as one of its operands, the base."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np

from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.launch.dense_result import DenseLaunch
from galley_mlir.runtime.launch.frames import address
from galley_mlir.runtime.memory import Budget
from galley_mlir.storage import aligned
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array


class UpdateLaunch(DenseLaunch):
    """The kernel reaches the base through the result's word alone, and never by the operand's."""

    def __init__(self, query: PhysicalQuery, threads: int, given_sparse: bool) -> None:
        super().__init__(query, threads, given_sparse)
        assert query.form.base is not None
        self.base: int = query.form.base
        self.is_plain = False

    def run(self, tensors: list[Storage], budget: Budget, is_dead: bool = False) -> Storage:
        """The result, in a copy of the base's buffer or in that buffer itself.

        `is_dead` says that the caller holds the base by one name beside `tensors`, and will drop
        it unread. The buffer is then taken over, unless anything else refers to it.
        """
        takes_over = is_dead and self.base not in self.converts and is_unshared(tensors, self.base)
        head, words, operands = self.bind(tensors, budget)
        if budget.tallies or not self.is_small:
            copied = 0 if takes_over else self.nbytes
            budget.require(copied + self.layout.nbytes * self.threads, self.what)
        values = operands[self.base].values
        values = values if takes_over else aligned.flat_copy(values)
        words[self.result_word] = address(values)
        if self.is_direct:
            self.call(head, words, self.layout)
        else:
            frame = (head, words, (operands, values))
            self.run_slices(frame, self.cuts(self.slices, operands), self.layout)
        return Storage(self.shape, self.format, self.levels, values, self.fill, self.given_sparse)


def is_unshared(tensors: Sequence[Storage], number: int) -> bool:
    """Whether only this place in the list and one name hold the tensor, and only it its buffer.

    A view refers to the array that owns its memory, so it counts as a holder.
    """
    if _holders(tensors, number) != _FEWEST_HOLDERS:
        return False
    tensor = tensors[number]
    if type(tensor) is not Storage or tensor.persistent or not tensor.values.flags.writeable:
        return False
    return tensor.values.flags.owndata or _is_only_view(tensor.values)


def _is_only_view(view: Array) -> bool:
    """Whether the view's memory belongs to an array that nothing else refers to."""
    is_owned = type(view.base) is np.ndarray and view.base.flags.owndata
    return is_owned and _owner_holders(view) == _FEWEST_OWNER_HOLDERS


def _owner_holders(view: Array) -> int:
    return sys.getrefcount(view.base)


def _holders(tensors: Sequence[Storage], number: int) -> tuple[int, int]:
    return sys.getrefcount(tensors[number]), sys.getrefcount(tensors[number].values)


def _fewest_holders() -> tuple[int, int]:
    """What `_holders` gives for an unshared tensor, which depends on Python's version."""
    named = {"base": Storage((), dense_format(0), (), np.zeros(1), np.float64(0), False)}
    return _holders([named["base"]], 0)


_FEWEST_HOLDERS = _fewest_holders()
_FEWEST_OWNER_HOLDERS = _owner_holders(np.zeros(2)[1:])
