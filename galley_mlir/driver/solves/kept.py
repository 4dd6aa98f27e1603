"""Keeps what was found out about a matrix, such as its factors, while its operands live."""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Mapping
from typing import Any

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.solves.system import System
from galley_mlir.storage.storage import Storage

_MOST_MATRICES = 4
"""So many formulas over one tensor keep their findings, each for its latest operands."""

_KEPT: weakref.WeakKeyDictionary[Storage, BoundedCache[Hashable, Any]] = weakref.WeakKeyDictionary()


def findings(system: System, tensors: Mapping[str, Storage], options: Hashable) -> dict[Any, Any]:
    """The dictionary of this matrix. Nothing in it may refer to an operand.

    A raw array is a new tensor in each call, so it keeps nothing beyond the call.
    """
    operands = [tensors[name] for name in system.reads]
    owner = max((x for x in operands if x.shape), key=lambda x: len(x.shape), default=None)
    if owner is None or not all(x.persistent for x in operands if x.shape):
        return {}
    versions = [weakref.ref(x) if x.shape else x.fetched().values.tobytes() for x in operands]
    kept = _KEPT.get(owner)
    if kept is None:
        kept = _KEPT.setdefault(owner, BoundedCache(_MOST_MATRICES))
    entry = kept.get(key := (system.identity, options))
    if entry is None or entry[0] != versions:
        entry = kept.keep(key, (versions, {}))
    return entry[1]
