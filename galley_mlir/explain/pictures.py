"""Sparsity pictures of matrices."""

from __future__ import annotations

import math
import struct
import zlib

import numpy as np

from galley_mlir.explain.report import Picture
from galley_mlir.storage.assemble import entries
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage

_SIDE = 128
_THINNEST = 12
_FAINTEST = 70
"""The shade of a block with one entry, which must still be seen."""
_SHADES_A_DECADE = 25
"""The shades lost to each tenfold drop in density, so that a sparse matrix does not look full."""
_ENTRIES_AT_ONCE = 1 << 20
_SAMPLES = 8
_INK = bytes((47, 111, 222))


def picture_of(matrix: Storage) -> Picture | None:
    """Shade a matrix's blocks by the logarithm of their entries. None for other or empty shapes."""
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        return None
    height, width = map(min, matrix.shape, frame(matrix.shape))
    if matrix.format.is_dense and matrix.stored > _ENTRIES_AT_ONCE:
        matrix = _sample(matrix, height, width)
    coordinates, _ = entries(matrix, drop_fill=True)
    counts = np.zeros(height * width, np.int64)
    for start in range(0, len(coordinates[0]), _ENTRIES_AT_ONCE):
        rows, columns = (
            _blocks(axis[start : start + _ENTRIES_AT_ONCE], extent, blocks)
            for axis, extent, blocks in zip(coordinates, matrix.shape, (height, width), strict=True)
        )
        counts += np.bincount(rows * width + columns, minlength=len(counts))
    fullness = np.log1p(counts) / np.log1p(max(counts.max(), 1))
    density = max(counts.max(), 1) * len(counts) / math.prod(matrix.shape)
    darkest = np.clip(255 + _SHADES_A_DECADE * math.log10(density), 2 * _FAINTEST, 255)
    shades = np.where(counts, _FAINTEST + (darkest - _FAINTEST) * fullness, 0)
    return Picture(width, height, shades.round().astype(np.uint8).tobytes())


def _sample(matrix: Storage, height: int, width: int) -> Storage:
    """Thin out a large dense matrix, to the same number of rows and columns for each block."""
    array = to_numpy(matrix, copy=False)
    rows, columns = (
        np.linspace(0, extent - 1, min(extent // blocks, _SAMPLES) * blocks).astype(np.int64)
        for extent, blocks in zip(matrix.shape, (height, width), strict=True)
    )
    return as_storage(array[np.ix_(rows, columns)] != matrix.fill)


def frame(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The height and width in which a matrix is drawn: its own proportions, but never a line."""
    return tuple(max(_THINNEST, round(_SIDE * extent / max(shape))) for extent in shape)


def _blocks(coordinates: np.ndarray, extent: int, blocks: int) -> np.ndarray:
    return np.minimum(((coordinates + 0.5) * (blocks / extent)).astype(np.int64), blocks - 1)


def as_png(picture: Picture) -> bytes:
    """Encode a picture in one colour whose opacity is the shade, to suit light and dark pages."""
    width = picture.width
    rows = (picture.shades[start : start + width] for start in range(0, len(picture.shades), width))
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, picture.height, 8, 3, 0, 0, 0),
        b"PLTE": _INK * 256,
        b"tRNS": bytes(range(256)),
        b"IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)),
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
