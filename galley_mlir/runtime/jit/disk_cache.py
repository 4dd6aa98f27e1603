"""Compiled kernels on disk, shared by a user's processes. Nothing in it is needed for a result.

An entry is a SHA-256 digest of its key and payload, then the payload. It is written under a
temporary name and renamed, so readers see all of it or none. Any fault reads as a miss.

Entries are spread over subfolders by their keys' first digits. Each subfolder has an equal share of
the size bound, so a write enforces the bound by listing only the few entries beside it.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

MOST_BYTES = 256 * 2**20
"""Past this size, the entries that were used longest ago are removed."""

_SUFFIX, _PARTIAL = ".kernel", ".partial"
_DIGEST_BYTES = 32
_ABANDONED_SECONDS = 3600
_SUBFOLDERS = tuple(f"{number:02x}" for number in range(256))


def cache_directory() -> Path:
    moved = os.environ.get("GALLEY_MLIR_CACHE_DIR")
    if moved:
        return Path(moved).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("galley_mlir")


def _path(key: str) -> Path:
    return cache_directory() / key[:2] / (key + _SUFFIX)


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def has(key: str) -> bool:
    try:
        return _path(key).exists()
    except (OSError, RuntimeError):
        return False


def read(key: str) -> bytes | None:
    """The payload under a key, or None if it is missing, damaged or not to be trusted."""
    try:
        path = _path(key)
        # A pipe in an entry's place must not make this wait.
        with open(path, "rb", opener=lambda x, flags: os.open(x, flags | os.O_NONBLOCK)) as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            content = file.read()
    except (OSError, RuntimeError):
        return None
    payload = content[_DIGEST_BYTES:]
    if content[:_DIGEST_BYTES] != _digest(key, payload):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return payload


def _is_trusted(status: os.stat_result) -> bool:
    """Whether only this user or root can have written the file. An entry is machine code."""
    is_private = status.st_uid in (os.geteuid(), 0) and not status.st_mode & 0o022
    return is_private and stat.S_ISREG(status.st_mode) and status.st_size <= MOST_BYTES


def write(key: str, payload: bytes) -> None:
    """Store a payload if the disk allows it, and keep its subfolder within its bound."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(_PARTIAL, dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, payload) + payload)
            os.replace(partial, path)
        except BaseException:
            os.unlink(partial)
            raise
        _trim(path.parent)


def _files(folder: Path, suffix: str) -> list[tuple[float, int, str]]:
    """The time of last use, the size and the path of each file, oldest first."""
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for file in listing:
            if file.name.endswith(suffix):
                with contextlib.suppress(OSError):
                    status = file.stat()
                    found.append((status.st_mtime, status.st_size, file.path))
    return sorted(found)


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _trim(folder: Path) -> None:
    for modified, _, path in _files(folder, _PARTIAL):
        if modified < time.time() - _ABANDONED_SECONDS:
            _remove(path)
    entries = _files(folder, _SUFFIX)
    excess = sum(size for _, size, _ in entries) - MOST_BYTES // len(_SUBFOLDERS)
    for _, size, path in entries:
        if excess <= 0:
            break
        _remove(path)
        excess -= size


def usage() -> tuple[int, int]:
    """The number of entries, and their bytes."""
    root = cache_directory()
    sizes = [size for name in _SUBFOLDERS for _, size, _ in _files(root / name, _SUFFIX)]
    return len(sizes), sum(sizes)


def clear() -> None:
    """Remove our own files only, since the folder may be one that the user named."""
    root = cache_directory()
    for name in _SUBFOLDERS:
        files = _files(root / name, _SUFFIX) + _files(root / name, _PARTIAL)
        for _, _, path in files:
            _remove(path)
        if files:
            with contextlib.suppress(OSError):
                (root / name).rmdir()
