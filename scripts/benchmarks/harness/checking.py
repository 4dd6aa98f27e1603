"""Compare results across libraries."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

TOLERANCE = 1e-9
"""A share of the largest entry: the two sides add floats in different orders."""


class WrongAnswerError(Exception):
    pass


def check(ours: Any, theirs: Any, whose: str, tolerance: float = TOLERANCE) -> None:
    """Integers and booleans must be equal. A tuple is compared item by item."""
    if isinstance(ours, tuple):
        for left, right in zip(ours, theirs, strict=True):
            check(left, right, whose, tolerance)
        return
    left, right = _plain(ours), _plain(theirs)
    if left.shape != right.shape:
        raise WrongAnswerError(f"the shape is {left.shape}, but {right.shape} for {whose}")
    if sp.issparse(left) != sp.issparse(right):
        left, right = (x.toarray() if sp.issparse(x) else x for x in (left, right))
    elif _have_one_pattern(left, right):
        left, right = left.data, right.data
    if left.dtype.kind in "biu" and right.dtype.kind in "biu":
        if wrong := (left != right).sum():
            shown = f"{wrong} entries differ" if left.shape else f"{left} differs from {right}"
            raise WrongAnswerError(f"{shown} for {whose}")
        return
    error, scale = abs(left - right).max(), abs(right).max()
    if not error <= tolerance * scale:
        raise WrongAnswerError(f"off by {error:.3g} in values up to {scale:.3g} for {whose}")


def _have_one_pattern(left: Any, right: Any) -> bool:
    return (
        all(sp.issparse(x) and x.format == "csr" and x.nnz for x in (left, right))
        and np.array_equal(left.indptr, right.indptr)
        and np.array_equal(left.indices, right.indices)
    )


def _plain(value: Any) -> Any:
    """A NumPy array, or a SciPy one for what is sparse and has several dimensions.

    That has only the entries that differ from the fill, as a peer without fills would store them.
    """
    match type(value).__module__.partition(".")[0]:
        case "galley_mlir":
            if value.ndim < 2 or value.format.is_dense:
                return value.to_numpy(copy=False)
            coords, values = value.to_coords(copy=False)
            return _from_coords(coords, values, value.shape)
        case "graphblas":
            if value.ndim == 0:
                return np.asarray(value.get(0))
            if value.ndim == 1:
                return value.to_dense(fill_value=value.dtype.np_type.type(0))
            *coords, values = value.to_coo()
            return _from_coords(coords, values, value.shape)
        case "sparse":
            if value.ndim < 2:
                return np.asarray(value.todense())
            entries = value.asformat("coo")
            return _from_coords(entries.coords, entries.data, value.shape)
        case "torch":
            if str(value.layout) == "torch.strided":
                return value.numpy()
            entries = value.to_sparse_coo().coalesce()
            return _from_coords(entries.indices().numpy(), entries.values().numpy(), value.shape)
    return value if sp.issparse(value) else np.asarray(value)


def _from_coords(coords: Any, values: Any, shape: Any) -> Any:
    array = sp.coo_array((values, tuple(x.astype(np.int64) for x in coords)), shape=tuple(shape))
    return array.tocsr() if len(shape) == 2 else array
