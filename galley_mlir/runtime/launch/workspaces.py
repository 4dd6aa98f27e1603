"""Scratch buffers for kernels. A kernel wipes those that it reads, so they are kept for reuse."""

from __future__ import annotations

import math
import struct
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from galley_mlir.ir.operator import DType, Scalar
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.ir.verbs import Keep
from galley_mlir.runtime.launch.frames import address

_MOST_KEPT_BYTES = 2**24
_MOST_KEPT = 8
_SPARE = 128
"""Items past a buffer's end that vector loads may touch."""

_CANDIDATES = 44
"""A top-k lists this many candidates more than twice `k`, before it drops the losers."""
_LEAST_ROOM = 256
"""For a large `k` the list starts at this many times a hash's size, since fibers may be short."""

_BYTE = np.uint8(0)


class Need(NamedTuple):
    """A buffer that must start as `items` copies of `value`."""

    slot: str
    items: int
    value: Scalar


class Layout(NamedTuple):
    """The scratch buffers of one kernel. Kernels with equal keys can share them."""

    needs: tuple[Need, ...]
    words: tuple[int, ...]
    """Where each buffer's address goes in the frame."""
    shift: int
    """What a hash is shifted by to give a slot of the table."""
    room: int
    """How many candidates a top-k can list."""
    key: bytes
    nbytes: int


def workspace_layout(query: PhysicalQuery, slots: Sequence[str], hash_entries: int) -> Layout:
    """The buffers that a kernel's slots name. Those that can be too short grow with the hash."""
    form = query.form
    extents = [index.extent for index in query.loops]
    late = form.result.loops[form.result.ordered :]
    is_hash = "workspace.table" in slots
    bits = max(2 * hash_entries - 1, 15).bit_length()
    size = 2 ** (bits - 1) + 2 if is_hash else math.prod(extents[loop] for loop in late)
    buffers: dict[str, tuple[int, Scalar]] = {
        "values": (size, query.unswept_fill),
        "flags": (size, _BYTE),
        "keys": (size, np.int32(0)),
        "bits": (size // 64 + size // 4096, np.int64(0)),
        "table": (2**bits, np.int64(0)),
        "slots": (size, np.int64(0)),
        "coordinates": (size, integer(form.result.index_width).type(0)),
    }
    room = 0
    if (sweep := form.sweep) and isinstance(sweep.verb, Keep):
        wanted = min(
            2 * int(query.constants[sweep.argument]) + _CANDIDATES, extents[sweep.loop] + 1
        )
        room = min(wanted, _LEAST_ROOM << bits)
        buffers["ranks"] = buffers["places"] = (room, np.int64(0))
    elif sweep:
        buffers["totals"] = (math.prod(extents[sweep.loop + 1 :]), query.constants[sweep.argument])
    needs = []
    for slot in slots:
        owner, *_, part = slot.split(".") if "." in slot else (slot, "")
        if owner == "workspace" and part not in ("shift", "room"):
            needs.append(Need(slot, *buffers[part.rstrip("0123456789")]))
        elif part.startswith("scatter"):
            operand, level = form.operands[int(owner[7:])], int(slot.split(".")[1][5:])
            needs.append(Need(slot, extents[operand.loops[level]], integer(int(part[7:])).type(0)))
    key = b"".join(
        need.slot.encode() + struct.pack("q", need.items) + need.value.tobytes() for need in needs
    )
    nbytes = sum((need.items + _SPARE) * need.value.itemsize for need in needs)
    words = tuple(slots.index(need.slot) for need in needs)
    return Layout(tuple(needs), words, 64 - bits, room, key, nbytes)


def integer(width: int) -> DType:
    return np.dtype(f"int{width}")


class Workspace(NamedTuple):
    buffers: list[np.ndarray[Any, Any]]
    addresses: list[int]


_kept: dict[bytes, list[Workspace]] = {}
_order: deque[bytes] = deque()


def take(layout: Layout) -> Workspace:
    try:
        return _kept[layout.key].pop()
    except (KeyError, IndexError):
        buffers = [filled(need.items + _SPARE, need.value) for need in layout.needs]
        return Workspace(buffers, list(map(address, buffers)))


def give_back(layout: Layout, workspace: Workspace) -> None:
    """Keep a workspace for reuse. Its kernel must have returned, and so have wiped it."""
    if layout.nbytes <= _MOST_KEPT_BYTES:
        idle = _kept.get(layout.key)
        if idle is None:
            idle = _kept.setdefault(layout.key, [])
            _order.append(layout.key)
            if len(_order) > _MOST_KEPT:
                _kept.pop(_order.popleft(), None)
        if len(idle) < _MOST_KEPT:
            idle.append(workspace)


def drop_if_large(layout: Layout, limit: int) -> None:
    """Keep no idle workspace that takes much of a memory limit, since no budget counts those."""
    if layout.nbytes * _MOST_KEPT**2 > limit:
        _kept.get(layout.key, []).clear()


def filled(count: int | tuple[int, ...], value: Scalar) -> np.ndarray[Any, Any]:
    """Zeros come from `calloc`, whose pages cost nothing until they are touched."""
    return np.full(count, value) if any(value.tobytes()) else np.zeros(count, value.dtype)
