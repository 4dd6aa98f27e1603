"""`load`: choose the reader, then apply the options that every kind of file shares."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from galley_mlir.arrays.tensor import persistent_tensor, tensor
from galley_mlir.errors import FileFormatError, TensorError
from galley_mlir.io.files import KINDS, InputFile, as_path, kind_of
from galley_mlir.io.formats.entries import from_entries
from galley_mlir.io.options import USUAL_COMMENTS, Default, TextOptions
from galley_mlir.io.text.blocks import TextFile
from galley_mlir.storage.assemble import entries
from galley_mlir.storage.levels import run_starts
from galley_mlir.storage.memory import available_memory, parse_bytes
from galley_mlir.storage.sorts.sorting import sort_entries
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.validate import checked_shape
from galley_mlir.storage.values import DType, cast_fill, supported_dtype
from galley_mlir.versioned import public

_OPTIONS_OF = {"npy": (), "npz": (), "mtx": ("encoding", "delimiter", "decimal")}
"""The text options that each kind of file takes. The other kinds take all."""


@public
def load(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    shape: int | Sequence[int] | None = None,
    dtype: Any = None,
    fill_value: Any = None,
    format: Any = None,
    symmetric: bool = False,
    base: int | None = None,
    ndim: int | None = None,
    columns: Sequence[int | str] | None = None,
    ids: str | None = None,
    return_names: bool = False,
    header: bool | None = None,
    skip_rows: int | None = None,
    comments: str | Sequence[str] | Default | None = USUAL_COMMENTS,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    memory_limit: int | str | None = None,
) -> Any:
    """Read a `Tensor` from Matrix Market, FROSTT, an edge or coordinate list, `.npy` or `.npz`.

    Args:
        kind: `"mtx"`, `"tns"`, `"edges"`, `"table"`, `"npy"` or `"npz"`. Default: by the suffix.
        shape: The extents of a list. Default: the least that hold its ids; square for edges.
        dtype: The dtype of the result. Values that it cannot hold are an error.
        fill_value, format: As in `tensor`.
        symmetric: Add the reverse of each edge. If both are listed, the larger weight counts.
        base: The first id. Default: 1 in FROSTT files, else 0.
        ndim: How many columns are ids. One more column is the value.
        columns: The columns to read, ids first, by label or by position from 0.
        ids: `"names"` numbers the ids as they first appear; `"numbers"` takes them as written.
        return_names: Return `(tensor, names)`: one list for an edge list, a tuple with one a
            dimension for other ranks, and `None` where ids are numbers.
        header: Whether the first row names the columns.
        skip_rows: How many lines to ignore first.
        comments: The mark or marks that start a comment, or `None` if nothing does. Default: `#`,
            `%` and `//`, but a line that also looks like a row of the table is an error.
        delimiter, decimal, encoding: How the text is written, where the file does not show it.
        memory_limit: Bytes, or a size such as `"2GB"`. Default: what is available.

    Raises:
        FileFormatError: The file is broken or ambiguous. The message has the line and the cause.
    """
    options = TextOptions(
        encoding, delimiter, decimal, skip_rows, header, columns, ndim, base, ids, comments
    )
    limit = available_memory() if memory_limit is None else parse_bytes(memory_limit)
    file = TextFile(as_path(path), limit, encoding)
    shape = None if shape is None else checked_shape(shape, "the tensor")
    if shape is not None and ndim not in (None, len(shape)):
        raise FileFormatError(f"ndim={ndim} contradicts shape={shape}. Pass one of them.")
    dtype = None if dtype is None else _checked_dtype(dtype)
    try:
        storage, names, declared = _read(file, _kind(file, kind), options, shape, dtype)
    except TensorError as error:
        raise file.fault(str(error)) from None
    if shape not in (None, storage.shape):
        raise file.fault(f"its shape is {storage.shape}, not {shape}. Leave out shape=.")
    if symmetric:
        storage = _symmetrised(storage, file)
    result = persistent_tensor(_cast(storage, declared if dtype is None else dtype, file))
    if fill_value is not None or format is not None:
        result = tensor(result, fill_value, format)
    if not return_names:
        return result
    if names is not None and file.guessed_code_page:
        message = f"{file.path} is not UTF-8, so names were read as Windows-1252. Pass encoding=."
        warnings.warn(message, UnicodeWarning, stacklevel=2)
    return result, _listed(names)


def _listed(names: Any) -> Any:
    if isinstance(names, tuple):
        return tuple(map(_listed, names))
    return None if names is None else names.to_pylist()


def _kind(file: InputFile, kind: str | None) -> str:
    """The kind that was given, or else the one that a Matrix Market banner or the suffix names."""
    if kind is None:
        kind = kind_of(file.path)
        with file.open() as (stream, _):
            start = stream.read(256) if kind in (None, "edges", "tns") else b""
        if b"%matrixmarket" in start.lower().replace(b"\0", b""):
            return "mtx"
    if not isinstance(kind, str) or kind not in KINDS:
        cause = "its name does not tell its format" if kind is None else f"{kind!r} is no kind"
        raise file.fault(f"{cause}. Pass kind= with one of {', '.join(KINDS)}.")
    return kind


def _read(
    file: TextFile, kind: str, options: TextOptions, shape: tuple[int, ...] | None, dtype: Any
) -> tuple[Storage, Any, DType | None]:
    """The storage, its names, and the dtype that the file declares, if it may be another.

    Readers are imported late, because Arrow is large.
    """
    for option in options.given():
        if option not in _OPTIONS_OF.get(kind, (option,)):
            raise file.fault(f"{option}= does not apply to a .{kind} file. Leave it out.")
    if kind == "mtx":
        from galley_mlir.io.formats.matrix_market import read_matrix_market

        storage, declared = read_matrix_market(file, options)
        return storage, None, declared
    if kind in ("npy", "npz"):
        from galley_mlir.io.formats.numpy_files import read_npy, read_npz

        return read_npy(file) if kind == "npy" else read_npz(file), None, None
    from galley_mlir.io.formats.coordinate_list import read_coordinate_list

    return *read_coordinate_list(file, kind, options, shape, dtype), None


def _checked_dtype(dtype: Any) -> DType:
    try:
        return supported_dtype(np.dtype(dtype), "The result")
    except (TypeError, SyntaxError):
        raise TensorError(f"dtype={dtype!r} is not a NumPy dtype, such as 'float32'.") from None


def _cast(storage: Storage, dtype: DType | None, file: InputFile) -> Storage:
    """Convert the values to a dtype. Refuses any loss but rounding, or becoming truth values."""
    if dtype is None or dtype == storage.dtype:
        return storage
    values = storage.values
    kept = values if dtype.kind in "bc" else values.real
    with np.errstate(all="ignore"):
        cast = kept.astype(dtype)
    lost = np.zeros(len(values), bool) if kept.dtype == values.dtype else kept != values
    if dtype.kind in "iu":
        lost |= cast != kept
    elif dtype.kind != "b":
        lost |= np.isfinite(cast) != np.isfinite(kept)
    if lost.any():
        value = values[lost.argmax()]
        raise file.fault(f"{dtype} cannot hold its value {value}. Pass a wider dtype=.")
    fill = np.bool_(storage.fill) if dtype.kind == "b" else cast_fill(storage.fill, dtype)
    return Storage(storage.shape, storage.format, storage.levels, cast, fill, storage.given_sparse)


def _symmetrised(storage: Storage, file: InputFile) -> Storage:
    """The matrix with the reverse of each entry added. Of two at one place, the larger stays."""
    shape = storage.shape
    if len(shape) != 2 or shape[0] != shape[1] or storage.fill != 0:
        raise file.fault(f"symmetric=True needs a square matrix with a zero fill, not {shape}.")
    file.require(storage.stored * (64 + 4 * storage.dtype.itemsize))
    (rows, columns), values = entries(storage, drop_fill=storage.format.is_dense)
    both = [np.concatenate([rows, columns]), np.concatenate([columns, rows])]
    coords, values = sort_entries(shape, both, np.concatenate([values, values]))
    firsts = run_starts(coords).nonzero()[0]
    with np.errstate(invalid="ignore"):
        values = np.maximum.reduceat(values, firsts)
    return from_entries(shape, [column[firsts] for column in coords], values)
