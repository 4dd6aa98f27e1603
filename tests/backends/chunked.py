"""Inputs as Dask arrays."""

import itertools
import logging
import math
import uuid
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import dask.array as da
import distributed
import numpy as np

import galley_mlir as gm
from galley_mlir.storage.held.storage import HeldStorage
from tests.programs import Input

CUT_EVERYTHING = {
    "galley-mlir.task-overhead": "0ms",
    "galley-mlir.bandwidth": "100000PB",
    "galley-mlir.parts-a-thread": 2,
}


def chunked(array, chunks, kind):
    return da.from_array(array, chunks).map_blocks(kind, dtype=array.dtype)


@contextmanager
def small_cluster(n_workers=1, processes=False):
    """A client of workers on loopback, each with one thread."""
    with (
        distributed.LocalCluster(
            n_workers=n_workers,
            processes=processes,
            threads_per_worker=1,
            memory_limit="1GB" if processes else None,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@contextmanager
def never_fetched(cells=1):
    """Fail if a held tensor of more than so many cells comes to this process."""
    fetched = HeldStorage.fetched

    def if_small(tensor):
        assert math.prod(tensor.shape) <= cells, f"a tensor of shape {tensor.shape} was fetched"
        return fetched(tensor)

    with mock.patch.object(HeldStorage, "fetched", if_small):
        yield


@dataclass(frozen=True, eq=False, repr=False)
class ChunkedInput(Input):
    """Each dimension is cut after its first third, and each chunk has the input's form."""

    def argument(self):
        shape, name = self.values.shape, f"input-{uuid.uuid4().hex}"
        edges = [sorted({0, extent // 3, extent}) for extent in shape]
        graph = {}
        for place in np.ndindex(*(len(ends) - 1 for ends in edges)):
            window = tuple(slice(*ends[at : at + 2]) for ends, at in zip(edges, place, strict=True))
            stored = None if self.stored is None else self.stored[window]
            graph[name, *place] = Input(
                self.values[window], self.form, self.fill, stored
            ).argument()
        chunks = [[b - a for a, b in itertools.pairwise(ends)] for ends in edges]
        return gm.tensor(da.Array(graph, name, tuple(map(tuple, chunks)), self.values.dtype))

    def __repr__(self):
        return "Chunked" + super().__repr__()


def with_chunked_inputs(case, random):
    """About half of the inputs, of those that have something to cut."""
    inputs = {
        name: ChunkedInput(x.values, x.form, x.fill, x.stored)
        for name, x in case.inputs.items()
        if x.values.size > 1 and random.random() < 0.5
    }
    return replace(case, inputs=case.inputs | inputs)
