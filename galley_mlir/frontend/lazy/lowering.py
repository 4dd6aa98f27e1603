"""Lowers a graph to the input dialect, with one small statement for each operation.

Equal statements are written once, and names follow the order of use. So the same code on arrays
of the same shapes and dtypes gives an equal program, which finds its plan in the cache.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy.graph import Input, loop_indices, node_of
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.push_selections import NodePart, push_selections
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Expr, rewrite
from galley_mlir.ir.input import InputProgram, Query, Rearrange, Statement
from galley_mlir.ir.rearrangements import Gather


def lower_to_inputs(lazies: Sequence[Any]) -> tuple[InputProgram, dict[str, Input]]:
    """The program whose output k is `lazies[k]`, and the `Input` nodes by their names in it."""
    roots = [NodePart(node_of(as_view(lazy))) for lazy in lazies]
    recipes = push_selections([root.node for root in roots])
    inputs: dict[str, Input] = {}
    statements: dict[str, Statement] = {}
    known: dict[Hashable, str] = {}

    def write(unnamed: Statement) -> str:
        name = known.setdefault(unnamed, f"t{len(statements)}")
        statements[name] = replace(unnamed, name=name)
        return name

    names: dict[NodePart, str] = {}
    for part in operands_first(roots, lambda part: recipes[part].operands):
        step, operands = recipes[part]
        sources = tuple(names[operand] for operand in operands)
        if step is None:
            names[part] = sources[0]
        elif isinstance(step, Input):
            names[part] = known.setdefault(_identity(step), f"x{len(inputs)}")
            inputs[names[part]] = step
        elif not isinstance(step, Query):
            names[part] = write(Rearrange("", step, sources, part.node.dtype))
        elif isinstance(step.expr, Access) and step.expr.indices == step.indices:
            names[part] = sources[int(step.expr.name)]
        else:
            names[part] = write(Query("", step.indices, _reading(step.expr, sources)))
    outputs: list[str] = []
    for root in roots:
        name = names[root]
        if name in outputs or not _is_new(statements.get(name)):
            # Each output is a tensor of its own, so that no result shares an input's memory.
            copied = Access(name, loop_indices(root.node.shape), root.node.dtype)
            name = f"t{len(statements)}"
            statements[name] = Query(name, copied.indices, copied)
        outputs.append(name)
    return InputProgram(tuple(statements.values()), tuple(outputs)), inputs


def _is_new(statement: Statement | None) -> bool:
    """Whether the statement makes a tensor, and does not merely present one in another way."""
    if isinstance(statement, Rearrange):
        return isinstance(statement.action, Gather)
    return statement is not None


def _identity(node: Input) -> Hashable:
    """What two nodes share if they are one input: a scalar's bits, or else the array itself."""
    is_scalar = isinstance(node.value, np.generic)
    return (node.dtype, node.value.tobytes()) if is_scalar else (id(node.value), node.shape)


def _reading(expr: Expr, sources: Sequence[str]) -> Expr:
    def named(x: Expr) -> Expr:
        return Access(sources[int(x.name)], x.indices, x.dtype) if isinstance(x, Access) else x

    return rewrite(expr, named)
