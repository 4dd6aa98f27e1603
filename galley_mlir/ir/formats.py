"""Level formats: how each dimension of a tensor is stored."""

from __future__ import annotations

from typing import NamedTuple

from galley_mlir.versioned import public

DENSE = "dense"
COMPRESSED = "compressed"
SINGLETON = "singleton"
BYTEMAP = "bytemap"
HASH = "hash"
LEVEL_KINDS = (DENSE, COMPRESSED, SINGLETON, BYTEMAP, HASH)


@public
class Format(NamedTuple):
    """How a tensor is stored: level `k` has the kind `levels[k]` and holds dimension `order[k]`.

    CSC, for one, is `Format(("dense", "compressed"), (1, 0))`.
    """

    levels: tuple[str, ...]
    order: tuple[int, ...]

    @property
    def is_dense(self) -> bool:
        return self.levels.count(DENSE) == len(self.levels)


def dense_format(rank: int) -> Format:
    """Dense levels in C order."""
    return Format((DENSE,) * rank, tuple(range(rank)))
