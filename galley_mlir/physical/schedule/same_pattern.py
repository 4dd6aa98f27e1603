"""Recognises a result with the pattern of a sparse operand, so that only values are written.

`2 * A[i,j]` or `sigmoid(A[i,j])` has its entries where `A` has. So the result takes `A`'s levels,
and the kernel is one vectorised loop over the values. An aggregate of all its entries, such as a
norm, is such a loop too. `A[i,j] * x[j]` and `A[i,j] * sum[k](U[i,k] * V[j,k])` keep their loops,
and write each value at the position of `A`'s entry. Operands with `A`'s own levels count as `A`.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace

from galley_mlir.ir.formats import COMPRESSED, DENSE
from galley_mlir.ir.kernel import (
    ITERATE,
    LOCATE,
    Apply,
    Coordinate,
    KernelForm,
    Node,
    OperandForm,
    Read,
    nodes,
    varying_leaves,
)
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical import costs
from galley_mlir.physical.schedule.protocols import Schedule
from galley_mlir.physical.schedule.sizes import Sizes

_LEAST_ENTRIES = 256
_LEAST_ALIGNED = 2**12
_LEAST_DENSITY = 0.9
"""Of a dense operand, whose fills would have to be dropped from the result afterwards."""
_CLIPS = frozenset("maximum minimum fmax fmin floor ceil rint trunc floor_divide remainder".split())


def keeps_pattern(sizes: Sizes) -> bool:
    """Whether one loop over the stored values of one operand and its twins can compute the nest."""
    nest = sizes.nest
    leaders = [x for x in sizes.operands if x.leader is None]
    if not sizes.tuned or (nest.op and nest.rank) or len(leaders) != 1 or nest.body.fill is None:
        return False
    if nest.sweep:
        return False
    (operand,) = leaders
    format = operand.traits.format
    if format.is_dense or operand.is_coordinate_list or operand.entries < _LEAST_ENTRIES:
        return False
    if nest.op is not None:
        has_values_only = not any(isinstance(node, Coordinate) for node in nodes(nest.body))
        return has_values_only and len(operand.indices) == len(nest.indices)
    is_in_order = operand.indices == tuple(range(nest.rank)) and sizes.goal.format in (None, format)
    if operand.twins:  # a test among those is as a rule one for their entries
        every = range(len(nest.uses))
        return is_in_order and not any(
            isinstance(x, Coordinate) or _may_drop(x, every) for x in nodes(nest.body)
        )
    return is_in_order and not any(map(_may_thin_out, nodes(nest.body)))


def _may_thin_out(node: Node) -> bool:
    """Whether the node needs coordinates, or often gives the fill, which is best left unstored."""
    if isinstance(node, Apply):
        is_rounding = node.dtype.kind in "iu" and node.args[0].dtype.kind == "f"
        return is_rounding or node.dtype.kind == "b"
    return isinstance(node, Coordinate)


def map_stored_values(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Give such a query the kernel over the values, and its operand's levels for the result.

    >>> from tests.physical.examples import scheduled
    >>> query, schedule = scheduled("B[i,j] = sqrt(A[i,j])", A="sparse")
    >>> show(query, map_stored_values(query, schedule))
    B[i,j] = sqrt(A[i::iterate,j::iterate])  loops i, j  write (i: dense, j: compressed)
    B[i,j] = sqrt(A[i::iterate,j::iterate])  one loop over the values of A
      write (i: compressed, j: compressed)
    """
    if not keeps_pattern(schedule.sizes) or query.sources[0].converted:
        return _aligned(query, schedule)
    form = query.form
    result, cost = form.result, schedule.sizes.operands[0].entries * costs.DENSE_ENTRY
    if form.op is None:
        form = replace(form, result=replace(result, levels=query.sources[0].layout.levels))
        result = replace(result, loops=(0,), levels=(DENSE,), index_width=32)
    values = tuple(
        OperandForm(x.dtype, (0,), (DENSE,), (LOCATE,), fill=x.fill) for x in form.operands
    )
    kernel = KernelForm(1, values, form.constants, form.body, form.op, result)
    return replace(query, form=form, over_values=kernel, cost=cost)


def _aligned(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Write at the positions of the only sparse operand, if nearly all its entries give one."""
    form, operands = query.form, schedule.sizes.operands
    result, rank = form.result, len(form.result.loops)
    if not form.tuned or form.sweep or form.narrowings or form.base is not None:
        return query
    sparse = [n for n, x in enumerate(form.operands) if x.leader < 0 and {*x.protocols} != {LOCATE}]
    if len(sparse) != 1 or rank < 2 or result.levels[-1] != COMPRESSED:
        return query
    (number,) = sparse
    leader, levels = form.operands[number], query.sources[number].layout.levels
    is_followed = (
        leader.required
        and all(
            x == (LOCATE if y == DENSE else ITERATE)
            for x, y in zip(leader.protocols, levels, strict=True)
        )
        and leader.loops == result.loops == tuple(range(rank))
        and levels == result.levels
    )
    if not is_followed or operands[number].entries < _LEAST_ALIGNED:
        return query
    own = [n for n, x in enumerate(form.operands) if number in (n, x.leader)]
    if any(_may_drop(node, own) for node in nodes(form.body)):
        return query
    others = (x for n, x in enumerate(operands) if n not in own)
    if any(x.summary.nnz < (0.1 if form.op else _LEAST_DENSITY) * x.size for x in others):
        return query
    dense = replace(result, levels=(DENSE,) * rank, index_width=32)
    return replace(query, over_values=replace(form, result=dense, pattern=number))


def _may_drop(node: Node, own: Container[int]) -> bool:
    """`_may_thin_out`, or a clip. A test for the entries of the `own` operands drops none."""
    if not isinstance(node, Apply):
        return False
    if node.dtype.kind == "b" and node.op.name in ("not_equal", "cast"):
        leaves = varying_leaves(node)
        return not all(isinstance(x, Read) and x.operand in own for x in leaves)
    return node.op.name in _CLIPS or _may_thin_out(node)
