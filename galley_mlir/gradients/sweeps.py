"""The tangents of scans, top-k and sorts."""

from __future__ import annotations

from dataclasses import dataclass, replace

from galley_mlir.errors import ProgramError
from galley_mlir.gradients.flatten import EXTREMES, pin
from galley_mlir.gradients.tangents import Tangents, times, total
from galley_mlir.ir.build import apply, cast
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, Literal, Sweep
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.operator import Operator
from galley_mlir.ir.operators import (
    ADD,
    AND,
    DIVIDE,
    EQUAL,
    GREATER,
    MAXIMUM,
    MULTIPLY,
    OPERATORS,
    SUBTRACT,
    WHERE,
)
from galley_mlir.ir.rearrangements import Gather
from galley_mlir.ir.verbs import Keep, Scan, Sort


@dataclass(frozen=True)
class SumFromEnd(Scan):
    """The transpose of a running sum. `narrow` writes it with two reversals."""


def running(op: Operator, index: Index, x: Expr) -> Sweep:
    return Sweep(Scan(op), index, index, (x,), x.dtype)


def swept(node: Sweep, result: Access, tangents: Tangents, order: int) -> Expr:
    """The tangent of a sweep. It is exact for derivatives up to this `order`."""
    writer, (x, *others) = tangents.writer, node.args
    tangent = tangents.of(x)
    assert tangent is not None
    match node.verb:
        case Keep() as verb:
            worst = Literal(verb.worst(x.dtype))
            winners = writer.define("(winners)", replace(node, args=(x, others[0], worst)))
            return times(tangent, tangents.named(differs(winners, worst)))
        case Sort() as verb:
            positions = replace(node, verb=replace(verb, positions=True), dtype=INDEX_DTYPE)
            order_of = writer.define("(order)", positions, result.indices)
            along = tuple(node.index if i == node.into else i for i in result.indices)
            return _taken(tangents.linear(tangent, along), node.index, order_of, tangents)
        case Scan(op) if op == ADD:
            return replace(node, args=(tangent,))
        case Scan(op) if op == MULTIPLY:
            return _of_products(x, node.index, tangent, result, tangents, order)
        case Scan(op) if op in EXTREMES:
            return _of_extremes(x, node.index, tangent, result, tangents)
    raise ProgramError(f"{node.verb.name} has no derivative; wrap it in stop_gradient")


def _along(source: Access, index: Index, keys: Access) -> Gather:
    """Reads each fiber at the keys, which have all the indices of the result."""
    every = tuple(range(len(keys.indices)))
    picks = tuple(every if x == index else keys.indices.index(x) for x in source.indices)
    return Gather(picks, tuple(x.extent for x in keys.indices))


def _taken(source: Access, index: Index, keys: Access, tangents: Tangents) -> Access:
    return replace(
        keys,
        name=tangents.moved(_along(source, index, keys), source, keys.name),
        dtype=source.dtype,
    )


def _of_products(
    x: Expr, index: Index, tangent: Access, result: Access, tangents: Tangents, order: int
) -> Expr:
    """A factor's slope is the product over it, and a zero's is the product with 1 in its place.

    Beyond the first zero of a fiber that is zero too, but each order needs one zero more.
    """
    define, linear = tangents.writer.define, tangents.linear
    is_zero = define("(is zero)", apply(EQUAL, x, 0))
    count = define("(zeros)", running(ADD, index, cast(is_zero, INDEX_DTYPE)))
    inverse = tangents.named(apply(WHERE, is_zero, 0, apply(DIVIDE, 1, x)))
    terms = [times(linear(running(ADD, index, linear(times(tangent, inverse)))), result)]
    for rank in range(1, order + 1):
        is_next = tangents.named(apply(AND, is_zero, apply(EQUAL, count, rank)))
        without = define("(product)", running(MULTIPLY, index, apply(WHERE, is_next, 1, x)))
        terms.append(times(linear(running(ADD, index, linear(times(tangent, is_next)))), without))
    return total(terms)


def _of_extremes(
    x: Expr, index: Index, tangent: Access, result: Access, tangents: Tangents
) -> Expr:
    """The mean of the tangents at the place that first had the extreme, and at later ties."""
    writer, indices, place = tangents.writer, result.indices, IndexValue(index)
    pin(x, writer, tangents.known)

    def at(source: Access, keys: Access) -> Access:
        name = writer.rearrange("(taken)", _along(source, index, keys), source.name, keys.name)
        return writer.read(name, indices)

    earlier = writer.define("(earlier)", apply(MAXIMUM, apply(SUBTRACT, place, 1), 0), indices)
    is_same = apply(AND, apply(EQUAL, at(result, earlier), result), apply(GREATER, place, 0))
    first = running(MAXIMUM, index, apply(WHERE, is_same, 0, place))
    start = writer.define("(first)", first, indices)
    # These sums reach all later places, so they must take in no tangent that may be NaN.
    is_tied = apply(AND, apply(EQUAL, x, result), apply(OPERATORS["isfinite"], x))
    ties = writer.define("(ties)", apply(AND, is_same, is_tied))
    counts = writer.define("(count)", running(ADD, index, cast(ties, INDEX_DTYPE)), indices)
    count = cast(apply(ADD, apply(SUBTRACT, counts, at(counts, start)), 1), x.dtype)
    tied = tangents.linear(apply(WHERE, ties, tangent, 0))
    sums = tangents.linear(running(ADD, index, tied), indices)
    rest = tangents.linear(total([tangent, times(sums, Literal(x.dtype.type(-1)))]), indices)
    whole = total([sums, _taken(rest, index, start, tangents)])
    return times(whole, tangents.named(apply(DIVIDE, 1, count)))
