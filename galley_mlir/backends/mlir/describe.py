"""Tells how a plan runs as kernels, and builds those kernels ahead for `compile`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
    records = (replace(x, code=_code_of(x.query)) for x in ran)
    frees = {entry.prepared.name: entry.frees for entry in prepare_plan(plan, context).entries}
    return Description("kernel", text, tuple(records), outputs, frees)


def _code_of(query: object) -> Callable[[], str] | None:
    """What gives a kernel's MLIR. A fused kernel's goes with its first member."""
    if not isinstance(query, PhysicalQuery):
        return None
    is_first = query.fused_in is None or query.fused_in.members[0].name == query.name
    return partial(_mlir_of, query) if is_first else None


def _mlir_of(query: PhysicalQuery) -> str:
    """The kernel as emitted, headed by its queries in index notation."""
    members = query.fused_in.listed()[1:] if query.fused_in else ()
    lines = [y for x in (query, *members) for y in (x.formula(), *str(x).splitlines()[1:])]
    heading = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "".join(f"// {line}\n" for line in heading) + compiler.kernel_text(query.kernel)


def compile_kernels(description: Description) -> None:
    """Compile the described kernels side by side, and wait for them."""
    forms = [query.kernel for query, _ in description.kernels if not query.blas]
    for form in forms:
        compiler.start_compiling(form)
    for form in forms:
        compiler.kernel_for(form)
