"""Bring a logical query into the shape that kernels take, once its operands' fills are known."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.algebra import identity, same_value
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, ordered_indices
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.operators import WHERE
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import FULL, Traits
from galley_mlir.physical.rewrites.comparisons import index_comparison
from galley_mlir.physical.rewrites.count_fills import count_fills, lift_identity
from galley_mlir.physical.rewrites.mark_exceptions import (
    FullFibers,
    is_marked,
    mark_exceptions,
    substitute,
)
from galley_mlir.physical.rewrites.specialize import Known, Nest, Simplifier, build_nest

MOST_MERGE_CASES = 15
"""Upstream writes a loop nest for each case of a merge, so compile time grows with their number."""

MOST_MERGE_BODIES = 100
"""The cases of nested merges multiply: a sum of three tensors with three sparse levels has 342."""


class Specialized(NamedTuple):
    nest: Nest
    constants: tuple[Scalar, ...]


class Split(NamedTuple):
    """Queries to run in place of one. The last has its name."""

    queries: tuple[LogicalQuery, ...]
    fibers: FullFibers | None = None


Rewritten: TypeAlias = Folded | Split | Specialized


def rewrite_query(
    query: LogicalQuery,
    traits: Mapping[str, Traits],
    fills: Mapping[str, Scalar],
    bounds_of: Callable[[str], Bounds],
    *,
    tuned: bool,
) -> Rewritten:
    """`fills` has each operand's fill, or a scalar's value."""
    # A query that was rewritten before reads the names that it got then, the newest among them.
    taken = (name.removeprefix(f"{query.name}$") for name in traits)
    numbers = itertools.count(1 + max((int(x) for x in taken if x.isdecimal()), default=0))

    def fresh_name() -> str:
        return f"{query.name}${next(numbers)}"

    neutral = None if query.op is None else identity(query.op, query.dtype)
    if query.op is not None and neutral is None:
        return Split(tuple(lift_identity(query, fresh_name)))
    if any(index.extent == 0 for index in query.indices + query.reduced):
        value = query.dtype.type(0) if neutral is None else neutral
        return Folded(query.name, query.indices, value, query.expr)

    simplifier = Simplifier(_known(query, traits, fills), bounds_of)
    body = simplifier.simplify(query.body)
    fill = simplifier.fill(body)
    query = replace(query, body=body)
    if neutral is not None and fill is not None and not same_value(fill, neutral):
        return Split(count_fills(query, fill, fresh_name))
    if isinstance(body, Literal):
        return Folded(query.name, query.indices, fill if neutral is None else neutral, query.expr)

    if marked := mark_exceptions(query, simplifier, traits, fresh_name):
        return Split(*marked)
    absent = {x for x in accesses(body) if not traits[x.name].format.is_dense}
    absent.difference_update(_required(body, simplifier) if tuned else ())
    part = next(_equalities(body, simplifier, required=True), None) if tuned else None
    part = part or _costly_merge(body, simplifier, absent)[1]
    part = part or _deep_merge(body, simplifier, traits, tuned)[1]
    if part is not None:
        stored = LogicalQuery(fresh_name(), ordered_indices(part), None, (), part)
        alias = Access(stored.name, stored.indices, part.dtype)
        return Split((stored, replace(query, body=substitute(body, part, alias))))
    result_fill = next(x for x in (neutral, fill, query.dtype.type(0)) if x is not None)
    return Specialized(*build_nest(query, simplifier, result_fill, tuned=tuned))


def _known(
    query: LogicalQuery, traits: Mapping[str, Traits], fills: Mapping[str, Scalar]
) -> dict[str, Known]:
    """A dense operand's fill is used when few entries are set, and it can spare some work."""
    space = math.prod(index.extent for index in query.indices + query.reduced)
    known = {}
    for name in {access.name for access in accesses(query.body)}:
        own = traits[name]
        spans_query = own.format.is_dense and math.prod(own.shape) == space
        is_dense = own.shape and (own.size_class == FULL or (spans_query and not own.given_sparse))
        known[name] = Known(None if is_dense else fills[name], own.given_sparse)
    return known


