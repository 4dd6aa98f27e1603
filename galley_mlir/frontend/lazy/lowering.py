"""Lowers a graph to the input dialect, with one small statement for each operation.

Equal statements are written once, and names follow the order of use. So the same code on arrays
of the same shapes and dtypes gives an equal program, which finds its plan in the cache.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.graph import Input, LoopResult, Node, PassStart, Repetition
from galley_mlir.frontend.lazy.operands import as_view
from galley_mlir.frontend.lazy.push_selections import NodePart, Recipe, push_selections
from galley_mlir.frontend.lazy.refusals import TracedValueError
from galley_mlir.frontend.liveness import keep_live, live_names, unread_gathers
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Expr, rewrite
from galley_mlir.ir.input import (
    Carried,
    Derivative,
    InputProgram,
    Loop,
    Query,
    Rearrange,
    Solve,
    Statement,
    names_defined,
    names_read,
)
from galley_mlir.ir.rearrangements import Gather


def lower_to_inputs(
    lazies: Sequence[Any], keeps_state: bool = False
) -> tuple[InputProgram, dict[str, Input]]:
    """The program whose output k is `lazies[k]`, and the `Input` nodes by their names in it.

    A loop carries only what is read, unless `keeps_state` or its own limit lets an error show more.
    """
    roots = [NodePart(graph.node_of(as_view(lazy))) for lazy in lazies]
    nodes = [root.node for root in roots]
    recipes = push_selections(nodes)
    writer = _Writer(nodes, keeps_state)
    names: dict[NodePart, str] = {}
    for part in operands_first(roots, lambda part: recipes[part].operands):
        recipe = recipes[part]
        names[part] = writer.name(part.node, recipe, tuple(names[x] for x in recipe.operands))
    return writer.finish([names[root] for root in roots]), writer.inputs


def state_layouts(lazies: Sequence[Any]) -> list[graph.StateLayout]:
    """The layout of each loop that these arrays depend on, by its number in `state_label`."""
    return [loop.layout for loop in _loops([as_view(lazy).node for lazy in lazies])]


def state_label(number: int, position: int) -> str:
    """What a program calls a value that one of its loops carries."""
    return f"state{number or ''}[{position}]"


def _loops(roots: Sequence[Node]) -> list[Repetition]:
    return [x for x in operands_first(roots, lambda x: x.operands) if isinstance(x, Repetition)]


class _Writer:
    """Writes statements in order. A loop takes those that depend on what it carries as its body."""

    def __init__(self, roots: Sequence[Node], keeps_state: bool) -> None:
        self.inputs: dict[str, Input] = {}
        self._roots, self._keeps_state = roots, keeps_state
        self._statements: dict[str, Statement] = {}
        self._known: dict[Hashable, str] = {}
        self._count = itertools.count()
        self._varies_with: dict[str, frozenset[str]] = {}
        """For a name in a body: the carried values that it depends on."""
        self._numbers: dict[Node, int] = {}
        self._shown: set[str] = set()

    def name(self, node: Node, recipe: Recipe, sources: tuple[str, ...]) -> str:
        """Write what the recipe needs, and give the name of its result."""
        match step := recipe.step:
            case None:
                return sources[0]
            case Input():
                name = self._known.setdefault(_identity(step), f"x{len(self.inputs)}")
                self.inputs[name] = step
                return name
            case Query(_, indices, Access(name, read)) if read == indices:
                return sources[int(name)]
            case Query(_, indices, expr):
                return self._write(Query("", indices, _reading(expr, sources)))
            case graph.Solved(statement=solve):
                matrix, right = _reading(solve.matrix, sources), _reading(solve.right, sources)
                start = solve.start and _reading(solve.start, sources)
                return self._write(replace(solve, matrix=matrix, right=right, start=start))
            case graph.Independent(shape, dtype):
                # Derivatives by it must not count other uses of the same value.
                copied = Access(sources[0], graph.loop_indices(shape), dtype)
                return self._add(Query("", copied.indices, copied))
            case graph.Differential(shape, dtype, seeds=count, reverse=reverse):
                target, *rest = sources
                seeds = tuple(zip(rest[:count], rest[count : 2 * count], strict=True))
                return self._write(Derivative("", shape, dtype, target, seeds, reverse))
            case PassStart():
                name = self._fresh()
                self._varies_with[name] = frozenset([name])
                return name
            case Repetition():
                return self._write_loop(step, sources)
            case LoopResult(position=position):
                return f"{sources[0]}_{position}"
        assert not isinstance(step, Node | Query)
        return self._write(Rearrange("", step, sources, node.dtype))

    def finish(self, names: Sequence[str]) -> InputProgram:
        """The program whose outputs, one for each root, have the values of these names."""
        if any(self._varies_with.get(name) for name in names):
            raise TracedValueError(
                "a loop's state has no value while its body is traced, nor outside that body; "
                "choose with np.where, and return what is needed afterwards as part of the state"
            )
        new = {name for x in self._statements.values() if _is_new(x) for name in names_defined(x)}
        outputs: list[str] = []
        for name, root in zip(names, self._roots, strict=True):
            if name in outputs or name not in new:
                # Each output is a tensor of its own, so that no result shares an input's memory.
                copied = Access(name, graph.loop_indices(root.shape), root.dtype)
                name = self._fresh()
                self._statements[name] = Query(name, copied.indices, copied)
            outputs.append(name)
        statements = tuple(self._statements.values())
        if self._numbers:
            live = live_names(statements, [*outputs, *unread_gathers(statements)], self._shown)
            statements = keep_live(statements, live)
            self.inputs = {name: x for name, x in self.inputs.items() if name in live}
        return InputProgram(statements, tuple(outputs))

    def _fresh(self) -> str:
        return f"t{next(self._count)}"

    def _write(self, unnamed: Query | Rearrange | Solve | Derivative) -> str:
        if (name := self._known.get(unnamed)) is None:
            name = self._known[unnamed] = self._add(unnamed)
        return name

    def _add(self, unnamed: Query | Rearrange | Solve | Derivative) -> str:
        name = self._fresh()
        self._statements[name] = replace(unnamed, name=name)
        if self._varies_with:
            self._varies_with[name] = self._sources_of(names_read(unnamed))
        return name

    def _sources_of(self, names: Sequence[str]) -> frozenset[str]:
        return frozenset().union(*(self._varies_with.get(name, ()) for name in names))

    def _write_loop(self, node: Repetition, sources: tuple[str, ...]) -> str:
        self._numbers = self._numbers or {x: k for k, x in enumerate(_loops(self._roots))}
        name, count = self._fresh(), len(sources) // 3
        starts, own, nexts = (sources[k * count : (k + 1) * count] for k in range(3))
        labels = [state_label(self._numbers[node], k) for k in range(len(node.layout.shapes))]
        carried = tuple(
            Carried(
                own[k], starts[k], nexts[k], f"{name}_{k}", x.shape, x.dtype, *labels[k : k + 1]
            )
            for k, x in enumerate(node.operands[:count])
        )
        inside = [x for x in self._statements if self._sources_of([x]).intersection(own)]
        body = tuple(map(self._statements.pop, inside))
        loop = self._statements[name] = Loop(carried, own[-1], body, node.passes, node.max_steps)
        outer = self._sources_of(sources).difference(own)
        self._varies_with.update(dict.fromkeys((name, *names_defined(loop)), outer))
        if self._keeps_state or node.max_steps is not None:
            self._shown.update(own)
        return name


def _is_new(statement: Statement) -> bool:
    """Whether the statement makes a tensor, and does not merely present one in another way."""
    return not isinstance(statement, Rearrange) or isinstance(statement.action, Gather)


def _identity(node: Input) -> Hashable:
    """What two nodes share if they are one input: a scalar's bits, or else the array itself."""
    is_scalar = isinstance(node.value, np.generic)
    return (node.dtype, node.value.tobytes()) if is_scalar else (id(node.value), node.shape)


def _reading(expr: Expr, sources: Sequence[str]) -> Expr:
    def named(x: Expr) -> Expr:
        return Access(sources[int(x.name)], x.indices, x.dtype) if isinstance(x, Access) else x

    return rewrite(expr, named)
