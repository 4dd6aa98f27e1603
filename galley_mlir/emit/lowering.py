"""From a kernel's form to MLIR text, or through the passes to LLVM IR. Imports MLIR."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mlir import ir
from mlir._mlir_libs._mlir import globals as bindings
from mlir._mlir_libs._mlirDialectsLLVM import translate_module_to_llvmir

from galley_mlir import rules
from galley_mlir.emit.generic import emit_kernel
from galley_mlir.ir.kernel import KernelForm
from galley_passes import pipeline
from galley_passes.abi.pack_arguments import ENTRY
from galley_passes.support import builder as b

_context = cache(pipeline.new_context)


@contextmanager
def _building() -> Iterator[None]:
    """Enter the one MLIR context. It is not thread-safe, so callers hold the compiler's lock."""
    # The bindings would import a module for each dialect that they meet, which takes longer than
    # a compile, and look again at each operation of ours. The passes need none of those classes.
    searched, bindings.dialect_search_modules = bindings.dialect_search_modules, []
    try:
        with _context(), ir.Location.unknown():
            yield
    finally:
        bindings.dialect_search_modules = searched


def _report(name: str, module: ir.Module, seconds: float) -> None:
    """Show a pass to whoever observes the rules, as `GALLEY_MLIR_DEBUG` does."""
    rules.report(rules.Applied("passes", name, module, seconds, lambda x: x.operation.verify()))


def kernel_text(form: KernelForm) -> str:
    """The kernel as MLIR, before any pass."""
    with _building():
        return str(emit_kernel(form))


def kernel_to_llvm(form: KernelForm, symbol: str) -> tuple[str, tuple[str, ...]]:
    """LLVM IR that defines `symbol`, and the names of the frame's slots."""
    with _building():
        module = emit_kernel(form)
        pipeline.run_passes(module, pipeline.TUNED if form.tuned else pipeline.STOCK, _report)
        for function in module.body:
            if function.attributes["sym_name"].value == ENTRY:
                function.attributes["sym_name"] = ir.StringAttr.get(symbol)
            elif len(function.regions[0].blocks):
                function.attributes["linkage"] = ir.Attribute.parse("#llvm.linkage<internal>")
        return translate_module_to_llvmir(module.operation), b.annotation(module.operation, "slots")


def helper_to_llvm(name: str, only: str | None = None) -> str:
    """LLVM IR for what `define_NAME` builds in the module `NAME` of `galley_passes.native`.

    `only` names one function, and is passed on if it is given.
    """
    define = getattr(importlib.import_module(f"galley_passes.native.{name}"), f"define_{name}")
    with _building():
        module = ir.Module.create()
        with ir.InsertionPoint(module.body):
            define(*[only] if only else [])
        pipeline.run_passes(module, pipeline.TO_LLVM, _report)
        return str(translate_module_to_llvmir(module.operation))
