"""Conversion from and to Dask arrays, one chunk at a time."""

from __future__ import annotations

import importlib.util
import itertools
import math
import sys
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from galley_mlir.errors import TensorError
from galley_mlir.storage import export
from galley_mlir.storage.assemble import dense_storage
from galley_mlir.storage.held import where_it_lies
from galley_mlir.storage.held.block import Block
from galley_mlir.storage.held.storage import HeldStorage, hold
from galley_mlir.storage.held.tasks import refuse_inherited, task, upload
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import DType, supported_dtype


def read_dask(array: Any, name: str, read: Callable[[Any, str], Storage]) -> Storage:
    """A Dask array as a `HeldStorage`, whose blocks are what `read` makes of the chunks.

    Each chunk is measured and then dropped, so they need never be in memory together.
    """
    if any(map(math.isnan, array.shape)):
        raise TensorError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() on it.")
    dtype = supported_dtype(array.dtype, name)
    if not array.size:
        return dense_storage(np.empty(array.shape, dtype))
    edges = tuple((0, *itertools.accumulate(int(n) for n in sizes if n)) for sizes in array.chunks)
    # Optimizing drops the futures of a persisted array, which keep its chunks on the workers.
    is_persisted = "distributed" in sys.modules and sys.modules["distributed"].futures_of(array)
    delayed = array.to_delayed(optimize_graph=not is_persisted)
    chunks = zip(delayed.flat, itertools.product(*array.chunks), strict=True)
    blocks = [
        task(_read_chunk, chunk, read=read, shape=shape, dtype=dtype, name=f"A chunk of {name}")
        for chunk, shape in chunks
        if 0 not in shape
    ]
    return hold(edges, blocks, None)


def _read_chunk(chunk: Any, read: Any, shape: tuple[int, ...], dtype: DType, name: str) -> Block:
    storage = read(chunk, name)
    if (storage.shape, storage.dtype) != (shape, dtype):
        raise TensorError(
            f"{name} has shape {storage.shape} and dtype {storage.dtype}, but the Dask array "
            f"declares {shape} and {dtype}. Mend its chunks or its dtype."
        )
    return Block(storage)


def to_dask(storage: Storage) -> Any:
    storage = where_it_lies(storage)
    needs_scipy = importlib.util.find_spec("sparse") is None and len(storage.shape) == 2
    library = "numpy" if storage.format.is_dense else "scipy" if needs_scipy else "sparse"
    if library == "sparse" and storage.fill != 0 and _has_client():
        library = "gcxs"  # on its way between workers, a COO array loses its fill
    export_chunk = partial(_export_chunk, library=library)
    if isinstance(storage, HeldStorage):
        edges, blocks = storage.edges, storage.blocks
        refuse_inherited(list(blocks.values()), storage.client)
    else:
        edges = tuple((0, extent) for extent in storage.shape)
        blocks = {(0,) * len(edges): upload(Block(storage))}
    name = f"tensor-{uuid.uuid4().hex}"
    layer: Any = {(name, *place): (export_chunk, block.key) for place, block in blocks.items()}
    sources: Any = list(blocks.values())
    graph = HighLevelGraph.from_collections(name, layer, sources)
    chunks = tuple(tuple(b - a for a, b in itertools.pairwise(ends)) for ends in edges)
    empty = dense_storage(np.empty((0,) * len(edges), storage.dtype))
    return dask.array.Array(graph, name, chunks, meta=export_chunk(Block(empty)))


def _export_chunk(block: Block, library: str) -> Any:
    if library == "numpy":
        return export.to_numpy(block.storage, False)
    if library == "scipy":
        return export.to_scipy(block.storage, "csr", False)
    chunk = export.to_sparse(block.storage)
    return chunk.asformat("gcxs") if library == "gcxs" else chunk


def _has_client() -> bool:
    try:
        return "distributed" in sys.modules and bool(sys.modules["distributed"].get_client())
    except ValueError:
        return False
