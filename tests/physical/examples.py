"""Runs the rules of `physical` on index notation, for the examples in their docstrings."""

import numpy as np

from galley_mlir.ir.properties.bounds import Bounds
from galley_mlir.ir.properties.traits import FULL, Traits, size_class
from galley_mlir.physical.fusion import Fusion
from galley_mlir.physical.goal import Goal
from galley_mlir.physical.planner import schedule_query
from galley_mlir.physical.rewrites.context import RewriteContext
from galley_mlir.physical.rewrites.pipeline import RULES, rewrite_query
from galley_mlir.physical.schedule.sizes import Sizes
from galley_mlir.stats.chain import ChainEstimator
from galley_mlir.target import Target
from tests.examples import example


def rewritten(rule, text, **given):
    """Print what `rule` makes of the query, which the rules before it must pass on.

    The keywords are those of `example`, and a float is the value of a scalar.
    """
    scalars = {name: np.float64(x) for name, x in given.items() if isinstance(x, float)}
    program = example(text, **given | dict.fromkeys(scalars, ""))
    traits = {name: _traits(tensor) for name, tensor in program.tensors.items()}
    fills = {name: tensor.fill for name, tensor in program.tensors.items()} | scalars
    result = program.query
    context = RewriteContext(result, traits, fills, lambda _: Bounds(-1, 1, False), True)
    for step in RULES[: RULES.index(rule) + 1]:
        result = step(result, context)
    print(result)


def scheduled(text, **given):
    """The query as the first of `planner.RULES` gets it, and its schedule."""
    program = example(text, **given)
    query, tensors = program.query, program.tensors
    traits = {name: _traits(tensor) for name, tensor in tensors.items()}
    fills = {name: tensor.fill for name, tensor in tensors.items()}
    nest, _ = rewrite_query(query, traits, fills, lambda name: tensors[name].bounds, tuned=True)
    return schedule_query(query.name, Sizes(nest, traits, tensors, Goal(ChainEstimator())))


def _traits(tensor):
    is_sparse = not tensor.format.is_dense
    size = size_class(tensor.nnz) if is_sparse else FULL
    fill = tensor.fill.tobytes()
    return Traits(tensor.shape, tensor.dtype, fill, tensor.format, is_sparse, False, size)


def fused(*texts, **given):
    """Print how the queries run as members of one kernel. Each reads the others' results dense."""
    fusion = Fusion(Target())
    for text in texts:
        fusion = fusion.joined(scheduled(text, **{x: given[x] for x in given if x in text})[0])
    for query in fusion.fused(()).listed():
        print(f"{query.name}: {query.fused_in.place_of(query.name)}")
