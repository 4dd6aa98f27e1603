"""Expressions in index notation, shared by the three dialects.

    sum[j](A[i,j] * 2)  is  Aggregate(ADD, (j,), Map(MULTIPLY, (Access("A", (i, j)), Literal(2))))

Every node is immutable, and has a `dtype` and a set of `free` indices: those that it varies with.
The arguments of a `Map` already have the dtypes that its operator computes in, so promotion is
explicit, as `cast` nodes. `ir.build` makes nodes that keep this rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from operator import is_
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from galley_mlir.ir.operator import DType, Operator, Scalar
from galley_mlir.ir.verbs import Verb
from galley_mlir.threadsafe import kept_property

INDEX_DTYPE = np.dtype(np.int64)


class Index(NamedTuple):
    """An index variable, which runs over `range(extent)`."""

    name: str
    extent: int


@dataclass(frozen=True)
class Literal:
    """A constant. Two are equal when their dtypes and bits are, so NaN equals NaN."""

    value: Scalar = field(compare=False)
    _bits: tuple[str, bytes] = field(init=False, repr=False)
    free: ClassVar[frozenset[Index]] = frozenset()

    def __post_init__(self) -> None:
        object.__setattr__(self, "_bits", (self.value.dtype.str, self.value.tobytes()))

    @property
    def dtype(self) -> DType:
        return self.value.dtype


@dataclass(frozen=True)
class Access:
    """`name[indices]`: an input or an earlier result (the paper's Input and Alias).

    The indices are distinct, one for each dimension.
    """

    name: str
    indices: tuple[Index, ...]
    dtype: DType

    @kept_property
    def free(self) -> frozenset[Index]:
        return frozenset(self.indices)


@dataclass(frozen=True)
class IndexValue:
    """An index used as a number, as in `(i < j)`."""

    index: Index
    dtype: ClassVar[DType] = INDEX_DTYPE

    @property
    def free(self) -> frozenset[Index]:
        return frozenset((self.index,))


class _Branch:
    """A node with children. It keeps what searches ask of the same subtrees again and again."""

    __match_args__: ClassVar[tuple[str, ...]]

    @kept_property
    def _hash(self) -> int:
        return hash(tuple([getattr(self, name) for name in self.__match_args__]))

    @kept_property
    def _accesses(self) -> list[Access]:
        found = []
        for child in children(self):  # type: ignore[arg-type]
            if isinstance(child, _Branch):
                found += child._accesses
            elif isinstance(child, Access):
                found.append(child)
        return found

    @kept_property
    def holds_aggregate(self) -> bool:
        for child in children(self):  # type: ignore[arg-type]
            if isinstance(child, _Branch) and child.holds_aggregate:
                return True
        return isinstance(self, Aggregate)

    def __getstate__(self) -> dict[str, Any]:
        # String hashes differ between processes, so the hash must not travel.
        return {name: getattr(self, name) for name in self.__match_args__}


@dataclass(frozen=True)
class Map(_Branch):
    """`op(args)`, applied pointwise. An associative operator may have more than two arguments."""

    op: Operator
    args: tuple[Expr, ...]
    dtype: DType

    @kept_property
    def free(self) -> frozenset[Index]:
        return frozenset().union(*[arg.free for arg in self.args])

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True)
class Aggregate(_Branch):
    """`op[indices](body)`. The body is repeated along any of the indices that it lacks."""

    op: Operator
    indices: tuple[Index, ...]
    body: Expr

    @property
    def dtype(self) -> DType:
        return self.body.dtype

    @kept_property
    def free(self) -> frozenset[Index]:
        return self.body.free.difference(self.indices)

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True)
class Sweep(_Branch):
    """`verb[index](args)`: a scan, a top-k or a sort of each fiber of `args[0]` along `index`.

    The result runs along `into` instead, which is `index` itself but for a shortened sort. The
    other arguments have no indices. A sweep is always the whole right side of a query, so no rule
    meets one inside an expression. Its query cannot be cut along `index` as others can.
    """

    verb: Verb
    index: Index
    into: Index
    args: tuple[Expr, ...]
    dtype: DType

    @kept_property
    def free(self) -> frozenset[Index]:
        return self.args[0].free - {self.index} | {self.into}

    def __hash__(self) -> int:
        return self._hash


Expr: TypeAlias = Literal | Access | IndexValue | Map | Aggregate | Sweep


def children(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, (Map, Sweep)):
        return expr.args
    return (expr.body,) if isinstance(expr, Aggregate) else ()


def with_children(expr: Expr, new: tuple[Expr, ...]) -> Expr:
    match expr:
        case Map(op, _, dtype):
            return Map(op, new, dtype)
        case Aggregate(op, indices, _):
            return Aggregate(op, indices, new[0])
        case Sweep(verb, index, into, _, dtype):
            return Sweep(verb, index, into, new, dtype)
    return expr


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, parents first and left to right."""
    stack = [expr]
    while stack:
        node = stack.pop()
        yield node
        if isinstance(node, _Branch):
            stack += children(node)[::-1]


def accesses(expr: Expr) -> list[Access]:
    """Every access, left to right, with repeats."""
    if isinstance(expr, _Branch):
        return expr._accesses.copy()
    return [expr] if isinstance(expr, Access) else []


def rewrite(expr: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply `rule` to every node, children first."""
    if not isinstance(expr, _Branch):
        return rule(expr)
    old = children(expr)
    new = tuple([rewrite(child, rule) for child in old])
    return rule(expr if all(map(is_, new, old)) else with_children(expr, new))


def rename_indices(expr: Expr, names: Mapping[Index, Index]) -> Expr:
    """Rename free and bound indices alike. The caller must see that no new name clashes."""

    def rename(node: Expr) -> Expr:
        match node:
            case Access(name, indices, dtype):
                return Access(name, tuple(names.get(i, i) for i in indices), dtype)
            case IndexValue(index):
                return IndexValue(names.get(index, index))
            case Aggregate(op, indices, body):
                return Aggregate(op, tuple(names.get(i, i) for i in indices), body)
            case Sweep(verb, index, into, args, dtype):
                return Sweep(verb, names.get(index, index), names.get(into, into), args, dtype)
        return node

    return rewrite(expr, rename)


def ordered_indices(expr: Expr) -> tuple[Index, ...]:
    """The free indices in order of first use, so that no plan depends on the order of a set."""
    seen: dict[Index, None] = {}
    for node in walk(expr):
        if isinstance(node, Access):
            seen.update(dict.fromkeys(node.indices))
        elif isinstance(node, IndexValue):
            seen[node.index] = None
    if isinstance(expr, Sweep):
        seen = dict.fromkeys(expr.into if x == expr.index else x for x in (*seen, expr.index))
    return tuple(index for index in seen if index in expr.free)
