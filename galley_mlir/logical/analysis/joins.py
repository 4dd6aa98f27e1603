"""Estimates for equalities of keys: their matches, and whether to store each or to compare.

`ir.joins` has the forms. The search takes a join for a sparse factor, and a query that holds one
costs the less of storing its matches and of comparing wherever its other operands lead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from galley_mlir.ir.expr import Expr, Index, Map, ordered_indices, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import NOT_EQUAL
from galley_mlir.ir.queries.joins import (
    as_first_match,
    as_table,
    is_join,
    keys_and_counter,
    stored_keys,
)
from galley_mlir.logical import costs
from galley_mlir.stats import Annotation, Estimator, dense_size
from galley_mlir.stats.keys import KeySpread, even_spread, table_stats

Spreads: TypeAlias = Mapping[str, Callable[[], KeySpread]]
"""For an input, a function that measures how its values are spread."""

_LEAST_GROUP = 16
"""Groups are taken to be this large at least, since the plan will meet other keys too."""

_MOST_CHOICES = 4
"""Beyond so many joins in a query, all are stored or none is."""


class Joins:
    """The estimates for one program. `annotate` gives those of any expression."""

    def __init__(
        self,
        spreads: Spreads,
        estimator: Estimator[Any],
        annotate: Callable[[Expr], Annotation],
    ) -> None:
        self._spreads, self._estimator, self._annotate = spreads, estimator, annotate
        self._within: dict[Expr, tuple[Map, ...]] = {}
        self.seldom_differ: set[Expr] = set()
        """The joins whose sides mostly hold their fills, so that they are best compared."""
        self.coded: dict[str, int] = {}
        """For each draft that holds the codes of keys, the most rows that share one."""

    def within(self, expr: Expr) -> tuple[Map, ...]:
        """The outermost joins in a pointwise expression, once each."""
        if not isinstance(expr, Map) or len(expr.free) < 2:
            return ()
        found = self._within.get(expr)
        if found is None:
            inner = (join for arg in expr.args for join in self.within(arg))
            found = self._within[expr] = (expr,) if is_join(expr) else tuple(dict.fromkeys(inner))
        return found

    def annotation(self, join: Map, pointwise: Annotation) -> Annotation:
        """The matches, unless the sides' own entries, which give `pointwise`, are fewer."""
        estimator = self._estimator
        if sides := keys_and_counter(join):
            keys, (index, _) = sides
            stats = self._table(keys, index, self._counted_spread(keys, index))
            if self._skips_fills(join):
                stats = estimator.annihilating_map([stats, self._annotate(keys).stats])
        else:
            spreads = [self.spread(side) for side in join.args]
            index = Index("#key", max(spread.distinct for spread in spreads))
            tables = [self._table(x, index, y) for x, y in zip(join.args, spreads, strict=True)]
            stats = estimator.aggregate(estimator.annihilating_map(tables), (index,))
            matches = estimator.estimate(stats)
            if pointwise.fill is not None and estimator.estimate(pointwise.stats) < matches:
                self.seldom_differ.add(join)
                return pointwise
        return Annotation(np.bool_(join.op == NOT_EQUAL), stats)

    def spread(self, side: Expr) -> KeySpread:
        """How the keys of one side are spread. Computed ones are taken to form middling groups."""
        keys, rows = stored_keys(side), row_count(side)
        if keys is not None and keys.name in self._spreads:
            measured = self._spreads[keys.name]()
            return measured._replace(largest=max(measured.largest, min(rows, _LEAST_GROUP)))
        return even_spread(rows, 2 if side.dtype.kind == "b" else math.isqrt(rows))

    def conversion_cost(self, query: LogicalQuery) -> float | None:
        """The cost of a query that is a table or finds first matches, and None for any other."""
        if as_table(query):
            return self._storing_cost(self.within(query.body)[0])
        if found := as_first_match(query):
            keys = dense_size(query.indices) + dense_size(query.reduced)
            (sought, *others), listed = found.sought, found.listed[0]
            counts_up = not others and self.spread(listed).counts_up
            if counts_up and self.spread(sought).limit <= row_count(listed):
                return costs.JOIN_QUERY + keys * costs.TABLE_ROW  # the keys are their own codes
            return costs.JOIN_QUERY + keys * len(found.sought) * costs.CODED_KEY
        return None

    def choose(
        self, query: LogicalQuery, price: Callable[[LogicalQuery], float]
    ) -> tuple[float, tuple[Map, ...]]:
        """The least cost of a query, and the joins to store for it. `price` takes each as given."""
        joins = self.within(query.body)

        def priced(stored: tuple[Map, ...]) -> tuple[float, tuple[Map, ...]]:
            def compare(x: Expr) -> Expr:
                return replace(x, op=costs.COMPARED[x.op]) if is_join(x) and x not in stored else x

            # Equalities of the same rows are joined at once, so the one with fewest matches counts.
            each = sorted(((self._storing_cost(x), x.free) for x in stored), key=lambda x: -x[0])
            storing = sum({free: cost for cost, free in each}.values())
            return storing + price(replace(query, body=rewrite(query.body, compare))), stored

        best = min(priced(()), priced(joins), key=lambda choice: choice[0])
        for free in dict.fromkeys(x.free for x in joins) if 1 < len(joins) <= _MOST_CHOICES else ():
            fewer = priced(tuple(x for x in best[1] if x.free != free))
            best = min(best, fewer, key=lambda choice: choice[0])
        return best

    def _storing_cost(self, join: Map) -> float:
        if sides := keys_and_counter(join):
            keys = sides[0]
            if self._skips_fills(join):
                rows = self._estimator.estimate(self._annotate(keys).stats)
                return 2 * costs.JOIN_QUERY + rows * costs.CODED_KEY
            is_stored = stored_keys(keys) is not None
            return (2 - is_stored) * (costs.JOIN_QUERY + dense_size(keys.free) * costs.TABLE_ROW)
        keys_cost = sum(dense_size(side.free) for side in join.args) * costs.CODED_KEY
        matches = self._estimator.estimate(self._annotate(join).stats)
        if join in self.seldom_differ:
            return math.inf
        return 5 * costs.JOIN_QUERY + keys_cost + matches * costs.STORED_MATCH

    def _skips_fills(self, join: Map) -> bool:
        """Whether the keys of a table are sparse, and their fill is no value of the counter."""
        sides = keys_and_counter(join)
        assert sides is not None
        keys, (index, offset) = sides
        fill, stats = self._annotate(keys)
        if fill is None or offset <= float(fill) < offset + index.extent:
            return False
        return self._estimator.estimate(stats) < costs.SPARSE_BELOW * dense_size(keys.free)

    def _counted_spread(self, keys: Expr, index: Index) -> KeySpread:
        """Keys that are compared with an index are not scanned: they are taken to fill it."""
        stored, (distinct, largest, *_) = (
            stored_keys(keys),
            even_spread(row_count(keys), index.extent),
        )
        return KeySpread(distinct, self.coded.get(stored.name, largest) if stored else largest)

    def _table(self, keys: Expr, index: Index, spread: KeySpread) -> Any:
        return table_stats(self._estimator, ordered_indices(keys), index, spread)


def row_count(side: Expr) -> int:
    return math.prod(index.extent for index in side.free)
