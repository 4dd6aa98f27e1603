"""Cuts a held tensor loose from the tasks that made it, so that Dask can forget those.

The scheduler keeps every task behind a live result, to compute it again if a worker dies. In a loop
that is all the passes so far. Scattered data has no such past, and cannot be computed again.
"""

from __future__ import annotations

import uuid

import dask
import distributed

from galley_mlir.storage.held.block import Block
from galley_mlir.storage.held.storage import HeldStorage
from galley_mlir.storage.held.tasks import fetch, task


def without_lineage(tensor: HeldStorage) -> HeldStorage:
    """The same tensor, in blocks that stay on their workers and depend on no task."""
    client = tensor.client
    names = {place: f"galley-{uuid.uuid4().hex}" for place in tensor.blocks}
    fetch([task(_scattered, tensor.blocks[at], name=name) for at, name in names.items()], client)
    blocks = {}
    for place, name in names.items():
        handover = distributed.Variable(name, client)
        blocks[place] = dask.delayed(handover.get(), traverse=False)
        handover.delete()
    return HeldStorage(tensor.edges, blocks, tensor.censuses, client)


def _scattered(block: Block, name: str) -> None:
    """Give the block to this worker as plain data, and leave its future under a name."""
    client, here = distributed.get_client(), [distributed.get_worker().address]
    (future,) = client.scatter([block], workers=here, direct=True, hash=False)
    distributed.Variable(name, client).set(future)
