"""Splits a body that would compile slowly.

    A + B + C + D + E   becomes  $1 = A + B + C;  D + E + $1

A kernel has a case for each combination of sparse operands that can meet in a union, so its size
is exponential in their number. Products and dense operands only add to it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from galley_mlir.ir.expr import Access, Expr, Index, Map, accesses, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.logical.analysis.terms import combine, is_product, reads_tensors, replace_argument
from galley_mlir.logical.search.catalog import Catalog

_MOST_CASES = 7
"""A union of three sparse operands has this many."""

_MOST_OPERANDS = 12
_GROWTH = 4


def split_kernel(query: LogicalQuery, catalog: Catalog) -> LogicalQuery:
    splitter = _Splitter(catalog, query.body)
    if splitter.fits(query.body):
        return query
    return replace(query, body=rewrite(query.body, splitter.split))


class _Splitter:
    def __init__(self, catalog: Catalog, body: Expr) -> None:
        self._catalog = catalog
        self._body = body

    def fits(self, expr: Expr) -> bool:
        operands = {access for access in accesses(expr) if access.indices}
        return len(operands) <= _MOST_OPERANDS and self._cases(expr) <= _MOST_CASES

    def split(self, node: Expr) -> Expr:
        """Store parts of a node until it fits. Its arguments each fit already."""
        if not isinstance(node, Map) or self.fits(node):
            return node
        if is_product(node):
            node = self._store_groups(node)
        if isinstance(node, Map):
            for position in sorted(range(len(node.args)), key=self._heaviest_first(node)):
                assert isinstance(node, Map)
                arg = node.args[position]
                if not self.fits(node) and self._is_worth_storing(arg):
                    node = replace_argument(node, position, self._store(arg))
        return node

    def _store_groups(self, node: Map) -> Expr:
        """Join arguments with the same indices, oldest first, so that the queries look alike."""
        queues: dict[frozenset[Index], deque[Expr]] = {}
        for arg in node.args:
            queues.setdefault(arg.free, deque()).append(arg)

        def whole() -> Expr:
            return combine(node.op, [arg for queue in queues.values() for arg in queue])

        for free, queue in queues.items():
            while free and len(queue) > 1 and not self._fits_as_arguments(whole()):
                group = [queue.popleft()]
                while queue and self.fits(combine(node.op, [*group, queue[0]])):
                    group.append(queue.popleft())
                part = combine(node.op, group)
                if not isinstance(part, Map):
                    part = combine(node.op, [part, self._stored_if_compound(queue.popleft())])
                if not reads_tensors(part):
                    queue.append(part)
                    break
                queue.append(self._store(part))
        return whole()

    def _fits_as_arguments(self, expr: Expr) -> bool:
        many = isinstance(expr, Map) and len(expr.args) > 4 * _MOST_OPERANDS
        return not many and self.fits(expr)

    def _stored_if_compound(self, expr: Expr) -> Expr:
        return self._store(expr) if isinstance(expr, Map) and reads_tensors(expr) else expr

    def _heaviest_first(self, node: Map) -> Callable[[int], tuple[int, int]]:
        return lambda k: (-self._cases(node.args[k]), -len(accesses(node.args[k])))

    def _is_worth_storing(self, part: Expr) -> bool:
        """It has several operands, and no more entries than the query would touch anyway."""
        operands = dict.fromkeys(access for access in accesses(part) if access.indices)
        if len(operands) < 2:
            return False
        nnz = self._catalog.nnz
        return nnz(part) <= _GROWTH * (nnz(self._body) + sum(map(nnz, operands)))

    def _store(self, part: Expr) -> Access:
        return self._catalog.draft(None, (), part)

    def _cases(self, expr: Expr) -> int:
        if isinstance(expr, Access):
            return int(self._catalog.is_sparse(expr))
        if not isinstance(expr, Map):
            return 0
        cases = {arg: self._cases(arg) for arg in expr.args}
        joined = [n for arg, n in cases.items() if n and self._catalog.annihilates(expr, arg)]
        united = [
            n + 1 for arg, n in cases.items() if n and not self._catalog.annihilates(expr, arg)
        ]
        return math.prod(joined) * math.prod(united) - (0 if joined else 1)
