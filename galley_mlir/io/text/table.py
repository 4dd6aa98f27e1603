"""Reading the body of a text file into columns, block by block on all cores.

A tidy block goes through Arrow's CSV parser, which refuses anything doubtful. A block that it
refuses goes to the forgiving reader in `cells`. In a large file, `plain_numbers` has the first
try, since Arrow takes twice as long as SciPy's Matrix Market parser. That one is not used because
it stops silently at the first strange character of a number, reading `1.5D+02` as 1.5.
"""

from __future__ import annotations

import collections
import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from galley_mlir.errors import FileFormatError
from galley_mlir.io.text.blocks import BLOCK_BYTES, Text, count_lines
from galley_mlir.io.text.cells import (
    Column,
    CommentError,
    Holds,
    RowError,
    as_numpy,
    read_untidy,
    significant_lines,
    spellings_of,
)
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.io.text.padding import may_have_padded_ids
from galley_mlir.io.text.plain_numbers import read_plain
from galley_mlir.storage.levels import INT32_MAX
from galley_mlir.storage.ordering import worker_count
from galley_mlir.threadsafe import kept_property

_WORKING_COPIES = 3
"""Sorting the columns holds about this many times their size."""

_MOST_EXPECTED_ROWS = 1 << 26

WORTH_COMPILING = 1 << 24
"""The bytes of a file from which the compiled reader is used."""

_WIDE_TYPES = {
    Holds.INDEX: pa.int64(),
    Holds.NAME: pa.string(),
    Holds.INTEGER: pa.int64(),
    Holds.UNSIGNED: pa.uint64(),
    Holds.REAL: pa.float64(),
    Holds.NUMBER: pa.int64(),
    Holds.SPELLING: pa.string(),
}
_TEXTS = {Holds.NAME, Holds.SPELLING}
_NARROW_TYPES = _WIDE_TYPES | {Holds.INDEX: pa.int32()}


