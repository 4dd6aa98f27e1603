"""Runs the two queries of `ir.joins`, which put keys into another format."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from galley_mlir.backends.expected import Operands
from galley_mlir.backends.routine import Routine
from galley_mlir.ir.expr import Expr, Index
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.queries.joins import as_first_match, as_table, stored_keys
from galley_mlir.runtime.memory import Budget, tensor_called
from galley_mlir.storage.assemble import dense_array, dense_storage
from galley_mlir.storage.joins.key_codes import counts_up, first_matches
from galley_mlir.storage.joins.one_hot import equality_table, table_bytes, table_format
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import Array

_ENCODING_BYTES = 48
"""The working memory for each key that is encoded."""


def table(query: LogicalQuery, operands: Operands) -> Routine | None:
    """The routine for `T[i,g] = c[i] == g`."""
    if (found := as_table(query)) is None or 0 in query.shape:
        return None
    keys, (index, offset) = found
    name, values, what = keys.name, range(offset, offset + index.extent), tensor_called(query.name)
    order = tuple(map(query.indices.index, (*keys.indices, index)))

    def run(tensors: Mapping[str, Storage], budget: Budget) -> Storage:
        budget.require(table_bytes(tensors[name], values), what)
        return _result(equality_table(tensors[name], values, order), query, budget)

    format, rows = table_format(len(keys.indices), order), math.prod(operands[name].shape)
    return Routine(query, "the keys, read as a one-hot table", run, np.False_, format, rows)


def codes(query: LogicalQuery, operands: Operands) -> Routine | None:
    """The routine for `code[i] = min[j](where(c[i] == d[j], j, n))`."""
    if (found := as_first_match(query)) is None or 0 in query.shape:
        return None
    sought = [_reader(side, query.indices) for side in found.sought]
    listed = [_reader(side, query.reduced) for side in found.listed]
    rows, what = math.prod(query.shape), tensor_called(query.name)
    count = math.prod(index.extent for index in query.reduced)
    size = (rows + count) * _ENCODING_BYTES
    key = (*sought, *listed, found.start, found.missing)
    name, axes, _ = sought[0]
    is_plain = len(sought) == len(axes) == 1 and not found.start
    is_plain &= operands[name].dtype == query.dtype and operands[name].fill == 0

    def run(tensors: Mapping[str, Storage], budget: Budget) -> Storage:
        def make() -> Storage:
            budget.require(size, what)
            columns = {x: _column(tensors, *x) for x in {*sought, *listed}}
            wanted, known = ([columns[x] for x in side] for side in (sought, listed))
            places = first_matches(wanted, known, found.start, found.missing)
            return dense_storage(places.reshape(query.shape))

        owners = [tensors[name] for name, _, _ in (*sought, *listed)]
        if is_plain and counts_up(_column(tensors, *listed[0])) and owners[0].key_limit <= count:
            return _result(owners[0], query, budget)
        return _result(owners[0].kept(key, owners[1:], make), query, budget)

    method = "a dictionary of the keys, by NumPy's sort unless their range is short"
    return Routine(query, method, run, query.dtype.type(0), dense_format(len(query.shape)), rows)


def _reader(side: Expr, along: tuple[Index, ...]) -> tuple[str, tuple[int, ...], str | None]:
    """The arguments of `_column` for a side of an equality. Integers are compared as they are."""
    keys = stored_keys(side)
    assert keys is not None
    dtype = side.dtype.str if side.dtype.kind == "f" else None
    return keys.name, tuple(map(keys.indices.index, along)), dtype


def _column(
    tensors: Mapping[str, Storage], name: str, axes: tuple[int, ...], dtype: str | None
) -> Array:
    return np.ascontiguousarray(dense_array(tensors[name]).transpose(axes), dtype).reshape(-1)


def _result(made: Storage, query: LogicalQuery, budget: Budget) -> Storage:
    """Only an intermediate may share the keys' memory, since their owner may change them later."""
    if not query.name.startswith("$"):
        return made.copy(only_shared_with=made.buffers())
    # A budget counts a tensor until it is freed, which one that the keys keep never is.
    return made.converted(made.format) if budget.tallies and made.persistent else made
