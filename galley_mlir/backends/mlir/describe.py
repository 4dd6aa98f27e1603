"""Tells how a plan runs as kernels, and builds those kernels ahead for `compile`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from galley_mlir.backends.context import Context
from galley_mlir.backends.description import Description, Record
from galley_mlir.backends.expected import Operands
from galley_mlir.backends.mlir.forecast import forecast
from galley_mlir.backends.mlir.prepare import prepare_plan
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.physical import PhysicalQuery
from galley_mlir.runtime.jit import compiler


def describe(
    plan: LogicalPlan, tensors: Operands, context: Context, ran: Sequence[Record] | None
) -> Description:
    """The prepared plan with the cases that a run took, or else those that estimates expect."""
    outputs = {}
    if ran is None:
        expected = forecast(plan.queries, plan.outputs, tensors, context)
        ran, outputs = expected.records, {name: expected.tensors[name] for name in plan.outputs}
    text = "\n".join(str(x.query) for x in ran if not isinstance(x.query, LogicalQuery))
    records = (
        replace(x, code=partial(_mlir_of, x.query)) if isinstance(x.query, PhysicalQuery) else x
        for x in ran
    )
    frees = {entry.prepared.name: entry.frees for entry in prepare_plan(plan, context).entries}
    return Description("kernel", text, tuple(records), outputs, frees)


def _mlir_of(query: PhysicalQuery) -> str:
    """The kernel as emitted, headed by its query in index notation."""
    lines = [query.formula(), *str(query).splitlines()[1:]]
    heading = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "".join(f"// {line}\n" for line in heading) + compiler.kernel_text(query.kernel)


def compile_kernels(description: Description) -> None:
    """Compile the described kernels side by side, and wait for them."""
    forms = [query.kernel for query, _ in description.kernels if not query.blas]
    for form in forms:
        compiler.start_compiling(form)
    for form in forms:
        compiler.kernel_for(form)
