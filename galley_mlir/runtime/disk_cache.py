"""Compiled kernels on disk, shared by a user's processes. Nothing in it is needed for a result.

An entry is a SHA-256 digest of its key and payload, then the payload. It is written under a
temporary name and renamed, so readers see all of it or none. Any fault reads as a miss.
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
_TRIM_EVERY = 64
_writes = 0


def cache_directory() -> Path:
    moved = os.environ.get("GALLEY_MLIR_CACHE_DIR")
    if moved:
        return Path(moved).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("galley_mlir")


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def has(key: str) -> bool:
    try:
        return (cache_directory() / (key + _SUFFIX)).exists()
    except (OSError, RuntimeError):
        return False


def read(key: str) -> bytes | None:
    """An entry is machine code, so one that another user could have written is not trusted."""
    try:
        path = cache_directory() / (key + _SUFFIX)
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            status = os.fstat(file.fileno())
            is_private = status.st_uid == os.geteuid() and not status.st_mode & 0o022
            if not (stat.S_ISREG(status.st_mode) and is_private and status.st_size <= MOST_BYTES):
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


def write(key: str, payload: bytes) -> None:
    global _writes
    with contextlib.suppress(OSError, RuntimeError):
        folder = cache_directory()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(_PARTIAL, dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, payload) + payload)
            os.replace(partial, folder / (key + _SUFFIX))
        except BaseException:
            os.unlink(partial)
            raise
        if _writes % _TRIM_EVERY == 0:
            _trim()
        _writes += 1


def _files(suffix: str) -> list[tuple[float, int, Path]]:
    """The time of last use, the size and the path of each file, oldest first."""
    found = []
    with contextlib.suppress(OSError):
        for path in cache_directory().glob("*" + suffix):
            with contextlib.suppress(OSError):
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
    return sorted(found)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _trim() -> None:
    for modified, _, path in _files(_PARTIAL):
        if modified < time.time() - _ABANDONED_SECONDS:
            _remove(path)
    entries = _files(_SUFFIX)
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in entries:
        if excess <= 0:
            break
        _remove(path)
        excess -= size


def usage() -> tuple[int, int]:
    """The number of entries, and their bytes."""
    entries = _files(_SUFFIX)
    return len(entries), sum(size for _, size, _ in entries)


def clear() -> None:
    """Remove our own files only, since the folder may be one that the user named."""
    for _, _, path in _files(_SUFFIX) + _files(_PARTIAL):
        _remove(path)
