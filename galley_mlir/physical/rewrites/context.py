"""What the rules know about a query, and the `Split` with which most of them answer."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from galley_mlir.ir.algebra import bounds, identity
from galley_mlir.ir.expr import Access, Expr, Literal, Map, accesses, ordered_indices, rewrite
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.facts import as_facts
from galley_mlir.ir.properties.traits import FULL, Traits
from galley_mlir.ir.support import NO_SUPPORT, Support, map_support


class Split(NamedTuple):
    """Queries to run in place of one, each to be rewritten in its turn. The last has its name."""

    queries: tuple[LogicalQuery, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.queries))


class RewriteContext:
    """The facts about one query's operands, and about the nodes of its body."""

    def __init__(
        self,
        query: LogicalQuery,
        traits: Mapping[str, Traits],
        fills: Mapping[str, Scalar],
        bounds_of: Callable[[str], Bounds],
        tuned: bool,
        twins: Iterable[tuple[str, str]] = (),
    ) -> None:
        self.traits, self.tuned, self.twins = traits, tuned, dict(twins if tuned else ())
        self.identity = None if query.op is None else identity(query.op, query.dtype)
        self._facts = as_facts(bounds_of)
        self.supports: dict[Expr, Support] = {}
        """The support of each `Map` in the body, once `fold_constants` has run."""
        space = math.prod(index.extent for index in query.indices + query.reduced)
        names = {access.name for access in accesses(query.body)}
        self.is_all_dense = all(traits[x].format.is_dense for x in names)
        """Whether every operand is stored dense, so that no loop merges."""
        self._fills = {x: None if _is_dense(traits[x], space) else fills[x] for x in names}
        # A query that was rewritten before reads the names that it got then, the newest among them.
        taken = (name.removeprefix(f"{query.name}$") for name in traits)
        numbers = itertools.count(1 + max((int(x) for x in taken if x.isdecimal()), default=0))
        self.fresh_name = lambda: f"{query.name}${next(numbers)}"

    def fill(self, expr: Expr) -> Scalar | None:
        """The node's fill, or a scalar's value. It is None for what is treated as dense."""
        match expr:
            case Literal(value):
                return value
            case Access(name):
                return self._fills[name]
        return self.supports.get(expr, NO_SUPPORT).fill

    def support(self, node: Map) -> Support:
        """The support of a node whose arguments' supports are noted."""
        facts = self._facts
        return map_support(
            node,
            [self.fill(arg) for arg in node.args],
            lambda expr: bounds(expr, facts.measure),
            lambda question: facts.proves(lambda view: question(lambda x: bounds(x, view))),
        )

    def store(self, query: LogicalQuery, part: Expr | None) -> LogicalQuery | Split:
        """Give a part of the body a query of its own. With no part, the query stays as it is."""
        if part is None:
            return query
        stored = LogicalQuery(self.fresh_name(), ordered_indices(part), None, (), part)
        alias = Access(stored.name, stored.indices, part.dtype)
        return Split((stored, replace(query, body=substitute(query.body, part, alias))))


def substitute(body: Expr, part: Expr, replacement: Expr) -> Expr:
    return rewrite(body, lambda node: replacement if node == part else node)


def _is_dense(traits: Traits, space: int) -> bool:
    """Whether to ignore an operand's fill: many entries are set, or it could spare no work."""
    spans_query = traits.format.is_dense and math.prod(traits.shape) == space
    is_dense = traits.size_class == FULL or (spans_query and not traits.given_sparse)
    return bool(traits.shape) and is_dense
