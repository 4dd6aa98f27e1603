"""Keep the promise that an unstored zero annihilates NaN and infinity, however it is stored.

A loop that skips an unstored entry keeps it for free. Where the zero may be read as a value,
from a dense intermediate or a missed lookup, the product tests for it.
"""

from __future__ import annotations

from dataclasses import replace

from galley_mlir.ir.formats import DENSE
from galley_mlir.ir.kernel import TEST, ZERO, Apply, Node, Read, nodes
from galley_mlir.ir.operators import CAST
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.physical.rewrites.specialize import absorbs_nan
from galley_mlir.physical.schedule.protocols import Schedule


def guard_zeros(query: PhysicalQuery, schedule: Schedule) -> PhysicalQuery:
    """Mark the arguments to test. Here the product is also computed where only `B` has an entry.

    >>> from tests.physical.examples import scheduled
    >>> query, schedule = scheduled("C[i,j] = A[i,j] * x[j] + B[i,j]", A="sparse", B="sparse")
    >>> query.form.body.args[0].guarded, guard_zeros(query, schedule).form.body.args[0].guarded
    ((), (0,))
    """
    operands, traits = query.form.operands, [x.traits for x in schedule.sizes.operands]

    def may_read_unstored(leaf: Node) -> bool:
        if not isinstance(leaf, Read) or not traits[leaf.operand].given_sparse:
            return False
        operand = operands[leaf.operand]
        skips_fills = operand.levels[-1] != DENSE or operand.protocols[-1] == TEST
        return not (operand.required and operand.fill == ZERO and skips_fills)

    def is_finite(arg: Node) -> bool:
        if isinstance(arg, Read):
            operand = operands[arg.operand]
            return traits[arg.operand].finite or (operand.ones and operand.fill == ZERO)
        return isinstance(arg, Apply) and arg.op == CAST and arg.args[0].dtype.kind in "biu"

    def visit(node: Node) -> Node:
        if not isinstance(node, Apply):
            return node
        guarded = tuple(
            position
            for position, arg in enumerate(node.args)
            if absorbs_nan(node.op, position, arg.dtype.type(0))
            and any(map(may_read_unstored, nodes(arg)))
            and not all(is_finite(other) for k, other in enumerate(node.args) if k != position)
        )
        return replace(node, args=tuple(map(visit, node.args)), guarded=guarded)

    if not any(map(may_read_unstored, nodes(query.form.body))):
        return query
    return replace(query, form=replace(query.form, body=visit(query.form.body)))
