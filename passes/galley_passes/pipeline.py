"""The order of the passes. A string is a pipeline of upstream's, and a function is one of ours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from mlir import ir
from mlir.passmanager import PassManager

from galley_passes.abi.export_result import export_result
from galley_passes.abi.flatten_buffers import flatten_buffers
from galley_passes.abi.pack_arguments import pack_arguments
from galley_passes.abi.poll_cancellation import poll_cancellation
from galley_passes.abi.poll_long_loops import poll_long_loops
from galley_passes.lowering.bind_buffers import bind_buffers
from galley_passes.lowering.insert_stand_ins import insert_stand_ins
from galley_passes.lowering.lower_lookups import lower_lookups
from galley_passes.lowering.mark_scopes import mark_scopes
from galley_passes.lowering.narrow_loops import narrow_loops
from galley_passes.lowering.widen_i1 import widen_i1
from galley_passes.lowering.write_result import write_result
from galley_passes.sums.mark_sums import mark_sums
from galley_passes.sums.sum_in_strips import sum_in_strips
from galley_passes.sums.widen_totals import widen_totals
from galley_passes.support.kernel import Kernel
from galley_passes.tuning.add_without_branch import add_without_branch
from galley_passes.tuning.advance_in_cases import advance_in_cases
from galley_passes.tuning.aggregate_in_lanes import aggregate_in_lanes
from galley_passes.tuning.exit_early import exit_early
from galley_passes.tuning.expand_math import expand_math
from galley_passes.tuning.inline_operators import inline_operators
from galley_passes.tuning.join_guards import join_guards
from galley_passes.tuning.prefetch_rows import prefetch_rows
from galley_passes.tuning.search_from_short_side import search_from_short_side
from galley_passes.tuning.skip_ones import skip_ones
from galley_passes.tuning.skip_singleton_positions import skip_singleton_positions
from galley_passes.tuning.stream_rows import stream_rows
from galley_passes.tuning.tile_short_loops import tile_short_loops
from galley_passes.tuning.vectorize import vectorize

Pass: TypeAlias = str | Callable[[Kernel], None]

TO_LLVM = (
    "convert-scf-to-cf,convert-complex-to-standard,convert-math-to-llvm,convert-math-to-libm,"
    "convert-complex-to-llvm,arith-expand,convert-vector-to-llvm,convert-arith-to-llvm,"
    "finalize-memref-to-llvm,convert-func-to-llvm,convert-cf-to-llvm,convert-ub-to-llvm,"
    "reconcile-unrealized-casts"
)

TUNED: tuple[Pass, ...] = (
    insert_stand_ins,
    "sparsification",
    bind_buffers,
    mark_scopes,
    mark_sums,
    widen_totals,
    narrow_loops,
    lower_lookups,
    skip_singleton_positions,
    skip_ones,
    prefetch_rows,
    write_result,
    poll_cancellation,
    search_from_short_side,
    stream_rows,
    advance_in_cases,
    exit_early,
    join_guards,
    add_without_branch,
    inline_operators,
    expand_math,
    tile_short_loops,
    aggregate_in_lanes,
    sum_in_strips,
    vectorize,
    poll_long_loops,
    flatten_buffers,
    pack_arguments,
    TO_LLVM,
)

STOCK: tuple[Pass, ...] = (
    "sparsification",
    bind_buffers,
    poll_long_loops,
    flatten_buffers,
    export_result,
    pack_arguments,
    "sparse-tensor-codegen,sparse-buffer-rewrite,sparse-storage-specifier-to-llvm,"
    "func.func(convert-linalg-to-loops)",
    widen_i1,
    "func.func(expand-realloc),expand-strided-metadata,lower-affine",
    TO_LLVM,
)


def new_context() -> ir.Context:
    """A context for our passes. It starts no threads, which would not survive a fork."""
    context = ir.Context()
    context.enable_multithreading(False)
    context.allow_unregistered_dialects = True
    return context


def run_passes(module: ir.Module, passes: Sequence[Pass]) -> None:
    """Upstream aborts on invalid IR, so the module is verified before each of its pipelines."""
    with module.context, ir.Location.unknown():
        for step in passes:
            if isinstance(step, str):
                module.operation.verify()
                manager = PassManager.parse(f"builtin.module({step})")
                manager.enable_verifier(False)
                manager.run(module.operation)
            else:
                step(Kernel(module.operation))
        module.operation.verify()
