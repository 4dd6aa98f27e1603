"""Lowers a graph to the input dialect, with one small statement for each operation.

Equal statements are written once, and names follow the order of use. So the same code on arrays
of the same shapes and dtypes gives an equal program, which finds its plan in the cache.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy.graph import Input, node_of
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.push_selections import NodePart, operands_first, push_selections
from galley_mlir.ir.expr import Access, Expr, Index, rewrite
from galley_mlir.ir.input import InputProgram, Query, Rearrange, Statement


def lower(lazies: Sequence[Any]) -> tuple[InputProgram, dict[str, Any]]:
    """The program whose output k is `lazies[k]`, and the caller's arrays by their names in it."""
    program, inputs = lower_to_inputs(lazies)
    return program, {name: node.value for name, node in inputs.items()}


def lower_to_inputs(lazies: Sequence[Any]) -> tuple[InputProgram, dict[str, Input]]:
    """As `lower`, but with the `Input` node of each name."""
    roots = [NodePart(node_of(as_view(lazy))) for lazy in lazies]
    recipes = push_selections([root.node for root in roots])
    writer = _ProgramWriter()
    names: dict[NodePart, str] = {}
    for part in operands_first(roots, lambda part: recipes[part].operands):
        step, operands = recipes[part]
        sources = tuple(names[operand] for operand in operands)
        if step is None:
            names[part] = sources[0]
        elif isinstance(step, Input):
            names[part] = writer.input(step)
        elif isinstance(step, tuple):
            names[part] = writer.query(*step, sources)
        else:
            names[part] = writer.statement(Rearrange("", step, sources, part.node.dtype))
    for root in roots:
        writer.output(names[root], root)
    return InputProgram(tuple(writer.statements.values()), tuple(writer.outputs)), writer.inputs


class _ProgramWriter:
    def __init__(self) -> None:
        self.inputs: dict[str, Input] = {}
        self.statements: dict[str, Statement] = {}
        self.outputs: list[str] = []
        self._names: dict[Hashable, str] = {}

    def input(self, node: Input) -> str:
        is_scalar = isinstance(node.value, np.generic)
        key = (node.dtype, node.value.tobytes()) if is_scalar else (id(node.value), node.shape)
        name = self._names.setdefault(key, f"x{len(self.inputs)}")
        self.inputs[name] = node
        return name

    def query(self, indices: tuple[Index, ...], expr: Expr, sources: tuple[str, ...]) -> str:
        def named(node: Expr) -> Expr:
            if isinstance(node, Access):
                return Access(sources[int(node.name)], node.indices, node.dtype)
            return node

        expr = rewrite(expr, named)
        if isinstance(expr, Access) and expr.indices == indices:
            return expr.name
        return self.statement(Query("", indices, expr))

    def statement(self, unnamed: Statement) -> str:
        name = self._names.setdefault(unnamed, f"t{len(self.statements)}")
        self.statements[name] = replace(unnamed, name=name)
        return name

    def output(self, name: str, root: NodePart) -> None:
        """Add an output as a query of its own, so that no result shares an input's memory."""
        if name in self.outputs or not isinstance(self.statements.get(name), Query):
            indices = tuple(Index(f"i{d}", extent) for d, extent in enumerate(root.node.shape))
            copied = Access(name, indices, root.node.dtype)
            name = f"t{len(self.statements)}"
            self.statements[name] = Query(name, indices, copied)
        self.outputs.append(name)