def _equalities(expr: Expr, simplifier: Simplifier, *, required: bool) -> Iterator[Expr]:
    """Each `(i == j)` that cannot narrow a loop, as in `A + (i == j)`. Stored, it is sparse.

    A product over the same indices, as in `A + d[i] * (i == j)`, is sparser, and takes its place.
    """
    if not isinstance(expr, Map):
        return
    if comparison := index_comparison(expr):
        if comparison.relation == "==" and not required:
            yield expr
        return
    _, drivers, annihilating = simplifier.supports[expr]
    for position in drivers:
        needed = required and (annihilating or len(drivers) == 1)
        for part in _equalities(expr.args[position], simplifier, required=needed):
            takes_place = annihilating and not required and part.free == expr.free
            yield expr if takes_place else part


def _required(expr: Expr, simplifier: Simplifier) -> Iterator[Access]:
    """The operands that must all differ from their fills for the expression to."""
    if isinstance(expr, Access) and simplifier.fill(expr) is not None:
        yield expr
    elif isinstance(expr, Map):
        fill, drivers, annihilating = simplifier.supports[expr]
        for position in drivers if fill is not None and (annihilating or len(drivers) == 1) else ():
            yield from _required(expr.args[position], simplifier)


def _costly_merge(
    expr: Expr, simplifier: Simplifier, absent: Set[Access], is_masked: bool = False
) -> tuple[int, Expr | None]:
    """The number of cases in the expression's merge, and a part to store if there are too many.

    `absent` are the operands that may have no entry at a point that the loops reach.
    """
    if not isinstance(expr, Map) or len(set(accesses(expr))) <= 1:
        return 1, None
    support = simplifier.supports[expr]
    cases = 1
    largest: tuple[int, Expr] = (0, expr)
    is_masked = is_masked or support.fill is not None or expr.op == WHERE
    for position, arg in enumerate(expr.args):
        own, part = _costly_merge(arg, simplifier, absent, is_masked)
        if part is not None:
            return own, part
        may_be_absent = not absent.isdisjoint(accesses(arg))
        needed = support.annihilating and position in support.drivers
        cases *= own + (may_be_absent and not needed)
        if simplifier.fill(arg) is not None or not is_masked:  # stored alone, it would be dense
            largest = max(largest, (own, arg), key=lambda pair: pair[0])
    if support.drivers and not support.annihilating:
        cases = max(cases - 1, 1)
    if is_marked(expr):  # stored alone, its branch would fill whole rows again
        return cases, None
    return cases, largest[1] if cases > MOST_MERGE_CASES and largest[0] > 1 else None


def _deep_merge(
    expr: Expr, simplifier: Simplifier, traits: Mapping[str, Traits], tuned: bool
) -> tuple[int, Expr | None]:
    """Roughly how many copies of the body the merges make, and a part to store if too many.

    An operand may drop out at each sparse level, for one coordinate or for the rest of the loop.
    """
    found = set(accesses(expr))
    if not isinstance(expr, Map) or len(found) <= 1:
        levels = [kind for access in found for kind in traits[access.name].format.levels]
        return 2 * (len(levels) - levels.count(DENSE)) + 1, None
    _, drivers, annihilating = simplifier.supports[expr]
    counts, storable = [], []
    for arg in [expr.args[position] for position in drivers] or expr.args:
        own, part = _deep_merge(arg, simplifier, traits, tuned)
        if part is not None:
            return own, part
        counts.append(own)
        # Without a broadcast, the part has no more entries than its operands do.
        if len(set(accesses(arg))) > 1 and all(x.free == arg.free for x in accesses(arg)):
            storable.append((own, arg))
    bodies = max(counts) if annihilating else math.prod(counts)
    # Without lookups, the arguments that drive nothing are merged too.
    for position, arg in enumerate(expr.args if drivers and not tuned else ()):
        if position not in drivers:
            bodies *= _deep_merge(arg, simplifier, traits, tuned)[0]
    if annihilating and bodies == max(counts):
        return bodies, None
    _, largest = max(storable, key=lambda pair: pair[0], default=(0, None))
    return bodies, largest if bodies > MOST_MERGE_BODIES else None
