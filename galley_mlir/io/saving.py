"""`save`: write a tensor atomically, in a format that loses nothing of it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from galley_mlir.errors import FileFormatError
from galley_mlir.io.files import as_path, format_suffix, is_packed, kind_of, replacing
from galley_mlir.storage.assemble import dense_array
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.storage import Storage
from galley_mlir.versioned import public

_LIST_DTYPES = ("bool", "int64", "float64")


@public
def save(path: str | os.PathLike[str], tensor: Any) -> None:
    """Write a tensor, or anything that `tensor` takes, in the format that the suffix names.

    The suffixes are `.mtx`, `.tns`, `.txt`, `.csv`, `.tsv`, each also with `.gz`, `.bz2` or `.xz`,
    and `.npy` and `.npz`. The file appears complete or not at all.

    Raises:
        FileFormatError: The format cannot hold the tensor's fill, shape or dtype.
    """
    target = as_path(path)
    kind = writable_kind(target)
    storage = as_storage(tensor, "The tensor")
    if loss := _loss(kind, storage):
        raise FileFormatError(
            f"{target}: a {format_suffix(target)} file cannot hold {loss}. "
            "Save it as .npz, which holds any tensor."
        )
    with replacing(target) as stream:
        if kind == "npy":
            np.save(stream, dense_array(storage), allow_pickle=False)
        elif kind == "npz":
            from galley_mlir.io.formats.numpy_files import write_npz

            write_npz(stream, storage)
        elif kind == "mtx":
            from galley_mlir.io.formats.matrix_market import write_matrix_market

            write_matrix_market(stream, storage)
        else:
            from galley_mlir.io.formats.coordinate_list import write_coordinate_list

            write_coordinate_list(stream, storage, target)


def writable_kind(path: Path) -> str:
    """The kind of file that `save` would write there."""
    kind = kind_of(path)
    if kind is None or (kind == "npz" and is_packed(path)):
        raise FileFormatError(
            f"{path}: the name must end in .npz, .npy, .mtx, .tns, .txt, .csv or .tsv; "
            "text formats may add .gz, .bz2 or .xz."
        )
    return kind


def lists_every_value(kind: str, rank: int) -> bool:
    """Whether such a file holds a dense tensor as an array, in which no entry is left to a fill."""
    return kind == "npy" or (kind == "mtx" and rank in (1, 2)) or (kind == "edges" and rank == 1)


def _loss(kind: str, storage: Storage) -> str | None:
    """What of the tensor such a file cannot hold, in the words of a message, or None."""
    shape, rank = storage.shape, len(storage.shape)
    if kind == "npz":
        return None
    if kind == "mtx" and rank not in (1, 2):
        return f"a tensor of {rank} dimensions"
    if kind in ("tns", "edges"):
        if not rank or 0 in shape:
            return f"the shape {shape}"
        if kind == "edges" and rank == 2 and shape[0] != shape[1]:
            return f"the shape {shape}, since an edge list is square (.mtx can)"
        if storage.dtype.name not in _LIST_DTYPES:
            return f"the dtype {storage.dtype}, only {', '.join(_LIST_DTYPES)}"
    is_array = lists_every_value(kind, rank)
    if storage.fill != 0 and not (is_array and storage.format.is_dense):
        way = " (its to_numpy() would keep every value)" if is_array else ""
        return f"the fill value {storage.fill}{way}"
    return None
