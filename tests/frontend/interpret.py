"""Runs the input dialect on dense arrays, so that the frontend is tested without a compiler."""

from functools import reduce

import numpy as np

from galley_mlir import ProgramError
from galley_mlir.frontend import InputType, bind, parse, run_checks
from galley_mlir.ir.expr import Access, Aggregate, IndexValue, Literal, Map
from galley_mlir.ir.input import Query
from galley_mlir.ir.rearrangements import Select


def bind_text(text, inputs, outputs=None):
    types = {
        name: InputType(np.shape(x), np.asarray(x).dtype, type(x) in (bool, int, float, complex))
        for name, x in inputs.items()
    }
    return bind(parse(text), types, outputs)


def run_text(text, inputs, outputs=None):
    """The outputs by name, or the last statement's array."""
    bound = bind_text(text, inputs, outputs)
    run_checks(bound.checks, inputs)
    arrays = {name: np.asarray(x) for name, x in inputs.items()}
    for statement in bound.program.statements:
        with np.errstate(all="ignore"):
            arrays[statement.name] = np.asarray(_run(statement, arrays))
        if statement.name in bound.error_flags and arrays[statement.name]:
            raise ProgramError(bound.error_flags[statement.name])
    results = {name: arrays[statement] for name, statement in bound.outputs.items()}
    return results if outputs else results.popitem()[1]


def _run(statement, arrays):
    if isinstance(statement, Query):
        return _over(statement.indices, statement.expr, arrays)
    source, action = arrays[statement.sources[0]], statement.action
    if not isinstance(action, Select):
        return source.reshape(action.shape)
    mesh = np.indices(action.shape)
    at = [p if isinstance(p, int) else p.start + p.step * mesh[p.axis] for p in action.picks]
    return source[tuple(at)]


def _over(indices, expr, arrays):
    shape = [index.extent for index in indices]
    mesh = dict(zip(indices, np.indices(shape, sparse=True), strict=True))
    assert len({index.name for index in indices}) == len(indices), "an index name is reused"

    def value(node):
        match node:
            case Literal(constant):
                return constant
            case IndexValue(index):
                return mesh[index]
            case Access(name, at):
                assert len(set(at)) == len(at) and arrays[name].dtype == node.dtype
                return arrays[name][tuple(mesh[index] for index in at)]
            case Map(op, args, dtype):
                values = [np.asarray(value(arg)) for arg in args]
                if op.name == "power" and dtype.kind == "i":
                    values[1] = np.maximum(values[1], 0)  # the error flags refuse the rest
                many = len(values) > op.arity
                result = np.asarray(reduce(op.function, values) if many else op.function(*values))
                assert op.name == "cast" or result.dtype == dtype
                return (result if dtype.kind in "bc" else result.real).astype(dtype)
            case Aggregate(op, reduced, body):
                axes = tuple(range(len(indices), len(indices) + len(reduced)))
                terms = _over((*indices, *reduced), body, arrays)
                if isinstance(op.function, np.ufunc):
                    return op.function.reduce(terms, axes, node.dtype)
                start = [np.full(shape, op.identity(node.dtype))] if op.identity else []
                at = np.ndindex(terms.shape[len(indices) :])
                return reduce(op.function, [*start, *(terms[(..., *k)] for k in at)])

    return np.broadcast_to(value(expr), shape)
