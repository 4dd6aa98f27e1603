"""The reader of a tidy block, by Arrow's CSV parser. It gives up on anything doubtful."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from galley_mlir.io.text.arrow import as_numpy, contains
from galley_mlir.io.text.columns import Column, Holds, spellings_of
from galley_mlir.io.text.dialect import Dialect

_TEXTS = (Holds.NAME, Holds.SPELLING)
_WIDE_TYPES = {
    **dict.fromkeys(_TEXTS, pa.string()),
    **dict.fromkeys((Holds.INDEX, Holds.INTEGER, Holds.NUMBER), pa.int64()),
    Holds.UNSIGNED: pa.uint64(),
    Holds.REAL: pa.float64(),
}
_NARROW_TYPES = _WIDE_TYPES | {Holds.INDEX: pa.int32()}


def read_tidy(
    block: bytes, dialect: Dialect, width: int, columns: Sequence[Column]
) -> list[Any] | None:
    """The columns, or None unless Arrow reads the block exactly as `read_untidy` would."""
    arrays = _read(block, dialect, width, columns)
    if arrays is None and dialect.delimiter is None and b'"' not in block:
        return _read(_unpadded(block, dialect.usual_gap), dialect, width, columns)
    return arrays


def _read(block: bytes, dialect: Dialect, width: int, columns: Sequence[Column]) -> Any:
    takes_any_text = len(columns) < width or any(column.holds in _TEXTS for column in columns)
    if takes_any_text and _may_mislead(block, dialect):
        return None
    if (b"x" in block and b"0x" in block) or (b"X" in block and b"0X" in block):
        return None  # Arrow would read hexadecimal
    for types in _NARROW_TYPES, _WIDE_TYPES:
        wanted = {str(column.position): types[column.holds] for column in columns}
        if (table := _parse(block, dialect, width, wanted)) is not None:
            break
    else:
        return None
    arrays = []
    for chunked, column in zip(table.columns, columns, strict=True):
        array = chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()
        if column.holds not in _TEXTS:
            arrays.append(as_numpy(array))
            continue
        names = pc.utf8_trim_whitespace(array)
        has_empty_name = not as_numpy(pc.binary_length(names)).all()
        if has_empty_name or (b'"' in block and contains(array, r'["\r\n]').any()):
            return None
        arrays.append(names if column.holds is Holds.NAME else spellings_of(names))
    return arrays


def _may_mislead(block: bytes, dialect: Dialect) -> bool:
    """Whether Arrow could take a comment or the header for a row, or uneven gaps for cells."""
    header = dialect.repeated_header
    if dialect.comments.occur_in(block) or (header and header.encode() in block):
        return True
    return dialect.delimiter is None and (b"  " in block or (b"\t" in block and b" " in block))


def _parse(block: bytes, dialect: Dialect, width: int, types: dict[str, Any]) -> Any:
    labels = [str(position) for position in range(width)]
    try:
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=labels, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=dialect.usual_gap, quote_char=b'"' in block and '"'),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=[],
                include_columns=list(types),
                decimal_point=dialect.decimal or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None


def _unpadded(block: bytes, gap: str) -> bytes:
    """The block with one `gap` between aligned fields, and none at either end of a line."""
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
