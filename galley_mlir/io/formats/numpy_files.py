"""`.npy` files, and the `.npz` layouts of SciPy and pydata/sparse. Nothing is ever unpickled."""

from __future__ import annotations

import lzma
import math
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy

from galley_mlir.errors import GalleyError
from galley_mlir.io.files import InputFile
from galley_mlir.storage import export, sparse_inputs
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import checked_shape
from galley_mlir.storage.values import Array

_NAME = "the array in it"
_READ_BYTES = 1 << 24
_MEMBERS = "format shape data indices indptr coords row col offsets fill_value compressed_axes"
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError


def read_npy(file: InputFile) -> Storage:
    with file.open() as (stream, is_packed):
        array = _read_array(stream, None if is_packed else file.path.stat().st_size, file, 0)
        if stream.read(1):
            raise file.fault("it holds more data than its header declares.")
    return dense_storage(array, name=_NAME)


def read_npz(file: InputFile) -> Storage:
    """Read a sparse array of SciPy or pydata/sparse, or else the archive's only array."""
    arrays: dict[str, Array] = {}
    with file.open() as (stream, is_packed):
        if is_packed:
            raise file.fault("it is a compressed archive inside another. Unpack it once.")
        try:
            with zipfile.ZipFile(stream) as archive:
                members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
                for name, member in members.items():
                    if name in _MEMBERS.split() or len(members) == 1:
                        held = sum(array.nbytes for array in arrays.values())
                        with archive.open(member) as part:
                            arrays[name] = _read_array(part, member.file_size, file, held)
        except GalleyError:
            raise
        except _ZIP_ERRORS as error:
            raise file.fault(f"it is not a sound .npz archive ({error}).") from None
    if len(members) == 1:
        return dense_storage(arrays.popitem()[1], name=_NAME)
    try:
        return _sparse_from(arrays, file)
    except KeyError as missing:
        raise file.fault(
            f"it has no array {missing}, so it is not a sparse array of SciPy or pydata/sparse. "
            f"It holds {sorted(members)[:12]}; open it with numpy.load and pass the one you want."
        ) from None


def write_npz(stream: Any, storage: Storage) -> None:
    """Write SciPy's layout for a matrix with a zero fill, and that of pydata/sparse otherwise."""
    if len(storage.shape) == 2 and storage.fill == 0:
        import scipy.sparse

        scipy.sparse.save_npz(stream, export.to_scipy(storage, None, copy=False))
        return
    coords, values = export.to_coords(storage, copy=False)
    stacked = np.array(coords, np.int64).reshape(len(coords), len(values))
    shape = np.array(storage.shape, np.int64)
    np.savez_compressed(
        stream, format="coo", data=values, coords=stacked, shape=shape, fill_value=storage.fill
    )


def _read_array(stream: Any, size: int | None, file: InputFile, held: int) -> Array:
    """Read one array, beside `held` bytes of others. Its header must fit the stream's `size`."""
    try:
        major, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(_ShortReads(stream))
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise file.fault(f"it does not start as a NumPy array does ({error}).") from None
    if dtype.hasobject:
        raise file.fault("it holds pickled Python objects, which are never loaded. Save numbers.")
    needed = math.prod(shape) * dtype.itemsize
    cut_short = f"its header declares {needed} bytes of shape {shape}, which it does not hold."
    if min(shape, default=0) < 0 or (size is not None and needed > size - stream.tell()):
        raise file.fault(cut_short)
    file.require(held + needed)
    buffer = np.empty(needed, np.uint8)
    for start in range(0, needed, _READ_BYTES):
        window = buffer[start : start + _READ_BYTES]
        if stream.readinto(window.data) < len(window):
            raise file.fault(cut_short)
    try:
        return buffer.view(dtype).reshape(shape, order="F" if is_fortran else "C")
    except (ValueError, TypeError, OverflowError):
        raise file.fault(f"no array has the shape {shape} and the dtype {dtype}.") from None


class _ShortReads:
    """A stream that refuses the long read that a false header length would ask for."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def read(self, size: int = -1, /) -> bytes:
        if size > 1 << 16:
            raise ValueError(f"a header of {size} bytes")
        return self._stream.read(size)


def _sparse_from(arrays: dict[str, Array], file: InputFile) -> Storage:
    data, shape = arrays["data"], checked_shape(arrays["shape"].tolist(), _NAME)
    fill = arrays.get("fill_value", np.zeros((), np.int8))
    layout = arrays["format"].tolist() if "format" in arrays else "gcxs"
    layout = layout.decode("latin-1") if isinstance(layout, bytes) else layout
    if "coords" in arrays:
        coords = list(np.atleast_2d(arrays["coords"]))
        return sparse_inputs.read_coordinates(shape, coords, data, _NAME, fill)
    if layout == "coo":
        return sparse_inputs.read_coordinates(shape, [arrays["row"], arrays["col"]], data, _NAME)
    if layout == "dia":
        return sparse_inputs.read_diagonals(shape, arrays["offsets"], data, _NAME)
    parts = arrays["indptr"], arrays["indices"], data, _NAME
    if layout in ("csr", "csc"):
        return sparse_inputs.read_compressed(layout, shape, *parts)
    if layout == "bsr":
        return sparse_inputs.read_blocks(shape, *parts)
    if layout == "gcxs":
        return sparse_inputs.read_gcxs(shape, arrays["compressed_axes"], *parts, fill)
    raise file.fault(f"its sparse format {layout!r:.40} is unknown.")
