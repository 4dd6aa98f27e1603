"""The order of the passes, and the loop that runs them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import TypeAlias

from mlir import ir
from mlir.passmanager import PassManager

from galley_passes.abi.export_result import export_result
from galley_passes.abi.flatten_buffers import flatten_buffers
from galley_passes.abi.pack_arguments import pack_arguments
from galley_passes.abi.poll_cancellation import poll_cancellation
from galley_passes.abi.poll_long_loops import poll_long_loops
from galley_passes.fusion.fuse_members import fuse_members, members_of
from galley_passes.lowering.align_result import align_result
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
from galley_passes.support.editing import named_operations
from galley_passes.support.kernel import Kernel
from galley_passes.tuning.add_without_branch import add_without_branch
from galley_passes.tuning.advance_in_cases import advance_in_cases
from galley_passes.tuning.aggregate_in_lanes import aggregate_in_lanes
from galley_passes.tuning.exit_early import exit_early
from galley_passes.tuning.expand_math import expand_math
from galley_passes.tuning.inline_operators import inline_operators
from galley_passes.tuning.join_guards import join_guards
from galley_passes.tuning.pad_fibers import pad_fibers
from galley_passes.tuning.prefetch_rows import prefetch_rows
from galley_passes.tuning.search_from_short_side import search_from_short_side
from galley_passes.tuning.skip_fills import skip_fills
from galley_passes.tuning.skip_ones import skip_ones
from galley_passes.tuning.skip_singleton_positions import skip_singleton_positions
from galley_passes.tuning.stream_rows import stream_rows
from galley_passes.tuning.tile_short_loops import tile_short_loops
from galley_passes.tuning.vectorize import vectorize

Pass: TypeAlias = str | Callable[[Kernel], None]
"""One of upstream's passes by its name, or one of ours, which edits the kernel in place."""

TO_LLVM: tuple[Pass, ...] = tuple(
    "convert-scf-to-cf convert-complex-to-standard convert-math-to-llvm convert-math-to-libm "
    "arith-expand convert-vector-to-llvm convert-to-llvm reconcile-unrealized-casts".split()
)

_ONLY_FOR = {
    "convert-complex-to-standard": {"complex"},
    "convert-math-to-llvm": {"complex", "math"},
    "convert-math-to-libm": {"complex", "math"},
    "convert-vector-to-llvm": {"vector"},
}
"""Passes that are skipped where a run of upstream's passes starts with none of these dialects."""

_DIALECTS = "arith cf complex func linalg llvm math memref scf sparse_tensor ub vector".split()
"""The dialects that kernels are made of. Loading all of upstream's takes as long as a compile."""

TUNED: tuple[Pass, ...] = (
    # Let upstream write the loops, and label their buffers, bodies and totals.
    insert_stand_ins,
    "sparsification",
    bind_buffers,
    mark_scopes,
    mark_sums,
    widen_totals,
    # Put the real operands and result in place of the stand-ins, and skip needless reads.
    narrow_loops,
    lower_lookups,
    skip_singleton_positions,
    skip_ones,
    prefetch_rows,
    align_result,
    write_result,
    poll_cancellation,
    # Reshape sparse loops and their branches.
    search_from_short_side,
    stream_rows,
    advance_in_cases,
    exit_early,
    join_guards,
    add_without_branch,
    # Turn the innermost loops into plain arithmetic, and that into vector code.
    inline_operators,
    expand_math,
    tile_short_loops,
    aggregate_in_lanes,
    pad_fibers,
    sum_in_strips,
    skip_fills,
    vectorize,
    # Make it a function that the caller can run and stop.
    poll_long_loops,
    flatten_buffers,
    fuse_members,
    pack_arguments,
    *TO_LLVM,
)

STOCK: tuple[Pass, ...] = (
    # Upstream's loops as they are, under our calling convention.
    "sparsification",
    bind_buffers,
    poll_long_loops,
    flatten_buffers,
    export_result,
    pack_arguments,
    # Upstream's own code to build a sparse result.
    "sparse-tensor-codegen",
    "sparse-buffer-rewrite",
    "sparse-storage-specifier-to-llvm",
    "func.func(convert-linalg-to-loops)",
    widen_i1,
    "func.func(expand-realloc)",
    "expand-strided-metadata",
    "lower-affine",
    *TO_LLVM,
)


def pass_name(step: Pass) -> str:
    """The pass's name as `mlir-opt` would spell it, such as `lower-lookups`."""
    return step if isinstance(step, str) else step.__name__.replace("_", "-")


def new_context() -> ir.Context:
    """A context for our passes. It starts no threads, which would not survive a fork."""
    context = ir.Context(load_on_create_dialects=())
    for dialect in _DIALECTS:
        context.get_dialect_descriptor(dialect)
    context.enable_multithreading(False)
    context.allow_unregistered_dialects = True
    return context


def run_passes(
    module: ir.Module, passes: Sequence[Pass], after_each: Callable[[str, ir.Module, float], None]
) -> None:
    """Run the passes in order, and call `after_each(name, module, seconds)` after each.

    Upstream aborts the process on invalid IR, so ours is verified before upstream sees it.
    Each member of a fused kernel goes alone through the passes before `fuse_members`.
    """
    if members := members_of(module):
        own = list(takewhile(lambda step: step is not fuse_members, passes))
        for member in members:
            run_passes(member, own, lambda name, _, seconds: after_each(name, module, seconds))
        passes = passes[len(own) :]
    is_ours, kernel, dialects = True, None, set()
    with module.context, ir.Location.unknown():
        for step in passes:
            if is_ours and isinstance(step, str):
                module.operation.verify()
                dialects = _dialects_in(module) if step in TO_LLVM else set(_DIALECTS)
            is_ours, start = callable(step), time.perf_counter()
            if callable(step):
                kernel = kernel or Kernel(module.operation)
                kernel.forget_slots()  # the last pass may have changed them
                step(kernel)
            else:
                kernel = None  # upstream may build the function anew
                if dialects & _ONLY_FOR.get(step, dialects):
                    _manager(module.context, step).run(module.operation)
            after_each(pass_name(step), module, time.perf_counter() - start)
        module.operation.verify()


def _dialects_in(module: ir.Module) -> set[str]:
    return {name.partition(".")[0] for name, _ in named_operations(module.operation)}


@lru_cache(64)
def _manager(context: ir.Context, name: str) -> PassManager:
    """One of upstream's passes. It is kept, since some build their patterns at their first run."""
    manager = PassManager.parse(f"builtin.module({name})", context)
    manager.enable_verifier(False)
    return manager
