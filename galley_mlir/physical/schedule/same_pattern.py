"""Recognises a result with the pattern of a sparse operand, so that only values are written.

`2 * A[i,j]` or `sigmoid(A[i,j])` has its entries where `A` has. So the result takes `A`'s levels,
and the kernel is one vectorised loop over the values. An aggregate of all its entries, such as a
norm, is such a loop too. `A[i,j] * x[j]` and `A[i,j] * sum[k](U[i,k] * V[j,k])` keep their loops,
and write each value at the position of `A`'s entry.
"""

from __future__ import annotations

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
    """Whether one loop over the only operand's stored values can compute the nest."""
    nest = sizes.nest
    if not sizes.tuned or (nest.op and nest.rank) or len(nest.uses) != 1 or nest.body.fill is None:
        return False
    if nest.sweep:
        return False
    (operand,) = sizes.operands
    format = operand.traits.format
    if format.is_dense or operand.is_coordinate_list or operand.entries < _LEAST_ENTRIES:
        return False
    if nest.op is not None:
        has_values_only = not any(isinstance(node, Coordinate) for node in nodes(nest.body))
        return has_values_only and len(operand.indices) == len(nest.indices)
    is_in_order = operand.indices == tuple(range(nest.rank)) and sizes.goal.format in (None, format)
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
    form, (operand,) = query.form, query.form.operands
    result, cost = form.result, schedule.sizes.operands[0].entries * costs.DENSE_ENTRY
    if form.op is None:
        form = replace(form, result=replace(result, levels=query.sources[0].layout.levels))
        result = replace(result, loops=(0,), levels=(DENSE,), index_width=32)
    values = OperandForm(operand.dtype, (0,), (DENSE,), (LOCATE,), fill=operand.fill)
    kernel = KernelForm(1, (values,), form.constants, form.body, form.op, result)
    return replace(query, form=form, over_values=kernel, cost=cost)


def _aligned(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Write at the positions of the only sparse operand, if nearly all its entries give one."""
    form, operands = query.form, schedule.sizes.operands
    result, rank = form.result, len(form.result.loops)
    if not form.tuned or form.sweep or form.narrowings or form.base is not None:
        return query
    sparse = [n for n, x in enumerate(form.operands) if set(x.protocols) != {LOCATE}]
    if len(sparse) != 1 or rank < 2 or result.levels != (DENSE,) * (rank - 1) + (COMPRESSED,):
        return query
    (number,) = sparse
    leader, others = form.operands[number], operands[:number] + operands[number + 1 :]
    is_followed = (
        leader.required
        and leader.protocols[-1] == ITERATE
        and leader.loops == result.loops == tuple(range(rank))
        and query.sources[number].layout.levels == result.levels
    )
    if not is_followed or operands[number].entries < _LEAST_ALIGNED:
        return query
    if any(_may_drop(node, number) for node in nodes(form.body)):
        return query
    if any(x.summary.nnz < (0.1 if form.op else _LEAST_DENSITY) * x.size for x in others):
        return query
    dense = replace(result, levels=(DENSE,) * rank, index_width=32)
    return replace(query, over_values=replace(form, result=dense, pattern=number))


def _may_drop(node: Node, leader: int) -> bool:
    """`_may_thin_out`, or a clip. A test for the leader's own entries drops none."""
    if not isinstance(node, Apply):
        return False
    if node.dtype.kind == "b" and node.op.name in ("not_equal", "cast"):
        leaves = varying_leaves(node)
        return not all(isinstance(x, Read) and x.operand == leader for x in leaves)
    return node.op.name in _CLIPS or _may_thin_out(node)
