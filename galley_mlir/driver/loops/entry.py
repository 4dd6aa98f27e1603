"""Makes ready what a loop starts from: its context, its invariants and its first state."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from galley_mlir.driver.layered import LayeredStorage, opened
from galley_mlir.driver.loops.steps import Pass, is_long, lay_out, marked_sparse
from galley_mlir.driver.plan_stage import OPTIMIZED
from galley_mlir.driver.runner import Runner, storing_whole
from galley_mlir.driver.stages import Looping
from galley_mlir.ir.input import Loop
from galley_mlir.storage.storage import Storage

_LONG_VECTOR = 2**15
_THIN = 64
"""A dense start of that length is thin if at most one entry in so many differs from its fill."""


def inside(runner: Runner) -> Runner:
    """The runner of a loop's body. What it computes is stored whole, and shows no bar."""
    context = runner.context
    if context.memo is not None:
        return runner
    options = storing_whole(context.options, quietly=True)
    return replace(runner, context=replace(context, options=options, formats={}, memo={}))


def with_inputs_ready(stage: Looping, tensors: dict[str, Any], runner: Runner) -> Looping:
    """Put the inputs where the back end reads them, and make those that last persistent.

    A layered one gives way to its operands, and the stage that is returned has its definition.
    """
    definitions = []
    starts = {x.start for x in stage.statement.carried}
    for name, tensor in list(tensors.items()):
        if isinstance(tensor, LayeredStorage) and name in starts:
            tensors[name] = runner.context.budget.hold(tensor.whole(runner.context.options))
        elif isinstance(tensor, LayeredStorage):
            definition, operands = opened(name, tensors.pop(name))
            definitions.append(definition)
            tensors |= operands
    for name, tensor in tensors.items():
        if isinstance(tensor, Storage) and type(tensor) is not Storage:
            tensor = runner.backend.receive(tensor)
        lasts = is_long(stage.statement) and name in stage.invariants
        tensors[name] = lasting(tensor) if lasts else tensor
    if not definitions:
        return stage
    same = tuple(name for name in tensors if name in stage.invariants or name not in stage.inputs)
    whole = replace(stage, inputs=tuple(tensors), invariants=same)
    whole = replace(whole, definitions=(*definitions, *stage.definitions))
    return OPTIMIZED.get(key := (stage, *definitions)) or OPTIMIZED.keep(key, whole)


def first_state(stage: Looping, tensors: dict[str, Any]) -> tuple[Pass, dict[str, Any]]:
    """The steps of a pass, and the tensors that the first one reads."""
    loop = stage.statement
    laid_out = lay_out(stage, tensors, is_long(loop) and not _starts_thin(loop, tensors))
    sparse = marked_sparse(laid_out, frozenset(x for x in tensors if tensors[x].given_sparse))
    state = {name: tensors[name] for name in laid_out.reads}
    for x in loop.carried:
        if x.start is not None:
            state[x.name] = _as_later(tensors[x.start], x.name in sparse)
    return laid_out, state


def for_passes(runner: Runner, laid_out: Pass) -> Runner:
    """The runner of the written passes, which asks for their formats."""
    if runner.context.formats == laid_out.formats:
        return runner
    return replace(runner, context=replace(runner.context, formats=laid_out.formats))


def _as_later(start: Storage, comes_sparse: bool) -> Storage:
    """A start with the marks that a pass gives its results, so that all passes share plans."""
    is_marked = start.given_sparse or not comes_sparse
    if type(start) is not Storage or (is_marked and not (start.persistent and start.shape)):
        return start
    twin = start.converted(start.format)
    twin.persistent, twin.computed = False, start.computed
    twin.given_sparse |= comes_sparse
    return twin


def lasting(tensor: Storage) -> Storage:
    """The tensor as a persistent one. If it is not, a twin has all that the loop derives."""
    if type(tensor) is not Storage or tensor.persistent or not tensor.shape:
        return tensor
    twin = tensor.converted(tensor.format)
    twin.persistent, twin.computed = True, tensor.computed
    return twin


def _starts_thin(loop: Loop, tensors: dict[str, Any]) -> bool:
    """Whether a long dense vector starts with a few entries, so that skipping the rest may pay.

    A start with none, as of a sum that is yet to be made, says nothing of later passes.
    """
    starts = (tensors[x.start] for x in loop.carried if x.start and len(x.shape) == 1)
    long = (x for x in starts if x.format.is_dense and x.shape[0] >= _LONG_VECTOR)
    return any(0 < _THIN * x.nnz <= math.prod(x.shape) for x in long)
