"""Naming, opening and atomically replacing files, and the errors that this can meet."""

from __future__ import annotations

import bz2
import contextlib
import functools
import gzip
import lzma
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from galley_mlir.errors import FileFormatError, MemoryLimitError
from galley_mlir.storage.memory import describe_bytes

KINDS = ("mtx", "tns", "edges", "table", "npy", "npz")
_KIND_OF_SUFFIX = {
    ".mtx": "mtx",
    ".mm": "mtx",
    ".tns": "tns",
    ".npy": "npy",
    ".npz": "npz",
    **dict.fromkeys((".txt", ".csv", ".tsv", ".edges", ".edgelist", ".el"), "edges"),
}
_PACKERS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": functools.partial(bz2.BZ2File, mode="wb"),
    ".xz": functools.partial(lzma.LZMAFile, mode="wb"),
}
_UNPACKERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}


# The built-in error comes first, as in MemoryLimitError, so that Dask can unpickle these.
class FileAccessError(OSError, FileFormatError):
    """The system refused to read or write the file."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """The file, or its folder, does not exist."""


class FileTooLargeError(MemoryLimitError, FileFormatError):
    """The file's contents would not fit in the memory limit."""


@dataclass
class InputFile:
    """A file to read, and the bytes of memory that reading it may take."""

    path: Path
    memory_limit: int

    def fault(self, cause: str, line: int | None = None) -> FileFormatError:
        """The error that names this file, the line if one is given, and the cause."""
        place = self.path if line is None else f"{self.path}, line {line}"
        return FileFormatError(f"{place}: {cause}")

    def require(self, size: int) -> None:
        """Refuse the file if it needs `size` bytes and may not have them."""
        if size > self.memory_limit:
            raise FileTooLargeError(
                f"{self.path}: reading it takes at least {describe_bytes(size)}, over the memory "
                f"limit of {describe_bytes(self.memory_limit)}. Raise memory_limit or free memory."
            )

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[Any, bool]]:
        """Yield the file's bytes, and whether they are being unpacked. Its first bytes decide."""
        with _reporting(self.path, "read"):
            _require_regular(self.path)
            with self.path.open("rb") as file:
                start = file.peek(8)
                unpack = next((f for mark, f in _UNPACKERS.items() if start.startswith(mark)), None)
                if unpack is None:
                    yield file, False
                    return
                try:
                    with unpack(file) as unpacked:
                        yield unpacked, True
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    cause = f"the compressed data is damaged or cut short ({error})."
                    raise self.fault(cause) from None


def as_path(path: Any) -> Path:
    try:
        name = os.fsdecode(path)
    except TypeError:
        message = f"The path must be a str or a Path, not {type(path).__name__}."
        raise FileFormatError(message) from None
    if "\0" in name:
        raise FileFormatError(f"The path {name!r} contains a null character.")
    return Path(os.path.expanduser(name))


def format_suffix(path: Path) -> str:
    """The suffix that names the format: `.csv` for `edges.CSV.gz`."""
    return (path.with_suffix("") if is_packed(path) else path).suffix.lower()


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in _PACKERS


def kind_of(path: Path) -> str | None:
    """The one of `KINDS` that the suffix names, or None."""
    return _KIND_OF_SUFFIX.get(format_suffix(path))


def list_delimiter(path: Path) -> str:
    """What `save` puts between the cells of a list with this name."""
    return {".csv": ",", ".tsv": "\t"}.get(format_suffix(path), " ")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Any]:
    """Yield a binary file that takes the path's place once complete, or leaves no trace."""
    with _reporting(path, "written"):
        target = Path(os.path.realpath(path))
        _require_regular(target)
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                with _PACKERS.get(path.suffix.lower(), contextlib.nullcontext)(file) as stream:
                    yield stream
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _require_regular(path: Path) -> None:
    if path.exists() and not path.is_file():
        what = "a folder" if path.is_dir() else "a pipe or a device"
        raise FileAccessError(f"{path} is {what}. Give the path of a regular file.")


@contextlib.contextmanager
def _reporting(path: Path, action: str) -> Iterator[None]:
    """Turn an `OSError` into a `FileAccessError` that names the path."""
    try:
        yield
    except FileFormatError:
        raise
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
        raise kind(f"{path} cannot be {action}: {error.strerror or error}.") from error
