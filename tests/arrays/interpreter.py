"""A stand-in for the driver's `run`, which evaluates the input dialect on dense arrays."""

import numpy as np

from galley_mlir.ir.expr import Sweep, accesses
from galley_mlir.ir.input import Query
from galley_mlir.ir.verbs import Sort
from galley_mlir.storage.export import to_numpy
from galley_mlir.storage.ingest import as_storage
from galley_mlir.storage.rearrange import rearrange
from tests.frontend.interpret import _over, _sweep


def interpret(parsed, tensors):
    arrays = {name: to_numpy(storage, True) for name, storage in tensors.items()}
    for statement in parsed.program.statements:
        assert statement.name not in arrays
        with np.errstate(all="ignore"):
            arrays[statement.name] = _value(statement, arrays)
    return {name: as_storage(arrays[name]) for name in parsed.program.outputs}


def _value(statement, arrays):
    if not isinstance(statement, Query):
        sources = [as_storage(arrays[name]) for name in statement.sources]
        result = rearrange(statement.action, sources)
        assert (result.shape, result.dtype) == (statement.action.shape, statement.dtype)
        return to_numpy(result, True)
    assert statement.expr.free <= set(statement.indices)
    for access in accesses(statement.expr):
        assert arrays[access.name].shape == tuple(index.extent for index in access.indices)
    evaluate = _over
    if isinstance(statement.expr, Sweep):
        evaluate = _sort if isinstance(statement.expr.verb, Sort) else _sweep
    return np.array(evaluate(statement.indices, statement.expr, arrays), statement.expr.dtype)


def _sort(indices, sweep, arrays):
    axis = indices.index(sweep.into)
    x = _over((*indices[:axis], sweep.index, *indices[axis + 1 :]), sweep.args[0], arrays)
    order = stable_positions(x, axis, sweep.verb.descending).take(range(sweep.into.extent), axis)
    return order if sweep.verb.positions else np.take_along_axis(x, order, axis)


def stable_positions(x, axis, descending):
    """`argsort`, with ties in rising order whichever way the values go."""
    if not descending:
        return np.argsort(x, axis, kind="stable")
    return x.shape[axis] - 1 - np.flip(np.argsort(np.flip(x, axis), axis, kind="stable"), axis)
