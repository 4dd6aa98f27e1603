"""Estimates for the expressions of one program. They steer choices and never decide soundness."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from galley_mlir.ir.algebra import bounds, fold
from galley_mlir.ir.double_double import ADD_PAIRS
from galley_mlir.ir.expr import Access, Expr, Index, Map, Sweep, accesses
from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operators import OPERATORS
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_values, hull
from galley_mlir.ir.properties.summary import Summary
from galley_mlir.ir.queries.joins import is_join
from galley_mlir.ir.queries.redo import OR_ELSE, is_redo, not_redone
from galley_mlir.ir.support import Prover
from galley_mlir.logical import costs as cost
from galley_mlir.logical.analysis.joins import Joins, Spreads
from galley_mlir.logical.analysis.sweeps import price_sweep
from galley_mlir.logical.analysis.terms import usually_annihilates
from galley_mlir.logical.costs import Size, Work
from galley_mlir.stats import Annotation, Estimator, annotate, dense_size, dense_stats, summarize
from galley_mlir.stats.estimated import diagonal_stats

_ORDINARY_VALUE = 1.5
"""Stands for the value of a scalar, and for the entries of a tensor that is not computed yet."""

_LONGEST_RUN = 1024
"""The largest extent of an index that may be a dense level below sparse ones."""

_FULL_RUN = 0.75
"""The share of such a level that must be filled for it to count as dense."""


class Annotator:
    """Annotates pointwise expressions over the inputs and over the results that it has priced."""

    def __init__(
        self, tensors: Mapping[str, Summary], estimator: Estimator[Any], spreads: Spreads
    ) -> None:
        self.tensors = tensors
        self.estimator = estimator
        self.joins = Joins(spreads, estimator, self.annotate)
        self._annotations: dict[Expr, Annotation] = {}
        self._entries: dict[Expr, float] = {}
        self.sparse_parts: dict[tuple[Expr, bool], list[Expr]] = {}
        """What `analysis.background` has found of each expression."""
        self._work: dict[Expr, tuple[Work, ...]] = {}
        self._results: dict[str, Access] = {}
        self._summaries: dict[str, Summary] = {}

    def annotate(self, expr: Expr) -> Annotation:
        found = self._annotations.get(expr)
        if found is None:
            if isinstance(expr, Map) and expr.op == OR_ELSE:  # as a rule, nothing is redone
                found = self.annotate(expr.args[1])
            else:
                sources = self._of_access, self._bounds, self.annotate, self._prover(expr)
                found = annotate(expr, self.estimator, *sources)
                if is_join(expr):
                    found = self.joins.annotation(expr, found)
            self._annotations[expr] = found
        return found

    def nnz(self, expr: Expr) -> float:
        found = self._entries.get(expr)
        if found is None:
            found = self._entries[expr] = self.estimator.estimate(self.annotate(expr).stats)
        return found

    def density(self, expr: Expr) -> float:
        return self.nnz(expr) / max(dense_size(expr.free), 1.0)

    def is_sparse(self, expr: Expr) -> bool:
        """Whether a kernel is likely to walk the stored entries of the expression."""
        if isinstance(expr, Access) and expr.name in self.tensors:
            return not self.tensors[expr.name].format.is_dense
        return bool(expr.free) and self.density(expr) < cost.SPARSE_BELOW

    def price(self, query: LogicalQuery) -> tuple[float, Annotation]:
        """The cost of a query, and the annotation of its result."""
        estimator = self.estimator
        if is_redo(query):  # it is expected to have nothing to do
            nothing = diagonal_stats(estimator, query.indices, 0)
            return 0.0, Annotation(not_redone(query.dtype).value, nothing)
        if isinstance(sweep := query.body, Sweep):
            return price_sweep(sweep, query.indices, self.annotate(sweep.args[0]), estimator)
        price, result = self._price_kernel(query)
        if self.joins.within(query.body):
            price = self.joins.conversion_cost(query) or self._choose_joins(query)[0]
        return price, result

    def joins_to_store(self, query: LogicalQuery) -> tuple[Map, ...]:
        """The equalities of keys whose matches the query is to walk. It compares the others."""
        return self._choose_joins(query)[1]

    def _choose_joins(self, query: LogicalQuery) -> tuple[float, tuple[Map, ...]]:
        return self.joins.choose(query, lambda form: self._price_kernel(form)[0])

    def _price_kernel(self, query: LogicalQuery) -> tuple[float, Annotation]:
        estimator = self.estimator
        fill, stats = self.annotate(query.body)
        loops = query.indices + query.reduced
        if len(loops) > len(query.body.free):
            absent = tuple(index for index in loops if index not in query.body.free)
            fill = fill if query.body.free else None
            stats = estimator.annihilating_map([stats, dense_stats(estimator, absent)])
        iterations = nnz = estimator.estimate(stats)
        if query.reduced:
            stats = estimator.aggregate(stats, query.reduced)
            nnz = estimator.estimate(stats)
            if fill is not None and fill != 0 and query.op and query.op.repeated:
                count = np.float64(dense_size(query.reduced))
                fill = fold(OPERATORS[query.op.repeated], [fill, count], query.dtype)
        if not query.indices:
            fill = query.dtype.type(_ORDINARY_VALUE)
        run = max([index.extent for index in self._dense_levels(stats, query.indices)], default=1)
        size = dense_size(query.indices)
        is_scattered = cost.outgrows_cache(size) and self._scatters(query)
        result = Size(len(query.indices), size, nnz, run, is_scattered)
        work = self._work_of(query.body)
        if query.op == ADD_PAIRS:
            work += (Work(frozenset(loops), cost.PAIR_SUM, frozenset(query.reduced)),)
        return cost.query_cost(work, loops, iterations, result), Annotation(fill, stats)

    def _scatters(self, query: LogicalQuery) -> bool:
        """Whether the query aggregates a fact table's rows by a key, and so writes out of order."""
        for x in accesses(query.body):
            if len(x.indices) > 2 and x.name in self.tensors and self.is_sparse(x):
                row = x.indices[self.tensors[x.name].format.order[0]]
                if row in query.reduced and not x.free.isdisjoint(query.indices):
                    return True
        return False

    def record(self, result: Access, annotation: Annotation) -> None:
        """Make a priced result readable. A name keeps the first estimate that it was given."""
        if result.name not in self._results:
            self._results[result.name] = result
            self._annotations[result] = annotation

    def expect(self, result: Access, summary: Summary) -> None:
        """Replace the estimate of a recorded result by one that is known to be better."""
        self._summaries[result.name] = summary
        self._entries.clear()
        self.sparse_parts.clear()
        stats = self.estimator.from_tensor(summary, result.indices)
        self._annotations[result] = Annotation(summary.fill, stats)

    def _of_access(self, access: Access) -> Annotation:
        if not access.indices:
            return Annotation(access.dtype.type(_ORDINARY_VALUE), dense_stats(self.estimator, ()))
        name, indices = access.name, access.indices
        if (tensor := self.tensors.get(name)) is not None:
            if len(indices) > 1 and tensor.format.is_dense:
                # A kernel visits all of a dense matrix, so its zeros are not worth a scan.
                return Annotation(None, dense_stats(self.estimator, indices))
            return Annotation(tensor.fill, self.estimator.from_tensor(tensor, indices))
        result = self._results[name]  # it is read under other indices than its own
        fill, stats = self._annotations[result]
        if name not in self._summaries:
            summary = summarize(self.estimator, stats, result.indices, result.dtype, fill)
            self._summaries[name] = summary
        return Annotation(fill, self.estimator.from_tensor(self._summaries[name], indices))

    def _work_of(self, expr: Expr) -> tuple[Work, ...]:
        """The reads and the costly operations of one iteration."""
        found = self._work.get(expr)
        if found is None:
            found = ()
            if isinstance(expr, Access) and expr.indices:
                found = (self._read(expr),)
            elif is_join(expr):
                found = (Work(expr.free, cost.SPARSE_READ, expr.free),)
            elif isinstance(expr, Map) and expr.op == OR_ELSE:
                found = self._work_of(expr.args[1])
            elif isinstance(expr, Map) and expr.free:
                found = tuple([w for arg in dict.fromkeys(expr.args) for w in self._work_of(arg)])
                if own := cost.operator_cost(expr.op) + self._merging_cost(expr):
                    found += (Work(expr.free, own),)
            self._work[expr] = found
        return found

    def annihilates(self, node: Map, arg: Expr) -> bool:
        """Whether the node is likely to have entries only where this argument does."""
        fill = self.annotate(arg).fill
        return fill is not None and usually_annihilates(node.op, node.args.index(arg), fill)

    def _merging_cost(self, node: Map) -> float:
        if len(node.args) == 1 or self.annihilates(node, node.args[0]):
            return 0.0
        sparse = [x for x in dict.fromkeys(node.args) if any(w.sparse for w in self._work_of(x))]
        return cost.MERGE * max(sum(not self.annihilates(node, x) for x in sparse) - 1, 0)

    def _read(self, access: Access) -> Work:
        if not self.is_sparse(access):
            read = cost.dense_read(dense_size(access.indices))
            return Work(access.free, read, density=min(self.density(access), 1.0))
        if access.name in self.tensors:
            levels, order = self.tensors[access.name].format
            dense = [access.indices[order[-1]]] if levels[-1] == DENSE else []
        else:
            dense = self._dense_levels(self.annotate(access).stats, access.indices)
        return Work(access.free, cost.SPARSE_READ, access.free.difference(dense))

    def _dense_levels(self, stats: Any, indices: tuple[Index, ...]) -> list[Index]:
        """At most one short index along which a result is dense wherever it has entries."""
        estimator = self.estimator
        for index in indices if len(indices) > 1 else ():
            if 1 < index.extent <= _LONGEST_RUN:
                runs = estimator.estimate(estimator.aggregate(stats, (index,)))
                if estimator.estimate(stats) >= _FULL_RUN * runs * index.extent:
                    return [index]
        return []

    def _prover(self, expr: Expr) -> Prover | None:
        """What decides whether an argument's fill annihilates, if likely bounds are not to."""
        return None

    def _bounds(self, expr: Expr) -> Bounds:
        return bounds(expr, self._likely_bounds)

    def _likely_bounds(self, name: str) -> Bounds:
        tensor = self.tensors.get(name)
        if tensor is not None and tensor.shape:
            return tensor.bounds
        dtype = self._results[name].dtype if tensor is None else tensor.dtype
        likely = bounds_of_values(np.asarray(dtype.type(_ORDINARY_VALUE)))
        if tensor is None and self.density(self._results[name]) < 1:
            fill = self._annotations[self._results[name]].fill
            return likely if fill is None else hull(likely, bounds_of_values(np.asarray(fill)))
        return likely
