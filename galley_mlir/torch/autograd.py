"""A program as a node of PyTorch's autograd graph.

The forward pass keeps what the backward pass reads: see `driver.pullbacks`. If the backward pass is
itself to be differentiated, it runs as another such node, whose program is the transposed one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from galley_mlir.cache import BoundedCache
from galley_mlir.driver.late_stages import sparsity_of
from galley_mlir.driver.parse import staged
from galley_mlir.driver.programs import StagedProgram
from galley_mlir.driver.pullbacks import Halves, halves, transposed, unchanging
from galley_mlir.driver.run import run
from galley_mlir.frontend.lazy.derivatives import check_variable
from galley_mlir.storage.storage import Storage
from galley_mlir.torch.reading import Crossed, crossed
from galley_mlir.torch.results import ResultLayout, layout_like, to_torch, with_layouts

_LAID_OUT: BoundedCache[Any, tuple[StagedProgram, list[ResultLayout]]] = BoundedCache(256)


class _Application(NamedTuple):
    """A program with its inputs. It is to be differentiated by the `variables` among `theirs`."""

    program: StagedProgram
    layouts: Sequence[ResultLayout]
    inputs: dict[str, Storage]
    theirs: Mapping[str, Crossed]
    variables: tuple[str, ...]

    @property
    def results(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(x.statement for x in self.program.outputs))

    def forward(self) -> tuple[Halves | None, dict[str, Storage]]:
        """The halves, if there are variables, and the inputs with all that a run has stored."""
        inputs = self.inputs
        cut = halves(self.program, self.results, self.variables, inputs) if self.variables else None
        return cut, inputs | run(self.program if cut is None else cut.forward, inputs.copy())


def applied(
    program: StagedProgram,
    inputs: dict[str, Storage],
    theirs: Mapping[str, Crossed],
    layouts: Sequence[ResultLayout] | None = None,
) -> tuple[torch.Tensor, ...]:
    """The program's outputs, as functions of those of its inputs that are PyTorch's."""
    key = (program, sparsity_of(inputs))
    program, layouts = _LAID_OUT.get(key) or _LAID_OUT.keep(
        key, _laid_out(program, inputs, layouts)
    )
    is_recorded = torch.is_grad_enabled()
    variables = tuple(name for name, x in theirs.items() if is_recorded and x.tensor.requires_grad)
    for name in variables:
        check_variable(inputs[name].dtype, "a tensor that requires a gradient")
    if variables:  # PyTorch watches its own tensors
        inputs = {name: x if name in theirs else unchanging(x) for name, x in inputs.items()}
    application = _Application(program, layouts, inputs, theirs, variables)
    return GalleyProgram.apply(application, *(x.tensor for x in theirs.values()))


def _laid_out(
    program: StagedProgram, inputs: Mapping[str, Storage], layouts: Sequence[ResultLayout] | None
) -> tuple[StagedProgram, list[ResultLayout]]:
    """The program with the formats in which its outputs are handed over."""
    whole, layouts = (program.program, layouts) if layouts else with_layouts(program, inputs)
    pairs = zip(program.outputs, layouts, strict=True)
    formats = {y.pattern or x.statement: y.format for x, y in pairs if y.format}
    asking = staged(whole, program.context.options, formats)
    return replace(asking, outputs=program.outputs, error_flags=program.error_flags), [*layouts]


class GalleyProgram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Application, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        cut, stored = call.forward()
        names = [x.statement for x in call.program.outputs]
        results = tuple(
            to_torch(stored[name], layout, stored, call.theirs)
            for name, layout in zip(names, call.layouts, strict=True)
        )
        ctx.mark_non_differentiable(*(x for x in results if not _is_inexact(x)))
        if cut is not None:
            # A saved tensor that is changed in place makes PyTorch refuse the backward pass.
            read = (x for name, x in zip(names, results, strict=True) if name in cut.kept)
            ctx.save_for_backward(*tensors, *read)
            ctx.set_materialize_grads(False)
            ctx.call, ctx.cut, ctx.kept = call, cut, {name: stored[name] for name in cut.kept}
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        call, cut, kept = ctx.call, ctx.cut, ctx.kept
        saved = dict(zip(call.theirs, ctx.saved_tensors, strict=False))
        for each in call.theirs.values():
            each.check_unchanged()
        seeds: dict[str, torch.Tensor] = {}
        for (_, name, _), seed in zip(call.program.outputs, cotangents, strict=True):
            if seed is not None and name in cut.seeds:
                seeds[name] = seeds[name] + seed if name in seeds else seed
        if not seeds:
            return (None,) * (1 + len(call.theirs))
        given = {name: crossed(x, "A gradient", may_last=False) for name, x in seeds.items()}
        layouts = [layout_like(name, call.inputs[name]) for name in call.variables]
        if torch.is_grad_enabled():
            theirs = {name: x._replace(tensor=saved[name]) for name, x in call.theirs.items()}
            found = _transposed(call._replace(theirs=theirs), given, layouts)
        else:
            if kept is None:
                kept = call.forward()[1]
            ctx.kept = kept if _is_graph_retained() else None
            kept = {name: kept[name] for name in cut.kept}
            stored = cut.pull_back(kept, {name: x.storage for name, x in given.items()})
            pairs = zip(stored, layouts, strict=True)
            found = tuple(to_torch(x, layout, call.inputs, call.theirs) for x, layout in pairs)
        gradients = dict(zip(call.variables, found, strict=True))
        return None, *map(gradients.get, call.theirs)


def _transposed(
    call: _Application, seeds: Mapping[str, Crossed], layouts: Sequence[ResultLayout]
) -> tuple[torch.Tensor, ...]:
    """The gradients, as functions of the inputs and the cotangents."""
    program, names, _ = transposed(call.program.program, [*seeds], call.variables, call.inputs)
    theirs = {**call.theirs, **{names[result]: x for result, x in seeds.items()}}
    inputs = call.inputs | {name: x.storage for name, x in theirs.items()}
    return applied(staged(program, call.program.context.options, {}), inputs, theirs, layouts)


def _is_inexact(tensor: torch.Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _is_graph_retained() -> bool:
    """Whether `retain_graph` was asked for. If PyTorch does not tell, a second pass recomputes."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", bool)()
