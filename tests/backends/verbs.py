"""Seeded queries that sweep or join on keys, with what NumPy gives for each."""

import numpy as np

import galley_mlir as gm
from galley_mlir.backends import load_backend
from galley_mlir.backends.context import Context
from galley_mlir.backends.options import Options
from galley_mlir.ir.build import for_dtype
from galley_mlir.ir.expr import Access, Index, Literal, Sweep
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operators import OPERATORS
from galley_mlir.ir.verbs import Keep, Scan, Sort
from galley_mlir.stats import resolve_estimator

INT64 = np.dtype(np.int64)


def run_query(query, backend, **tensors):
    """The storage that a back end makes of one logical query."""
    options = Options(backend=backend, threads=1)
    context = Context(options, resolve_estimator(options.estimator))
    engine, scope = load_backend(backend), {name: x._storage for name, x in tensors.items()}
    engine.run(engine.prepare(LogicalPlan((query,), (query.name,)), context), scope, context)
    return scope[query.name]


def sweep_of(verb, x, axis, *args, length=None):
    """The query that sweeps a tensor called `x`."""
    indices = tuple(Index(name, extent) for name, extent in zip("ijk", x.shape, strict=False))
    index = indices[axis]
    into = index if length is None else Index("t", length)
    dtype = INT64 if isinstance(verb, Sort) and verb.positions else x.dtype
    body = Sweep(verb, index, into, (Access("x", indices, x.dtype), *map(Literal, args)), dtype)
    return LogicalQuery("y", tuple(into if i == index else i for i in indices), None, (), body)


def order(array, axis, descending):
    """The positions in order. NaN is largest, and ties go to the lowest."""
    ranks = np.unique(array, return_inverse=True)[1].reshape(array.shape)
    return np.argsort(-ranks if descending else ranks, axis, kind="stable")


def random_sweep(seed, shapes=((9,), (4, 7), (3, 1, 5), (2, 0)), axis=None, most=99):
    """A query, its operand `x`, and the result. A top-k keeps fewer than `most`."""
    rng = np.random.default_rng(seed)
    shape = shapes[rng.integers(len(shapes))]
    dtype = np.dtype(rng.choice(["float64", "float32", "int64", "uint8", "bool"]))
    kind, flag = seed % 4, bool(rng.integers(2))
    axis = int(rng.integers(len(shape))) if axis is None else axis
    values = np.array([0, 0, 1, 2, -3, 101]).astype(dtype)
    if dtype.kind == "f":
        values[-1] = np.nan if kind else 0.5
    fill = rng.choice(values)
    array = np.where(rng.random(shape) < rng.choice([0, 0.4, 1]), rng.choice(values, shape), fill)
    x = gm.tensor(array, format=("compressed",) * len(shape), fill_value=fill)
    if kind == 0:
        op = for_dtype(OPERATORS[rng.choice(["add", "multiply", "maximum"])], dtype)
        return sweep_of(Scan(op), x, axis), x, op.function.accumulate(array, axis, dtype)
    positions, k = order(array, axis, flag), int(rng.integers(min(shape[axis] + 2, most)))
    if kind == 1:
        kept = np.where(positions.argsort(axis) < k, array, dtype.type(0))
        return sweep_of(Keep(flag), x, axis, np.int64(k), dtype.type(0)), x, kept
    k = min(k, shape[axis])
    first = positions.take(range(k), axis)
    expected = first if kind == 2 else np.take_along_axis(array, first, axis)
    return sweep_of(Sort(flag, kind == 2), x, axis, length=k), x, expected


def keyed_tensors(n):
    rng = np.random.default_rng(0)
    return {"c": rng.integers(n, size=n), "d": rng.integers(n, size=n), "x": rng.random(n)}


def extents_of(program, n):
    return {"extents": {"g": n}} if "[g]" in program else {}


JOINS = {
    "y[g] = sum[i]((c[i] == g) * x[i])": lambda c, d, x: np.bincount(c, x, len(x)),
    "y[j] = sum[i]((c[i] == d[j]) * x[i])": lambda c, d, x: np.bincount(c, x, len(x))[d],
    "y[i] = 2 * x[c[i]] * x[d[i]]": lambda c, d, x: 2 * x[c] * x[d],
}
"""Programs over `keyed_tensors`, with their results."""
