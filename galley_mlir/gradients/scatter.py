"""The transpose of a slice or a gather: each entry is added at the place that it was read from."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial, reduce

from galley_mlir.gradients.writer import ProgramWriter, indices_of
from galley_mlir.ir.build import aggregate, apply, cast, literal
from galley_mlir.ir.expr import INDEX_DTYPE, Expr, Index, IndexValue
from galley_mlir.ir.input import Rearrange
from galley_mlir.ir.operators import ADD, AND, BOOL, EQUAL, MULTIPLY, REMAINDER, WHERE
from galley_mlir.ir.rearrangements import Concat, Gather, OneHot, Reshape, Select, Stride
from galley_mlir.logical.analysis.terms import combine

VAST_EXTENT = 2**24
"""A slice of a longer dimension is padded with zeros, since a join would list its positions."""


def is_vast(shape: Sequence[int]) -> bool:
    return max(shape, default=0) > VAST_EXTENT


def scattered(step: Rearrange, cotangent: str, stem: str, writer: ProgramWriter) -> str:
    """Add the term that the step's first source gets, as a sum over the places that match."""
    action, (source, *keys) = step.action, step.sources
    assert isinstance(action, Select | Gather)
    places = writer.read(source).indices
    picks = [
        Stride(x) if isinstance(action, Gather) and type(x) is int else x for x in action.picks
    ]
    strides = {d: pick for d, pick in enumerate(picks) if isinstance(pick, Stride)}
    along = list(indices_of(action.shape, "j"))
    for d, stride in strides.items():
        is_alone = sum(x.axis == stride.axis for x in strides.values()) == 1
        index = along[stride.axis]
        if is_alone and is_vast([places[d].extent]):
            cotangent = _padded(cotangent, stride, places[d].extent, writer)
            along[stride.axis] = places[d]
        elif stride[1:] == (0, 1) and index not in places and index.extent == places[d].extent:
            along[stride.axis] = places[d]
    tests: list[Expr] = []
    tables: dict[tuple[Index, ...], list[tuple[Index, str]]] = {}
    for place, pick in zip(places, picks, strict=True):
        if isinstance(pick, Stride):
            if along[pick.axis] != place:
                tests.append(apply(EQUAL, IndexValue(place), _position(along[pick.axis], pick)))
        elif isinstance(pick, int):
            tests += [apply(EQUAL, IndexValue(place), pick)] if place.extent > 1 else []
        elif pick:
            rows, key = _distinct([along[axis] for axis in pick], keys.pop(0), writer)
            tables.setdefault(rows, []).append((place, key))
        else:
            key_of = cast(writer.read(keys.pop(0)), INDEX_DTYPE)
            position = writer.define("(place)", apply(REMAINDER, key_of, place.extent))
            tests.append(apply(EQUAL, IndexValue(place), position))
    value: Expr = writer.read(cotangent, along)
    if tests:
        value = apply(WHERE, reduce(partial(apply, AND), tests), value, 0)
    for rows, columns in tables.items():
        indices, names = (*rows, *(x for x, _ in columns)), [name for _, name in columns]
        one_hot = OneHot(tuple(x.extent for x in indices))
        table = writer.rearrange(f"one_hot({','.join(names)})", one_hot, *names, dtype=BOOL)
        value = combine(MULTIPLY, [cast(writer.read(table, indices), value.dtype), value])
    summed = aggregate(ADD, [x for x in along if x not in places], value)
    return writer.define(stem, summed, places).name


def _padded(name: str, stride: Stride, extent: int, writer: ProgramWriter) -> str:
    """The tensor with zeros at the places of an axis that the stride passes over."""
    (shape, dtype, _), (axis, start, step) = writer.types[name], stride
    count, picks = shape[axis], [*map(Stride, range(len(shape)))]

    def shaped(*extents: int) -> tuple[int, ...]:
        return (*shape[:axis], *extents, *shape[axis + 1 :])

    def zeros(*extents: int) -> str:
        return writer.define("(zeros)", literal(0, dtype), indices_of(shaped(*extents))).name

    if step < 0:
        back = (*picks[:axis], Stride(axis, count - 1, -1), *picks[axis + 1 :])
        name = writer.rearrange(name, Select(back, shape), name)
        start, step = start + step * (count - 1), -step
    span = (count - 1) * step + 1
    if span > count:
        name = writer.rearrange(name, Reshape(shaped(count, 1)), name)
        gaps = Concat(axis + 1, shaped(count, step))
        name = writer.rearrange(name, gaps, name, zeros(count, step - 1))
        name = writer.rearrange(name, Reshape(shaped(count * step)), name)
        name = writer.rearrange(name, Select(tuple(picks), shaped(span)), name)
    if span == extent:
        return name
    before, after = ([zeros(x)] if x else [] for x in (start, extent - start - span))
    return writer.rearrange(name, Concat(axis, shaped(extent)), *before, name, *after)


def _distinct(
    indices: Collection[Index], key: str, writer: ProgramWriter
) -> tuple[tuple[Index, ...], str]:
    """A key that runs along some index twice, as its diagonal."""
    rows = tuple(dict.fromkeys(indices))
    if len(rows) == len(indices):
        return rows, key
    picks = tuple(Stride(rows.index(x)) for x in indices)
    return rows, writer.rearrange(key, Select(picks, tuple(x.extent for x in rows)), key)


def _position(index: Index, stride: Stride) -> Expr:
    value: Expr = IndexValue(index)
    value = value if stride.step == 1 else apply(MULTIPLY, value, stride.step)
    return apply(ADD, value, stride.start) if stride.start else value
