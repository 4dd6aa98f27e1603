"""Reading the body of a text file into columns, block by block on all cores.

Each block goes to the first of three readers that takes it: `plain_reader` (compiled; for large
files only), `tidy_reader` (Arrow) or `untidy_reader`, which takes the rest or finds the fault.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from galley_mlir.errors import FileFormatError
from galley_mlir.io.text.blocks import BLOCK_BYTES, TextFile, count_lines, normalised
from galley_mlir.io.text.columns import Column, Holds, RowError
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.io.text.padded_ids import may_have_padded_ids
from galley_mlir.io.text.plain_reader import read_plain
from galley_mlir.io.text.tidy_reader import read_tidy
from galley_mlir.io.text.untidy_reader import CommentError, read_untidy, significant_lines
from galley_mlir.storage.levels import INT32_MAX
from galley_mlir.storage.sorts.ordering import worker_count
from galley_mlir.threadsafe import kept_property

_WORKING_COPIES = 3
"""Sorting the columns holds about this many times their size."""

_MOST_EXPECTED_ROWS = 1 << 26

WORTH_COMPILING = 1 << 24
"""The bytes of a file from which the compiled reader is used."""


@dataclass
class Table:
    """The lines of `file` from `first_line` on, which have `width` fields each."""

    file: TextFile
    first_line: int
    dialect: Dialect
    width: int
    columns: Sequence[Column]
    advice: str = ""
    """What to add to the message if the first row is at fault."""

    seeks_padded_ids: bool = False
    has_padded_ids: bool = field(default=False, init=False)
    """Whether `read` sought, and may have met, an id such as `007`."""

    comments: set[str] = field(default_factory=set, init=False)
    """The comment lines that `read` skipped."""

    _rows_by_block: list[int] = field(default_factory=list, init=False)

    def read(self) -> list[Any]:
        """Read the columns: a NumPy array for each, or an Arrow chunked array for names."""
        parts: list[Any] = [
            [] if column.holds is Holds.NAME else _GrowingArray(column.holds, self._expected_rows)
            for column in self.columns
        ]
        held = 0
        workers = worker_count()
        with ThreadPoolExecutor(workers) as pool:
            for pending in self._in_flight(pool, 2 * workers):
                try:
                    arrays = pending.result()
                except RowError as error:
                    self._rows_by_block.append(error.row + 1)
                    row = sum(self._rows_by_block) - 1
                    advice = self.advice if not row and not isinstance(error, CommentError) else ""
                    raise self.fault(error.cause + advice, row) from None
                self._rows_by_block.append(len(arrays[0]))
                held += sum(array.nbytes for array in arrays)
                self.file.require(_WORKING_COPIES * held)
                for part, array in zip(parts, arrays, strict=True):
                    if len(array):
                        part.append(array)
        return [pa.chunked_array(x, pa.string()) if type(x) is list else x.joined() for x in parts]

    @kept_property
    def _file_bytes(self) -> int:
        return self.file.path.stat().st_size

    def _expected_rows(self) -> int:
        """Guess the rows from the last block and the file's size, so that columns seldom grow."""
        blocks = self._file_bytes // BLOCK_BYTES + 1
        return min(int(1.1 * self._rows_by_block[-1] * blocks), _MOST_EXPECTED_ROWS)

    def fault(self, cause: str, row: int) -> FileFormatError:
        """The error for a row that was read, counted from 0. Rereads the file to find its line."""
        line = self.first_line
        for rows, block in zip(self._rows_by_block, self.file.blocks(line), strict=False):
            if row < rows:
                places = significant_lines(block, self.dialect, set())[1]
                return self.file.fault(cause, line + int(places[row]))
            row -= rows
            line += count_lines(block)
        return self.file.fault(cause, max(1, self.first_line - 1))

    def _in_flight(self, pool: Executor, most: int) -> Iterator[Future[list[Any]]]:
        """The blocks' results in order, with only a few blocks in memory."""
        tasks = (pool.submit(self._read_block, x) for x in self.file.blocks(self.first_line))
        queue = collections.deque(itertools.islice(tasks, most))
        while queue:
            yield queue.popleft()
            queue.extend(itertools.islice(tasks, 1))

    def _read_block(self, block: bytes) -> list[Any]:
        if any(column.holds is Holds.NAME for column in self.columns) and not block.isascii():
            block = normalised(block.decode()).encode()
        arrays: list[Any] | None = None
        request = block, self.dialect, self.width, self.columns
        if self._file_bytes >= WORTH_COMPILING and not self.dialect.has_attributes:
            arrays = read_plain(*request)
        if arrays is None:
            self._seek_padded_ids(block)  # a block of plain numbers has none
            arrays = None if self.dialect.has_attributes else read_tidy(*request)
        if arrays is None:
            arrays = read_untidy(*request, self.comments)
        return [
            _narrowed(array) if column.holds is Holds.INDEX else array
            for array, column in zip(arrays, self.columns, strict=True)
        ]

    def _seek_padded_ids(self, block: bytes) -> None:
        ids = [column.position for column in self.columns if column.holds is Holds.INDEX]
        is_sought = ids and self.seeks_padded_ids and not self.has_padded_ids
        if is_sought and may_have_padded_ids(block, self.dialect, max(ids)):
            self.has_padded_ids = True


def _narrowed(indices: Any) -> Any:
    """The indices as int32, if they fit."""
    fits = indices.dtype != np.int32 and indices.view(np.uint64).max(initial=0) <= INT32_MAX
    return indices.astype(np.int32) if fits else indices


class _GrowingArray:
    """One array that blocks are copied into as they come, so that their memory is used again.

    The system gives no memory to the spare room at its end, which is never written.
    """

    def __init__(self, holds: Holds, expected_rows: Callable[[], int]) -> None:
        self._array = np.empty(0, {Holds.REAL: "f8", Holds.UNSIGNED: "u8"}.get(holds, "i8"))
        self._count = 0
        self._expected_rows = expected_rows

    def append(self, block: Any) -> None:
        start, end = self._count, self._count + len(block)
        dtype = np.promote_types(self._array.dtype, block.dtype) if start else block.dtype
        if end > len(self._array) or dtype != self._array.dtype:
            grown = np.empty(max(2 * end, self._expected_rows()), dtype)
            grown[:start] = self._array[:start]
            self._array = grown
        self._array[start:end] = block
        self._count = end

    def joined(self) -> Any:
        self._array.resize(self._count, refcheck=False)
        return self._array
