"""Parts of tensors and of expressions: fixed positions, slices and diagonals.

Both front ends take a part of a formula as the same formula over parts of what it reads.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.build import apply, literal
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Index, IndexValue, rewrite
from galley_mlir.ir.operators import ADD, MULTIPLY
from galley_mlir.ir.rearrangements import Gather, Select, Stride


class Along(NamedTuple):
    """A dimension is read at `start + step * index`."""

    along: Index
    start: int = 0
    step: int = 1


Pick: TypeAlias = int | Along
"""How one dimension is read: at a fixed position, or along an index."""

NamePart: TypeAlias = Callable[[Access, Select], str]
"""Gives a name by which to read a part of the tensor that an access reads."""


def as_select(picks: Sequence[Pick]) -> tuple[Select, tuple[Index, ...]]:
    """The part that the picks read, and its indices, which are distinct."""
    indices = tuple(dict.fromkeys(x.along for x in picks if isinstance(x, Along)))
    strides = (Stride(indices.index(x.along), *x[1:]) if isinstance(x, Along) else x for x in picks)
    return Select(tuple(strides), tuple(index.extent for index in indices)), indices


def as_gather(
    groups: Sequence[tuple[Index, ...]], keyed: Sequence[bool]
) -> tuple[Gather, tuple[Index, ...]]:
    """The gather that reads each dimension along its group of indices, and the result's indices.

    A dimension that is `keyed` is read at a key over its group. Any other has a group of one.
    """
    indices = tuple(dict.fromkeys(index for group in groups for index in group))
    picks = tuple(
        tuple(map(indices.index, group)) if is_keyed else indices.index(group[0])
        for group, is_keyed in zip(groups, keyed, strict=True)
    )
    return Gather(picks, tuple(index.extent for index in indices)), indices


def as_picks(part: Select, indices: Sequence[Index]) -> list[Pick]:
    """The inverse of `as_select`."""
    return [Along(indices[x.axis], *x[1:]) if isinstance(x, Stride) else x for x in part.picks]


def is_whole(part: Select, shape: tuple[int, ...]) -> bool:
    """Whether the selection leaves a tensor of this shape as it is."""
    return part.shape == shape and part.picks == tuple(map(Stride, range(len(shape))))


def composed(first: Select, second: Select) -> Select:
    """The one selection that does `first` and then `second`."""

    def through(pick: int | Stride) -> int | Stride:
        if isinstance(pick, int):
            return pick
        then = second.picks[pick.axis]
        if isinstance(then, int):
            return pick.start + pick.step * then
        return Stride(then.axis, pick.start + pick.step * then.start, pick.step * then.step)

    return Select(tuple(map(through, first.picks)), second.shape)


def part_of(expr: Expr, picks: Mapping[Index, Pick], name_part: NamePart) -> Expr:
    """The expression with some of its indices fixed or shifted."""

    def substitute(node: Expr) -> Expr:
        if isinstance(node, Access):
            part, indices = as_select([picks.get(index, Along(index)) for index in node.indices])
            return Access(name_part(node, part), indices, node.dtype)
        if isinstance(node, IndexValue) and node.index in picks:
            return _coordinate(picks[node.index])
        return node

    return rewrite(expr, substitute)


def _coordinate(pick: Pick) -> Expr:
    if not isinstance(pick, Along):
        return literal(pick, INDEX_DTYPE)
    value: Expr = IndexValue(pick.along)
    if pick.step != 1:
        value = apply(MULTIPLY, value, pick.step)
    return apply(ADD, value, pick.start) if pick.start else value