@dataclass
class Table:
    """The lines of `text` from `first_line` on, which have `width` fields each."""

    text: Text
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
        """One NumPy array a column; an Arrow chunked array for names."""
        parts: list[_Names | _Numbers] = [
            _Names() if column.holds is Holds.NAME else _Numbers(column) for column in self.columns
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
                self.text.source.require(_WORKING_COPIES * held)
                for part, array in zip(parts, arrays, strict=True):
                    if len(array):
                        part.append(array, self._expected_rows())
        return [part.joined() for part in parts]

    @kept_property
    def _file_bytes(self) -> int:
        return self.text.source.path.stat().st_size

    def _expected_rows(self) -> int:
        """A guess from the size of a block and of the file, which saves growing the columns."""
        blocks = self._file_bytes // BLOCK_BYTES + 1
        return int(1.1 * self._rows_by_block[-1] * blocks)

    def fault(self, cause: str, row: int) -> FileFormatError:
        """The error for a row that was read, with its line."""
        line = self.first_line
        for rows, block in zip(
            self._rows_by_block, self.text.blocks(self.first_line), strict=False
        ):
            if row < rows:
                places = significant_lines(block, self.dialect)[1]
                return self.text.source.fault(cause, line + int(places[row]))
            row -= rows
            line += count_lines(block)
        return self.text.source.fault(cause, max(1, self.first_line - 1))

    def _in_flight(self, pool: Executor, most: int) -> Iterator[Future[list[Any]]]:
        """The blocks' results in order, with only a few blocks in memory."""
        tasks = (
            pool.submit(self._read_block, block) for block in self.text.blocks(self.first_line)
        )
        queue = collections.deque(itertools.islice(tasks, most))
        while queue:
            yield queue.popleft()
            queue.extend(itertools.islice(tasks, 1))

    def _read_block(self, block: bytes) -> list[Any]:
        if any(column.holds is Holds.NAME for column in self.columns) and not block.isascii():
            block = normalised(block.decode()).encode()
        arrays: list[Any] | None = None
        if self._file_bytes >= WORTH_COMPILING and not self.dialect.has_attributes:
            arrays = read_plain(block, self.dialect, self.width, self.columns)
        if arrays is None:
            self._seek_padded_ids(block)  # a block of plain numbers has none
            arrays = self._read_general(block)
        return [
            _narrowed(array) if column.holds is Holds.INDEX else array
            for array, column in zip(arrays, self.columns, strict=True)
        ]

    def _seek_padded_ids(self, block: bytes) -> None:
        ids = [column.position for column in self.columns if column.holds is Holds.INDEX]
        is_sought = ids and self.seeks_padded_ids and not self.has_padded_ids
        if is_sought and may_have_padded_ids(block, self.dialect, max(ids)):
            self.has_padded_ids = True

    def _read_general(self, block: bytes) -> list[Any]:
        """By Arrow where that is safe, and else by the forgiving reader."""
        arrays = None
        if not self.dialect.has_attributes:
            arrays = self._read_tidy(block)
            if arrays is None and self.dialect.delimiter is None and b'"' not in block:
                arrays = self._read_tidy(_unpadded(block, self.dialect.usual_gap))
        return arrays or read_untidy(block, self.dialect, self.width, self.columns, self.comments)

    def _read_tidy(self, block: bytes) -> list[Any] | None:
        """The columns, if Arrow reads the block exactly as the forgiving reader would."""
        holds = {column.holds for column in self.columns}
        takes_any_text = bool(holds & _TEXTS) or len(self.columns) < self.width
        if takes_any_text and self.dialect.comments.occur_in(block):
            return None
        if takes_any_text and self.dialect.header and self.dialect.header.encode() in block:
            return None
        if (b"x" in block and b"0x" in block) or (b"X" in block and b"0X" in block):
            return None
        if self.dialect.delimiter is None and takes_any_text and _has_uneven_gaps(block):
            return None
        has_quotes = b'"' in block
        table = self._parse(block, has_quotes, _NARROW_TYPES)
        if table is None:
            table = self._parse(block, has_quotes, _WIDE_TYPES)
        if table is None:
            return None
        arrays = []
        for chunked, column in zip(table.columns, self.columns, strict=True):
            array = chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()
            if column.holds not in _TEXTS:
                arrays.append(as_numpy(array))
                continue
            names = pc.utf8_trim_whitespace(array)
            if not as_numpy(pc.binary_length(names)).all():
                return None
            if has_quotes and as_numpy(pc.match_substring_regex(array, r'["\r\n]')).any():
                return None
            arrays.append(names if column.holds is Holds.NAME else spellings_of(names))
        return arrays

    def _parse(self, block: bytes, has_quotes: bool, types: dict[Holds, Any]) -> Any:
        wanted = {str(column.position): types[column.holds] for column in self.columns}
        try:
            return csv.read_csv(
                pa.BufferReader(block),
                csv.ReadOptions(
                    column_names=[str(position) for position in range(self.width)],
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                csv.ParseOptions(delimiter=self.dialect.usual_gap, quote_char=has_quotes and '"'),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=wanted,
                    null_values=[],
                    include_columns=list(wanted),
                    decimal_point=self.dialect.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None


def normalised(text: str) -> str:
    """Text in which names that look alike are alike."""
    return unicodedata.normalize("NFC", text.replace("\u00a0", " "))


def _has_uneven_gaps(block: bytes) -> bool:
    return b"  " in block or (b"\t" in block and b" " in block)


def _unpadded(block: bytes, gap: str) -> bytes:
    """Aligned columns with one `gap` between fields, and none at either end of a line."""
    text = np.frombuffer(block.replace(b"\t" if gap == " " else b" ", gap.encode()), np.uint8)
    is_gap = text == ord(gap)
    is_spare = is_gap.copy()
    is_spare[:-1] &= is_gap[1:] | _is_line_end(text[1:])
    text = text[~is_spare]
    is_spare = text == ord(gap)
    is_spare[1:] &= _is_line_end(text[:-1])
    return (text[~is_spare] if is_spare.any() else text).tobytes()


def _is_line_end(text: Any) -> Any:
    return (text == ord("\n")) | (text == ord("\r"))


def _narrowed(indices: Any) -> Any:
    fits = indices.dtype != np.int32 and indices.view(np.uint64).max(initial=0) <= INT32_MAX
    return indices.astype(np.int32) if fits else indices


class _Names:
    def __init__(self) -> None:
        self._chunks: list[Any] = []

    def append(self, chunk: Any, expected: int) -> None:
        self._chunks.append(chunk)

    def joined(self) -> Any:
        return pa.chunked_array(self._chunks, pa.string())


class _Numbers:
    """One array that blocks are copied into as they come, so that their memory is used again.

    The system gives no memory to the spare room at its end, which is never written.
    """

    def __init__(self, column: Column) -> None:
        dtype = "int32" if column.holds is Holds.SPELLING else str(_WIDE_TYPES[column.holds])
        self._array = np.empty(0, dtype)
        self._count = 0

    def append(self, block: Any, expected: int) -> None:
        start, end = self._count, self._count + len(block)
        dtype = np.promote_types(self._array.dtype, block.dtype) if start else block.dtype
        if end > len(self._array) or dtype != self._array.dtype:
            grown = np.empty(max(2 * end, min(expected, _MOST_EXPECTED_ROWS)), dtype)
            grown[:start] = self._array[:start]
            self._array = grown
        self._array[start:end] = block
        self._count = end

    def joined(self) -> Any:
        self._array.resize(self._count, refcheck=False)
        return self._array
