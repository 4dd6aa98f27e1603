"""Forms under which queries that differ only in index names and argument order are equal."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from galley_mlir.ir.expr import (
    Access,
    Aggregate,
    Expr,
    Index,
    Literal,
    Map,
    Sweep,
    rename_indices,
    walk,
)
from galley_mlir.ir.logical import LogicalQuery


def canonical_form(query: LogicalQuery) -> tuple[str, tuple[Index, ...]]:
    """The key, and the result's indices in the order in which the key lists them.

    Equal keys mean equal queries. A few equal queries with much symmetry get different keys.
    """
    colors = _colors(query)
    numbers: dict[Index, int] = {}

    def number(index: Index) -> str:
        return f"{numbers.setdefault(index, len(numbers))}:{index.extent}"

    body = _text(_sorted(query.body, colors), number)
    reduced = sorted(number(index) for index in query.reduced)
    kept = sorted(query.indices, key=number)
    key = f"{[number(index) for index in kept]}{query.op and query.op.key!r}{reduced}{body}"
    return key, tuple(kept)


def bound_by_number(expr: Expr) -> Expr:
    """The expression with its bound indices numbered, to compare it whatever their names."""
    bound = (index for node in walk(expr) if isinstance(node, Aggregate) for index in node.indices)
    names = {index: Index(f"#{k}", index.extent) for k, index in enumerate(dict.fromkeys(bound))}
    return rename_indices(expr, names) if names else expr


def _colors(query: LogicalQuery) -> dict[Index, str]:
    """A label for each index that tells where it is used, and not what it is called."""
    uses: defaultdict[Index, list[tuple[str, int]]] = defaultdict(list)
    for node in walk(query.body):
        if isinstance(node, Access):
            for position, index in enumerate(node.indices):
                uses[index].append((node.name, position))
    return {i: f"{i in query.reduced}{sorted(uses[i])}" for i in query.indices + query.reduced}


def _sorted(expr: Expr, colors: dict[Index, str]) -> Expr:
    if not isinstance(expr, Map):
        return expr
    args = [_sorted(arg, colors) for arg in expr.args]
    if expr.op.commutative and (expr.op.associative or len(args) == 2):
        args.sort(key=lambda arg: _text(arg, colors.__getitem__))
    return Map(expr.op, tuple(args), expr.dtype)


def _text(expr: Expr, show: Callable[[Index], str]) -> str:
    match expr:
        case Access(name, indices, _):
            return f"{name!r}[{','.join(map(show, indices))}]"
        case Literal(value):
            return f"{value.dtype.str}#{value.tobytes().hex()}"
        case Aggregate(op, indices, body):
            return f"{op.key!r}[{','.join(map(show, indices))}]({_text(body, show)})"
        case Sweep(verb, index, into, args):
            inside = ",".join([_text(arg, show) for arg in args])
            return f"{verb!r}[{show(index)},{show(into)}]({inside})"
        case Map(op, args, dtype):
            return f"{op.key!r}{dtype.str}({','.join([_text(arg, show) for arg in args])})"
    return f"<{show(expr.index)}>"
