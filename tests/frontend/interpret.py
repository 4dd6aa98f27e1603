"""Runs the input dialect on dense arrays, so that the frontend is tested without a compiler."""

from functools import reduce

import numpy as np

from galley_mlir import ProgramError
from galley_mlir.frontend import InputType, bind, parse, run_checks
from galley_mlir.ir.expr import Access, Aggregate, IndexValue, Literal, Map, Sweep
from galley_mlir.ir.input import Break, Loop, Query, names_defined
from galley_mlir.ir.rearrangements import Gather, Select
from galley_mlir.ir.verbs import Scan, Sort


def bind_text(text, inputs, outputs=None, extents=()):
    types = {
        name: InputType(np.shape(x), np.asarray(x).dtype, type(x) in (bool, int, float, complex))
        for name, x in inputs.items()
    }
    return bind(parse(text), types, outputs, extents=tuple(dict(extents).items()))


def run_text(text, inputs, outputs=None, extents=()):
    """The outputs by name, or the last statement's array."""
    bound = bind_text(text, inputs, outputs, extents)
    run_checks(bound.checks, inputs)
    arrays = {name: np.asarray(x) for name, x in inputs.items()}
    for statement in bound.program.statements:
        _left_with([statement], arrays)
        for name in names_defined(statement):
            if name in bound.error_flags and arrays[name]:
                raise ProgramError(bound.error_flags[name])
    results = {name: arrays[statement] for name, statement in bound.outputs.items()}
    return results if outputs else results.popitem()[1]


def _left_with(statements, arrays):
    """Run the statements, and give the values of the break that left them, if any did."""
    for statement in statements:
        if isinstance(statement, Break):
            if arrays[statement.condition]:
                return [arrays.get(name) for name in statement.values]
        elif isinstance(statement, Loop):
            arrays.update(zip(names_defined(statement), _loop(statement, arrays), strict=True))
        else:
            with np.errstate(all="ignore"):
                arrays[statement.name] = np.asarray(_run(statement, arrays))
    return None


def _loop(loop, outer):
    values = [None if x.start is None else outer[x.start] for x in loop.carried]
    while True:
        arrays = outer.copy()
        for carried, value in zip(loop.carried, values, strict=True):
            assert value is None or (value.shape, value.dtype) == (carried.shape, carried.dtype)
            arrays[carried.name] = value
        if not arrays[loop.goes_on]:
            return values
        if (values := _left_with(loop.body, arrays)) is not None:
            return values
        values = [arrays[x.next] for x in loop.carried]


def _run(statement, arrays):
    if isinstance(statement, Query) and isinstance(statement.expr, Sweep):
        return _sweep(statement.indices, statement.expr, arrays)
    if isinstance(statement, Query):
        return _over(statement.indices, statement.expr, arrays)
    source, action = arrays[statement.sources[0]], statement.action
    if isinstance(action, Gather):
        return _gather(action, source, [arrays[name] for name in statement.sources[1:]])
    if not isinstance(action, Select):
        return source.reshape(action.shape)
    mesh = np.indices(action.shape)
    at = [p if isinstance(p, int) else p.start + p.step * mesh[p.axis] for p in action.picks]
    return source[tuple(at)]


def _gather(action, source, keys):
    mesh, at = np.indices(action.shape), []
    for pick, extent in zip(action.picks, source.shape, strict=True):
        if isinstance(pick, int):
            at.append(mesh[pick])
            continue
        key = keys.pop(0)
        if ((key < -extent) | (key >= extent)).any():
            raise ProgramError("a key is out of range")
        at.append(key.astype(np.int64)[tuple(mesh[axis] for axis in pick)])
    return source[tuple(at)]


def _sweep(indices, sweep, arrays):
    x, axis = _over(indices, sweep.args[0], arrays), indices.index(sweep.index)
    if isinstance(sweep.verb, Scan):
        return sweep.verb.op.function.accumulate(x, axis, sweep.dtype)
    if isinstance(sweep.verb, Sort):
        assert sweep.verb.positions
        return _order(x, axis, sweep.verb.descending)
    k, elsewhere = (_over((), arg, arrays) for arg in sweep.args[1:])
    return np.where(np.argsort(_order(x, axis, sweep.verb.largest), axis) < k, x, elsewhere)


def _order(x, axis, descending):
    if descending:
        return x.shape[axis] - 1 - np.flip(np.argsort(np.flip(x, axis), axis, "stable"), axis)
    return np.argsort(x, axis, "stable")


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
                outer = (i if i in node.free else i._replace(extent=1) for i in indices)
                terms = _over((*outer, *reduced), body, arrays)
                if isinstance(op.function, np.ufunc):
                    return op.function.reduce(terms, axes, node.dtype)
                start = [np.full(shape, op.identity(node.dtype))] if op.identity else []
                at = np.ndindex(terms.shape[len(indices) :])
                return reduce(op.function, [*start, *(terms[(..., *k)] for k in at)])

    return np.broadcast_to(value(expr), shape)
