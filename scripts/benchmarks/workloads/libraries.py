"""The peers' libraries, each held to one thread, and arrays in their own form."""

from __future__ import annotations

import importlib.util
import warnings
from functools import cache
from typing import Any

import scipy.sparse as sp


@cache
def graphblas() -> Any:
    import graphblas

    graphblas.ss.config["nthreads"] = 1
    return graphblas


def to_graphblas(array: Any) -> Any:
    gb = graphblas()
    if sp.issparse(array):
        converted = gb.io.from_scipy_sparse(array.copy())
    else:
        converted = (gb.Vector if array.ndim == 1 else gb.Matrix).from_dense(array)
    return converted.wait()


@cache
def pytorch() -> Any:
    """None where it is not installed: it is too large to be part of the `bench` extra."""
    if importlib.util.find_spec("torch") is None:
        return None
    import torch

    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Sparse")
    return torch


def to_pytorch(array: Any) -> Any:
    torch = pytorch()
    if not sp.issparse(array):
        return torch.from_numpy(array)
    buffers = map(torch.from_numpy, (array.indptr, array.indices, array.data))
    return torch.sparse_csr_tensor(*buffers, size=array.shape)
