"""Splits a body that would compile slowly.

>>> try_rule(split_kernel, "y[i] = a[i] + b[i] + c[i] + d[i]", **dict.fromkeys("abcd", "sparse"))
$1[i] = a[i] + b[i] + c[i]
y[i] = d[i] + $1[i]

A kernel has a case for each combination of sparse operands that can meet in a union, so its size
is exponential in their number. Products and dense operands only add to it. The regrouped terms
may round differently.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace

from galley_mlir.ir.expr import Access, Expr, Index, Map, accesses, children, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.terms import combine, is_product, reads_tensors, replace_argument

_MOST_CASES = 7
"""The most cases in a kernel: those of a union of three sparse operands."""

_MOST_OPERANDS = 12
"""The most tensors that a kernel reads, which bounds its compile time."""

_GROWTH = 4
"""A stored part may have this many times the entries of the query's body and operands."""


def split_kernel(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    splitter = _Splitter(catalog, query.body)
    if splitter.fits(query.body):
        return query
    return replace(query, body=rewrite(query.body, splitter.split))


@dataclass
class _Splitter:
    catalog: Catalog
    body: Expr

    def fits(self, expr: Expr) -> bool:
        operands = {access for access in accesses(expr) if access.indices}
        return len(operands) <= _MOST_OPERANDS and self._cases(expr) <= _MOST_CASES

    def split(self, node: Expr) -> Expr:
        """Store parts of a node until it fits. Its arguments each fit already."""
        if not isinstance(node, Map) or self.fits(node):
            return node
        result = self._store_groups(node) if is_product(node) else node
        weights = [(self._cases(arg), len(accesses(arg))) for arg in children(result)]
        for position in sorted(range(len(weights)), key=weights.__getitem__, reverse=True):
            assert isinstance(result, Map)
            arg = result.args[position]
            if not self.fits(result) and self._is_worth_storing(arg):
                result = replace_argument(result, position, self.catalog.store(arg))
        return result

    def _store_groups(self, node: Map) -> Expr:
        """Join arguments with the same indices, oldest first, so that the queries look alike."""
        queues: dict[frozenset[Index], deque[Expr]] = {}
        for arg in node.args:
            queues.setdefault(arg.free, deque()).append(arg)

        def whole() -> Expr:
            return combine(node.op, [arg for queue in queues.values() for arg in queue])

        for free, queue in queues.items():
            while free and len(queue) > 1:
                expr = whole()
                if len(children(expr)) <= 4 * _MOST_OPERANDS and self.fits(expr):
                    break
                group = [queue.popleft()]
                while queue and self.fits(combine(node.op, [*group, queue[0]])):
                    group.append(queue.popleft())
                part = combine(node.op, group)
                if not isinstance(part, Map):
                    second = queue.popleft()
                    if isinstance(second, Map) and reads_tensors(second) and self._is_small(second):
                        second = self.catalog.store(second)
                    part = combine(node.op, [part, second])
                if not reads_tensors(part) or not self._is_small(part):
                    queue.append(part)
                    break
                queue.append(self.catalog.store(part))
        return whole()

    def _is_worth_storing(self, part: Expr) -> bool:
        """Whether it has several operands, and not many more entries than the query touches."""
        operands = dict.fromkeys(access for access in accesses(part) if access.indices)
        return len(operands) > 1 and self._is_small(part)

    def _is_small(self, part: Expr) -> bool:
        nnz, operands = self.catalog.nnz, dict.fromkeys(x for x in accesses(part) if x.indices)
        return nnz(part) <= _GROWTH * (nnz(self.body) + sum(map(nnz, operands)))

    def _cases(self, expr: Expr) -> int:
        """The number of combinations of sparse operands that a kernel must tell apart."""
        if isinstance(expr, Access):
            return int(self.catalog.is_sparse(expr))
        if not isinstance(expr, Map):
            return 0
        if len(reads := {x for x in accesses(expr) if x.indices}) == 1:
            return self._cases(reads.pop())
        joined, united = [], []
        for arg in dict.fromkeys(expr.args):
            if (cases := self._cases(arg)) and self.catalog.annihilates(expr, arg):
                joined.append(cases)
            else:
                united.append(cases + 1)
        return math.prod(joined) * math.prod(united) - (0 if joined else 1)
