"""Numbering the ids that are names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from galley_mlir.io.text.arrow import as_arrow, as_numpy, as_strings
from galley_mlir.storage.values import Array

Names = Any
"""A file's names in order: Arrow strings for a graph, or else a tuple of those, one a dimension.
`None` stands for the names of ids that are numbers."""


def number_names(
    ids: list[Any], is_named: Sequence[bool], is_graph: bool
) -> tuple[list[Array], Names]:
    """Number the names as they first appear. A graph's two columns share one numbering."""
    if not any(is_named):
        return ids, None
    if not is_graph:
        pairs = [_encode(c) if named else (c, None) for c, named in zip(ids, is_named, strict=True)]
        return [codes for codes, _ in pairs], tuple(names for _, names in pairs)
    codes, found = _encode(pa.chunked_array(ids[0].chunks + ids[1].chunks, pa.string()))
    ends = codes.reshape(2, -1)
    first_seen = np.full(len(found), codes.size)
    for side, column in enumerate(ends):
        np.minimum.at(first_seen, column, np.arange(side, codes.size, 2))
    order = first_seen.argsort()
    numbers = np.empty(len(found), codes.dtype)
    numbers[order] = np.arange(len(found))
    return list(numbers[ends]), found.take(as_arrow(order))


def _encode(names: Any) -> tuple[Array, Any]:
    chunks = pc.dictionary_encode(names.cast(pa.large_string())).chunks
    return np.concatenate([as_numpy(chunk.indices) for chunk in chunks]), chunks[-1].dictionary


def names_among(names: Names, cells: Sequence[str]) -> set[str]:
    """Those of the cells that are names in the file."""
    wanted = as_strings(cells).cast(pa.large_string())
    lists = [x for x in (names if isinstance(names, tuple) else [names]) if x is not None]
    return {name for x in lists for name in x.filter(pc.is_in(x, wanted)).to_pylist()}
