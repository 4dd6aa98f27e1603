"""A lazy array's pickled state: its graph as a flat list of plain values, under a version.

Each node is listed once, after its operands, and refers to them by their places in the list. So
pickle does not recurse, however deep the graph is. The caller's arrays pickle as themselves, and
operators by name. The words in a state are stored data, which must outlive any renaming here.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.derived import NAN_TO_NUM, REACHES
from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.graph import Formula, Input, Node, Placeholder, Rearranged, View
from galley_mlir.frontend.user_operators import registry as user_operators
from galley_mlir.frontend.user_operators.declared_algebra import UserOperator
from galley_mlir.ir.dependencies import operands_first
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Literal, Map, Sweep
from galley_mlir.ir.gradient_operators import STOP_GRADIENT, VANISHING
from galley_mlir.ir.inequality import IS_NOT
from galley_mlir.ir.input import Solve
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.operators import BOOL, OPERATORS
from galley_mlir.ir.rearrangements import Concat, Gather, Reshape, Select, Stride, Take
from galley_mlir.ir.verbs import Keep, Scan, Sort, Verb
from galley_mlir.storage import pickling as storage_pickling
from galley_mlir.storage.storage import Storage
from galley_mlir.versioned import reading

VERSION = 1
_NAME = "The pickled LazyArray"
_DERIVED = {op.key: op for op in (REACHES, IS_NOT, NAN_TO_NUM, STOP_GRADIENT, VANISHING)}
"""The derived operators that lazy arrays write, by their keys."""

Plain = tuple[Any, ...]
"""A word for the kind of thing, and then its parts."""


def state_of(view: View) -> dict[str, Any]:
    """The state of a view, whose own node is the last one listed."""
    order = operands_first([view.node], lambda node: node.operands)
    places = {node: place for place, node in enumerate(order)}
    nodes = [(tuple(places[x] for x in node.operands), _plain_node(node)) for node in order]
    of_view = {"axes": view.axes, "shape": view.shape, "weak": view.weak}
    return {"version": VERSION, "nodes": nodes, **of_view}


def view_from(state: Any) -> View:
    """The view that `state_of` described, or that the first release pickled as objects."""
    match state:
        case (None, {"_view": View() as old}):
            state = state_of(old)  # swaps its copies of the operators for this release's
    with reading(state, _NAME, VERSION, ProgramError):
        nodes: list[Node] = []
        for operands, plain in state["nodes"]:
            nodes.append(_node(plain, tuple(nodes[place] for place in operands)))
        return View(nodes[-1], state["axes"], state["shape"], state["weak"])


def _plain_node(node: Node) -> Plain:
    match node:
        case Input(value=Placeholder(position, is_python_number)):
            return "placeholder", node.shape, node.dtype.name, position, is_python_number
        case Input(value=Storage() as storage):
            return "storage", storage_pickling.state_of(storage)
        case Input():
            return "input", node.shape, node.dtype.name, node.value
        case Formula():
            return "formula", tuple(map(tuple, node.indices)), _plain_expr(node.expr)
        case Rearranged(action=Select(picks, shape)):
            return "select", tuple(tuple(x) if isinstance(x, Stride) else x for x in picks), shape
        case Rearranged(action=Reshape(shape)):
            return "reshape", shape
        case Rearranged(action=Concat(axis, shape)):
            return "concat", axis, shape
        case Rearranged(action=Gather(picks, shape)):
            return "gather", picks, shape
        case Rearranged(action=old) if isinstance(old, Take):
            return "take", old.axis, old.shape
        case graph.Solved(statement=x):
            indices = tuple(map(tuple, (x.row, x.column, *x.indices)))
            reads = tuple(_plain_expr(read) for read in (x.matrix, x.right, x.start) if read)
            return "solve", indices, reads, x.method, x.rtol
        case graph.Independent():
            return ("variable",)
        case graph.Differential():
            return "derivative", node.seeds, node.reverse
        case graph.PassStart():
            return "pass start", node.shape, node.dtype.name
        case graph.Repetition():
            return "loop", *node.layout, node.passes, node.max_steps
        case graph.LoopResult():
            return "loop result", node.shape, node.dtype.name, node.position
    raise AssertionError(node)


def _node(plain: Plain, operands: tuple[Node, ...]) -> Node:
    match plain:
        case "placeholder", shape, dtype, position, is_python_number:
            return Input(shape, np.dtype(dtype), (), Placeholder(position, is_python_number))
        case "storage", state:
            storage = storage_pickling.storage_from(state)
            return Input(storage.shape, storage.dtype, (), storage)
        case "input", shape, dtype, value:
            return Input(shape, np.dtype(dtype), (), value)
        case "formula", indices, expr:
            return graph.formula(_indices(indices), _expr(expr), operands)
        case "select", picks, shape:
            picks = tuple(Stride(*x) if isinstance(x, tuple) else x for x in picks)
            return graph.rearranged(Select(picks, shape), operands)
        case "reshape", shape:
            return graph.rearranged(Reshape(shape), operands)
        case "concat", axis, shape:
            return graph.rearranged(Concat(axis, shape), operands)
        case "take", axis, shape:
            picks = tuple((d,) if d == axis else d for d in range(len(shape)))
            return graph.rearranged(Gather(picks, shape), operands)
        case "gather", picks, shape:
            return graph.rearranged(Gather(picks, shape), operands)
        case "solve", indices, reads, method, rtol:
            (row, column, *own), (matrix, right, *start) = _indices(indices), map(_expr, reads)
            solve = Solve("", tuple(own), row, column, matrix, right, method, rtol, *start)
            return graph.Solved(tuple(x.extent for x in own), matrix.dtype, operands, solve)
        case ("variable",):
            return graph.Independent(operands[0].shape, operands[0].dtype, operands)
        case "derivative", seeds, reverse:
            target = operands[0]
            return graph.Differential(target.shape, target.dtype, operands, seeds, reverse)
        case "pass start", shape, dtype:
            return graph.PassStart(shape, np.dtype(dtype), ())
        case "loop", structure, shapes, passes, max_steps:
            layout = graph.StateLayout(structure, shapes)
            return graph.Repetition((), BOOL, operands, layout, passes, max_steps)
        case "loop result", shape, dtype, position:
            return graph.LoopResult(shape, np.dtype(dtype), operands, position)
    raise ValueError(f"no node is a {plain[0]!r} of {len(plain) - 1} parts")


def _plain_expr(expr: Expr) -> Plain:
    match expr:
        case Literal(value):
            return "literal", value
        case Access(name, indices, dtype):
            return "access", name, tuple(map(tuple, indices)), dtype.name
        case IndexValue(index):
            return "index", index.name, index.extent
        case Map(op, args, dtype):
            return "map", _plain_operator(op), tuple(map(_plain_expr, args)), dtype.name
        case Aggregate(op, indices, body):
            return "aggregate", _plain_operator(op), tuple(map(tuple, indices)), _plain_expr(body)
        case Sweep(verb, index, into, args, dtype):
            operands = tuple(map(_plain_expr, args))
            return "sweep", _plain_verb(verb), tuple(index), tuple(into), operands, dtype.name


def _expr(plain: Plain) -> Expr:
    match plain:
        case "literal", value:
            return Literal(value)
        case "access", name, indices, dtype:
            return Access(name, _indices(indices), np.dtype(dtype))
        case "index", name, extent:
            return IndexValue(Index(name, extent))
        case "map", op, operands, dtype:
            args = tuple(map(_expr, operands))
            return Map(_operator(op, args[0].dtype), args, np.dtype(dtype))
        case "aggregate", op, indices, operand:
            body = _expr(operand)
            return Aggregate(_operator(op, body.dtype), _indices(indices), body)
        case "sweep", verb, index, into, operands, dtype:
            args = tuple(map(_expr, operands))
            own = _verb(verb, args[0].dtype)
            return Sweep(own, Index(*index), Index(*into), args, np.dtype(dtype))
    raise ValueError(f"no expression is a {plain[0]!r} of {len(plain) - 1} parts")


def _plain_verb(verb: Verb) -> Plain:
    match verb:
        case Scan(op):
            return "scan", _plain_operator(op)
        case Keep(largest):
            return "keep", largest
        case Sort(descending, positions):
            return "sort", descending, positions


def _verb(plain: Plain, dtype: DType) -> Verb:
    match plain:
        case "scan", op:
            return Scan(_operator(op, dtype))
        case "keep", largest:
            return Keep(largest)
        case "sort", descending, positions:
            return Sort(descending, positions)
    raise ValueError(f"no verb is a {plain[0]!r} of {len(plain) - 1} parts")


def _indices(pairs: Iterable[tuple[str, int]]) -> tuple[Index, ...]:
    return tuple(Index(*pair) for pair in pairs)


def _plain_operator(op: Operator) -> Plain:
    return ("user", op.name) if isinstance(op, UserOperator) else ("own", op.key)


def _operator(plain: Plain, dtype: DType) -> Operator:
    owner, name = plain
    op = user_operators.find(name) if owner == "user" else OPERATORS.get(name, _DERIVED.get(name))
    if op is None:
        mend = "Call define_operator before loading" if owner == "user" else "Upgrade galley-mlir"
        raise ProgramError(f"{_NAME} uses the unknown operator {name!r}. {mend}.")
    return op.at_dtype(dtype)
