"""Recognises a function of one sparse tensor, which needs to touch only the stored values.

`2 * A[i,j]` or `sigmoid(A[i,j])` has its entries where `A` has. So the result takes `A`'s levels,
and the kernel is one vectorised loop over the values. An aggregate of all its entries, such as a
norm, is such a loop too.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.formats import DENSE, Format
from galley_mlir.ir.kernel import (
    LOCATE,
    Apply,
    Coordinate,
    KernelForm,
    OperandForm,
    ResultForm,
    nodes,
)
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical.schedule.sizes import Sizes

_LEAST_ENTRIES = 256
_ENTRY_COST = 0.3


def keeps_pattern(sizes: Sizes, wanted: Format | None) -> bool:
    nest = sizes.nest
    if (nest.op and nest.rank) or len(sizes.operands) != 1 or nest.body.fill is None:
        return False
    (operand,) = sizes.operands
    format = operand.traits.format
    if format.is_dense or operand.is_coordinate_list or operand.entries < _LEAST_ENTRIES:
        return False
    if nest.op is not None:
        has_values_only = not any(isinstance(node, Coordinate) for node in nodes(nest.body))
        return has_values_only and len(operand.indices) == len(nest.indices)
    is_in_order = operand.indices == tuple(range(nest.rank)) and wanted in (None, format)
    return is_in_order and not any(map(_may_thin_out, nodes(nest.body)))


def _may_thin_out(node: object) -> bool:
    """A comparison or a rounding often gives the fill, which is then better left unstored."""
    if isinstance(node, Apply):
        return node.dtype.kind == "b" or (
            node.dtype.kind in "iu" and node.args[0].dtype.kind == "f"
        )
    return isinstance(node, Coordinate)


def over_values(query: PhysicalQuery, format: Format, entries: float) -> PhysicalQuery:
    """The query with its operand's format for the result, and the kernel that maps the values."""
    form, query = query.form, replace(query, cost=entries * _ENTRY_COST)
    (operand,) = form.operands
    values = OperandForm(operand.dtype, (0,), (DENSE,), (LOCATE,), fill=operand.fill)
    if form.op is not None:
        kernel = KernelForm(1, (values,), form.constants, form.body, form.op, form.result)
        return replace(query, over_values=kernel)
    result = ResultForm(form.result.dtype, (0,), (DENSE,), fill=form.result.fill)
    kernel = KernelForm(1, (values,), form.constants, form.body, None, result)
    shown = replace(form, result=replace(form.result, levels=format.levels))
    return replace(query, form=shown, over_values=kernel)
