"""Holds the drafts: the queries that the search has priced, whether or not a plan takes them.

A plan under way is a pointwise expression whose accesses may name drafts, such as `$1[i] + x[i]`.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Expr, Index, ordered_indices
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.logical.analysis.annotator import Annotator
from galley_mlir.logical.analysis.canonical import canonical_form
from galley_mlir.logical.analysis.joins import Spreads
from galley_mlir.logical.analysis.repeats import Repeats
from galley_mlir.logical.analysis.terms import names_read, redirect
from galley_mlir.logical.costs import QUERY, QUERY_IN_A_LOOP
from galley_mlir.stats import Annotation, Estimator, dense_stats
from galley_mlir.threadsafe import kept_property

CLEAR_GAIN = 0.85
"""A form that departs from the program must cost less than this share, as estimates are rough."""


_SHORT_ROW, _MANY_ROWS = 256, 2048

_SHARE = 0.6
"""Somewhat over half, since the other statement may not make the same choice."""


@dataclass(frozen=True)
class Draft:
    query: LogicalQuery
    cost: float

    @kept_property
    def reads(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(names_read(self.query.body)))


class Catalog(Annotator):
    """The drafts of one program, by name. No draft takes a name that is `reserved`."""

    def __init__(
        self,
        tensors: Mapping[str, Summary],
        estimator: Estimator[Any],
        reserved: Collection[str],
        spreads: Spreads | None = None,
        repeats: Repeats | None = None,
    ) -> None:
        super().__init__(tensors, estimator, spreads or {})
        self.drafts: dict[str, Draft] = {}
        self.meanings: dict[str, Expr] = {}
        """For some drafts, an equal expression from which more can be proved."""
        self._names = unused_names({*tensors, *reserved})
        self._drafted: dict[tuple[Operator | None, tuple[Index, ...], Expr], Access] = {}
        self._by_form: dict[str, tuple[LogicalQuery, tuple[Index, ...]]] = {}
        self._shared: dict[str, tuple[str, tuple[int, ...]]] = {}
        self.repeats = repeats
        self.read_both_ways: Collection[frozenset[str]] = ()
        """Sets of inputs that one statement reads on the way forward, and one of a derivative."""
        self._invariants = set(repeats.invariants if repeats else ())
        """In a loop: the inputs, statements and drafts that are the same in every pass."""

    def is_invariant(self, expr: Expr) -> bool:
        return self.repeats is not None and self._invariants.issuperset(names_read(expr))

    def price(self, query: LogicalQuery) -> tuple[float, Annotation]:
        """A query pays only its share of a result that another is likely to use too.

        That is a product of inputs that a derivative multiplies too, or in a loop any invariant.
        """
        price, result = super().price(query)
        if self.read_both_ways and query.reduced and len(names := names_read(query.body)) > 1:
            price *= _SHARE if any(x.issuperset(names) for x in self.read_both_ways) else 1
        if self.repeats is None:
            return price, result
        price = max(price - QUERY + QUERY_IN_A_LOOP, 0.0)
        if self.is_invariant(query.body):
            size = self.estimator.estimate(result.stats) * query.dtype.itemsize
            if self.repeats.has_room(size, self.tensors.values()):
                price /= self.repeats.passes
        return price, result

    def _of_access(self, access: Access) -> Annotation:
        if self.repeats and self.repeats.blind and access.name not in self._invariants:
            tensor = self.tensors.get(access.name)
            if tensor is not None and tensor.shape and tensor.format.is_dense:
                return Annotation(None, dense_stats(self.estimator, access.indices))
        return super()._of_access(access)

    def draft(
        self, op: Operator | None, reduced: tuple[Index, ...], body: Expr, also: Index | None = None
    ) -> Access:
        """Draft the query `op[reduced](body)`, and return an access to its result.

        The result is repeated along `also`, if the body lacks that.
        """
        repeated = () if also is None or also in body.free else (also,)
        key = (op, reduced + repeated, body)
        result = self._drafted.get(key)
        if result is None:
            kept = tuple(body.free.difference(reduced))
            if len(kept) > 1:
                kept = tuple([index for index in ordered_indices(body) if index not in reduced])
            if len(kept) == 2 and kept[0].extent <= _SHORT_ROW and kept[1].extent >= _MANY_ROWS:
                kept = kept[::-1]  # its readers are likely to want whole rows
            query = LogicalQuery(next(self._names), kept + repeated, op, reduced, body)
            result = self._drafted[key] = Access(query.name, query.indices, body.dtype)
            price, annotation = self.price(query)
            self.record(result, annotation)
            if self.is_invariant(body):
                self._invariants.add(query.name)
            self.drafts[query.name] = Draft(query, price)
        return result

    def draft_shared(self, op: Operator | None, reduced: tuple[Index, ...], body: Expr) -> Expr:
        """Draft the query, and return an access to the first draft that is equal to it."""
        return self.share(self.draft(op, reduced, body))

    def store(self, expr: Expr, also: Index | None = None) -> Access:
        """Draft the query that stores a pointwise expression."""
        return self.draft(None, (), expr, also)

    def standing_for(self, written: Expr, plan: Expr) -> Expr:
        """The plan of a vector as a draft whose bounds are those of what was written.

        A total less a part has no lower bound, though the sum that it stands for may be positive.
        """
        if len(plan.free) != 1 or not self.drafts.keys() & names_read(plan):
            return plan
        result = plan if isinstance(plan, Access) else self.store(plan)
        self.meanings.setdefault(result.name, written)
        return result

    def price_of(self, query: LogicalQuery) -> float:
        """The cost of any query, which is known already if it is a draft."""
        draft = self.drafts.get(query.name)
        return draft.cost if draft and draft.query == query else self.price(query)[0]

    def cost_of_storing(self, expr: Expr, indices: tuple[Index, ...] | None = None) -> float:
        """The cost of the query that evaluates `expr`. A draft's result is stored already."""
        indices = ordered_indices(expr) if indices is None else indices
        if isinstance(expr, Access) and expr.name in self.drafts and len(expr.free) == len(indices):
            return 0.0
        return self.price(LogicalQuery("", indices, None, (), expr))[0]

    def cost_of_drafts(self, exprs: Iterable[Expr]) -> float:
        """The cost of the drafts that the expressions need, each counted once."""
        return sum(self.drafts[name].cost for name in self.needed(exprs))

    def cost(self, expr: Expr) -> float:
        """The cost of a plan: of its drafts, and of the pointwise expression that finishes it."""
        return self.cost_of_drafts([expr]) + self.cost_of_storing(expr)

    def cheaper(self, usual: Expr, other: Expr) -> Expr:
        """The usual plan, unless the other is clearly cheaper."""
        return other if self.cost(other) < CLEAR_GAIN * self.cost(usual) else usual

    def share(self, expr: Expr) -> Expr:
        """The same plan, with each draft replaced by the first one that is equal to it."""
        for name in self.needed([expr], skip=self._shared):
            draft = self.drafts[name]
            query = replace(draft.query, body=redirect(draft.query.body, self._shared))
            key, order = canonical_form(query)
            first, first_order = self._by_form.setdefault(key, (query, order))
            own = dict(zip(first_order, order, strict=True))
            positions = tuple(query.indices.index(own[index]) for index in first.indices)
            self._shared[name] = (first.name, positions)
            self.drafts[name] = Draft(query, draft.cost)
        return redirect(expr, self._shared)

    def needed(self, exprs: Iterable[Expr], skip: Collection[str] = ()) -> list[str]:
        """The drafts behind the expressions, each after those that it reads."""

        def drafts_among(names: Iterable[str]) -> Sequence[str]:
            return [name for name in names if name in self.drafts and name not in skip]

        roots = drafts_among(name for expr in exprs for name in names_read(expr))
        return operands_first(roots, lambda name: drafts_among(self.drafts[name].reads))


def unused_names(taken: Collection[str]) -> Iterator[str]:
    """`$1`, `$2` and so on, which no program can spell."""
    return (name for n in itertools.count(1) if (name := f"${n}") not in taken)
