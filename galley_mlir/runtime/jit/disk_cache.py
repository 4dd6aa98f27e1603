"""Kernels and plans on disk, shared by a user's processes. No result needs them.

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
import sys
import time
from pathlib import Path

KERNELS, PLANS = ".kernel", ".plan"
"""The kinds of entry, each as the suffix of its files."""

MOST_BYTES = 256 * 2**20
"""Past this size, the kernels that were used longest ago are removed."""

MOST_PLAN_BYTES = 64 * 2**20
"""The same for plans. They are small and many, so each counts as at least a block of the disk."""

_BLOCK_BYTES = 4096
_PARTIAL = ".partial"
_DIGEST_BYTES = 32
_ABANDONED_SECONDS = 3600
_RECENT_SECONDS = 600
"""An entry that was used so lately is not marked as used again, since that is a write."""
_SUBFOLDERS = tuple(f"{number:02x}" for number in range(256))


def cache_directory() -> Path:
    return Path(_root())


def _root() -> str:
    root = os.environ.get("GALLEY_MLIR_CACHE_DIR")
    if not root and sys.platform == "darwin":
        root = "~/Library/Caches/galley_mlir"
    elif not root:
        root = f"{os.environ.get('XDG_CACHE_HOME', '').strip() or '~/.cache'}/galley_mlir"
    root = os.path.expanduser(root)
    if root.startswith("~"):
        raise RuntimeError(f"There is no home folder for the cache {root}.")
    return root


def _path(key: str, kind: str) -> str:
    return f"{_root()}/{key[:2]}/{key}{kind}"


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def has(key: str) -> bool:
    try:
        return os.path.exists(_path(key, KERNELS))
    except RuntimeError:
        return False


def read(key: str, kind: str = KERNELS) -> bytes | None:
    """The payload under a key, or None if it is missing, damaged or not to be trusted."""
    try:
        path = _path(key, kind)
        # A pipe in an entry's place must not make this wait.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            if not _is_trusted(status := os.fstat(descriptor)):
                return None
            content = os.read(descriptor, status.st_size)
        finally:
            os.close(descriptor)
    except (OSError, RuntimeError):
        return None
    payload = content[_DIGEST_BYTES:]
    if content[:_DIGEST_BYTES] != _digest(key, payload):
        return None
    if status.st_mtime < time.time() - _RECENT_SECONDS:
        with contextlib.suppress(OSError):
            os.utime(path)
    return payload


def _is_trusted(status: os.stat_result) -> bool:
    """Whether only this user or root can have written the file. An entry decides what runs."""
    is_private = status.st_uid in (os.geteuid(), 0) and not status.st_mode & 0o022
    return is_private and stat.S_ISREG(status.st_mode) and status.st_size <= MOST_BYTES


def write(key: str, payload: bytes, kind: str = KERNELS) -> None:
    """Store a payload if the disk allows it, and keep its subfolder within its bound."""
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(key, kind)
        folder = os.path.dirname(path)
        if not os.path.isdir(folder):
            os.makedirs(os.path.dirname(folder), mode=0o700, exist_ok=True)
            os.makedirs(folder, mode=0o700, exist_ok=True)
        partial = f"{folder}/{os.urandom(12).hex()}{_PARTIAL}"
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, payload) + payload)
            os.replace(partial, path)
        except BaseException:
            os.unlink(partial)
            raise
        _trim(folder, kind)


def _files(folder: str, *suffixes: str) -> list[tuple[float, int, str]]:
    """The time of last use, the size and the path of each file, oldest first."""
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for file in listing:
            if file.name.endswith(suffixes):
                with contextlib.suppress(OSError):
                    status = file.stat()
                    found.append((status.st_mtime, status.st_size, file.path))
    return sorted(found)


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _trim(folder: str, kind: str) -> None:
    most, least = (MOST_BYTES, 0) if kind == KERNELS else (MOST_PLAN_BYTES, _BLOCK_BYTES)
    room = most // len(_SUBFOLDERS)
    for modified, size, path in reversed(_files(folder, kind, _PARTIAL)):
        if path.endswith(kind):
            room -= max(size, least)
            if room < 0:
                _remove(path)
        elif modified < time.time() - _ABANDONED_SECONDS:
            _remove(path)


def usage() -> tuple[int, int]:
    """The number of entries, and their bytes."""
    root = _root()
    sizes = [x for name in _SUBFOLDERS for _, x, _ in _files(f"{root}/{name}", KERNELS, PLANS)]
    return len(sizes), sum(sizes)


def clear() -> None:
    """Remove our own files only, since the folder may be one that the user named."""
    root = _root()
    for name in _SUBFOLDERS:
        files = _files(f"{root}/{name}", KERNELS, PLANS, _PARTIAL)
        for _, _, path in files:
            _remove(path)
        if files:
            with contextlib.suppress(OSError):
                os.rmdir(f"{root}/{name}")
