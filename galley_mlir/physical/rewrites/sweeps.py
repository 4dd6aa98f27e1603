"""Takes a scan or a top-k apart into its producer and a way of writing the producer's result.

The producer is rewritten and scheduled like any query. Where its loops cannot finish one fiber at
a time, it is stored, and the sweep reads that.

>>> query = example("T[i,j] = top[j](sum[k](A[i,k] * A[j,k]), 5)").query
>>> print(store_producer(query))
T$all[i,j] = sum[k](A[i,k] * A[j,k])
T[i,j] = top[j](T$all[i,j], 5, 0.0)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from galley_mlir.errors import BackendError
from galley_mlir.ir.algebra import fold, identity, same_value
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Aggregate, Expr, Literal, Sweep
from galley_mlir.ir.kernel import ZERO, SweepForm
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.physical import Folded, PhysicalQuery
from galley_mlir.ir.precision import wider
from galley_mlir.ir.properties.traits import FULL, Traits
from galley_mlir.ir.verbs import Keep, Scan
from galley_mlir.physical import costs
from galley_mlir.physical.rewrites.context import Split
from galley_mlir.physical.rewrites.specialize import Specialized


def producer_of(query: LogicalQuery) -> LogicalQuery:
    """The query without its sweep."""
    x = _sweep(query).args[0]
    if isinstance(x, Aggregate):
        return replace(query, op=x.op, reduced=x.indices, body=x.body)
    return replace(query, body=x)


def with_producer(query: LogicalQuery, x: Expr) -> LogicalQuery:
    """The same sweep of another expression."""
    sweep = _sweep(query)
    return replace(query, body=replace(sweep, args=(x, *sweep.args[1:])))


def store_producer(query: LogicalQuery) -> Split:
    """Store the producer, without repeating it along the indices that it lacks, and sweep that."""
    producer = producer_of(query)
    indices = tuple(x for x in query.indices if x in producer.body.free) or query.indices
    stored = replace(producer, name=f"{query.name}$all", indices=indices)
    return Split((stored, with_producer(query, Access(stored.name, indices, stored.dtype))))


def rewrite_sweep(
    query: LogicalQuery,
    traits: Mapping[str, Traits],
    fills: Mapping[str, Scalar],
    rewrite: Callable[[LogicalQuery, Mapping[str, Traits]], Folded | Split | Specialized],
    *,
    tuned: bool,
) -> Folded | Split | Specialized:
    """What `rewrite` makes of the producer, with the sweep put back on."""
    sweep, producer = _sweep(query), producer_of(query)
    x, *others = sweep.args
    arguments = [y.value if isinstance(y, Literal) else fills[_name(y)] for y in others]
    if isinstance(sweep.verb, Keep):
        if query.dtype.kind == "c":
            raise BackendError(
                f"{query.name} asks for the top or bottom of complex numbers, which have no order. "
                "Rank their absolute values or their real parts."
            )
        arguments[0] = INDEX_DTYPE.type(min(max(int(arguments[0]), 0), sweep.index.extent))
        if not arguments[0]:
            return Folded(query.name, query.indices, arguments[1], query.expr)
    if not all(query.shape):
        return Folded(query.name, query.indices, query.dtype.type(0), query.expr)
    # A scan's result is about as large as its producer, so fusing an aggregate would save little.
    is_fusable = isinstance(sweep.verb, Keep) and x.free.issuperset(query.indices)
    is_stored = isinstance(x, Access) and x.indices
    if not is_stored and not (tuned and (is_fusable or producer.op is None)):
        return store_producer(query)
    if isinstance(sweep.verb, Scan):
        traits = {name: _as_full(own, query) for name, own in traits.items()}
    match rewrite(producer, traits):
        case Specialized() as specialized:
            return _with_sweep(specialized, query, arguments)
        case Split(queries):
            return Split((*queries[:-1], with_producer(query, queries[-1].expr)))
    stored = replace(producer, name=f"{query.name}$all")
    return Split((stored, with_producer(query, Access(stored.name, query.indices, stored.dtype))))


def settle_sweep(query: LogicalQuery, physical: PhysicalQuery) -> PhysicalQuery | Split:
    """Size a sweep's result, now that `k` is known, or split it if the schedule left it out."""
    if not isinstance(query.body, Sweep):
        return physical
    sweep, extent = physical.form.sweep, query.body.index.extent
    if sweep is None:
        return store_producer(query)
    fibers = math.prod(float(x) for x in query.shape) / extent
    is_scan = isinstance(sweep.verb, Scan)
    has_tails = isinstance(sweep.verb, Scan) and not sweep.verb.at_entries
    length = extent if is_scan else int(physical.constants[sweep.argument])

    def swept(entries: float) -> float:
        if sweep.is_full or physical.form.result.is_dense:
            return fibers * length
        return min(entries, fibers) * length if has_tails else min(entries, fibers * length)

    entries, likely = swept(physical.entries), swept(physical.likely_entries)
    cost = physical.cost + (likely * costs.APPEND if sweep.is_full else 0)
    return replace(physical, entries=entries, likely_entries=likely, cost=cost)


def _with_sweep(made: Specialized, query: LogicalQuery, arguments: list[Scalar]) -> Specialized:
    nest, constants = made
    verb, dtype = _sweep(query).verb, query.dtype
    unstored = dtype.type(0) if nest.fill == ZERO else constants[nest.fill]
    if isinstance(verb, Scan):
        start = identity(verb.op, wider(dtype) if verb.op == ADD else dtype)
        if start is None:
            raise BackendError(f"{verb.name} needs an operator that has an identity.")
        is_full = not same_value(fold(verb.op, [unstored, unstored], dtype), unstored)
        arguments = [start, dtype.type(0) if is_full else unstored]
        verb = replace(verb, at_entries=verb.at_entries and bool(unstored == 0))
    else:
        assert isinstance(verb, Keep)
        has_gaps = nest.op is not None or nest.body.fill is not None
        is_full = has_gaps and not same_value(unstored, arguments[1])
    loop = nest.indices.index(_sweep(query).index)
    form = SweepForm(verb, loop, len(constants), len(constants) + 1, is_full)
    constants = (*constants, *arguments)
    nest = replace(nest, sweep=form, constants=tuple(value.dtype for value in constants))
    return Specialized(nest, constants)


def _as_full(traits: Traits, query: LogicalQuery) -> Traits:
    """Ignore the fill of a dense operand that is as large as a scan, which then runs dense."""
    is_as_large = traits.format.is_dense and math.prod(traits.shape) == math.prod(query.shape)
    return replace(traits, size_class=FULL) if is_as_large else traits


def _sweep(query: LogicalQuery) -> Sweep:
    assert isinstance(query.body, Sweep)
    return query.body


def _name(scalar: Expr) -> str:
    assert isinstance(scalar, Access)
    return scalar.name
