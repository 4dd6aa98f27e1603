"""Writes an iterative method out for one system, with the user's formula as its matrix."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from galley_mlir import frontend
from galley_mlir.driver.solves.methods import OF_MATRIX, TEMPLATES
from galley_mlir.driver.solves.products import diagonal, times, widened
from galley_mlir.driver.solves.system import System, with_names
from galley_mlir.frontend.liveness import keep_live, live_names
from galley_mlir.frontend.statements import Names
from galley_mlir.ir.build import literal
from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, Map, rewrite, walk
from galley_mlir.ir.input import InputProgram, Loop, Query, every_name
from galley_mlir.logical.analysis.terms import names_read
from galley_mlir.logical.rules.rename_apart import renamed_apart

_EXPECTED_PASSES = 100
"""Over so many passes the optimizer spreads the cost of what it stores before the loop."""

_NO_LIMIT = 2**62
"""The methods count their own passes, so their loops need no `max_steps`."""

_LEAST_RESTART, _BASIS_ENTRIES = 30, 2**15
"""GMRES restarts after so many passes, or more while its basis has at most so many entries."""

_SUBSCRIPT = re.compile(r"(\w+)\[([\w,]*)\](\(?)")


class WrittenOut(NamedTuple):
    """A method's program. It also reads those of `b`, `x`, `r`, `w`, `aim` and `most` it names."""

    program: InputProgram
    outputs: Mapping[str, str]
    inputs: Mapping[str, str]
    """The names under which it reads the tensors of the matrix's formula."""


def restart_length(unknowns: int) -> int:
    return min(unknowns, max(_LEAST_RESTART, _BASIS_ENTRIES // unknowns))


@lru_cache(maxsize=256)
def iteration(system: System, method: str, is_rounded: bool) -> WrittenOut:
    """If it `is_rounded`, an iterate is checked as it is in the result's dtype."""
    bound = _bound(system, method, is_rounded)
    taken = {*every_name(bound.program.statements), *"Abdrwx", "aim", "most"}
    own = {name: f"`{name}`" if name in taken else name for name in names_read(system.formula)}
    matrix = with_names(widened(system.formula, system.dtype), own)
    names, ahead = Names(), list[Query]()

    def define(query: Query) -> str:
        ahead.append(replace(query, name=names.fresh(f"({query.name})")))
        return ahead[-1].name

    d: Expr = literal(1, system.dtype)
    if system.is_scaled:
        d = diagonal(matrix, system.row, system.column, define)
    ahead.append(Query("d", (*system.batches, system.row), d))

    def substitute(query: Query) -> Query:
        indices = {x for node in walk(query.expr) for x in node.free}.union(query.indices)

        def product(node: Expr) -> Expr:
            match node:
                case Aggregate(indices=(column,), body=Map(args=(Access("A", at), vector))):
                    places = dict(zip(system.matrix_indices, at, strict=True))
                    return times(renamed_apart(matrix, places, indices), vector, column)
            return node

        return replace(query, expr=rewrite(query.expr, product))

    statements = (*ahead, *(_mapped(x, substitute) for x in bound.program.statements))
    live = live_names(statements, bound.program.outputs)
    program = InputProgram(keep_live(statements, live), bound.program.outputs)
    return WrittenOut(program, bound.outputs, {new: old for old, new in own.items() if new in live})


def _mapped(statement: Any, change: Callable[[Query], Query]) -> Any:
    if isinstance(statement, Loop):
        body = tuple(_mapped(x, change) for x in statement.body)
        return replace(statement, body=body, passes=_EXPECTED_PASSES, max_steps=_NO_LIMIT)
    return change(statement) if isinstance(statement, Query) else statement


def _bound(system: System, method: str, is_rounded: bool) -> frontend.BoundProgram:
    """The template in the input dialect, with `A` and `d` as inputs."""
    dtype, unknowns = system.dtype, system.column.extent
    restart = restart_length(unknowns)
    rounded = f"{dtype}({system.result_dtype}(x[i]))" if is_rounded else "x[i]"
    noise = 64 * float(np.finfo(system.result_dtype).eps)
    text, outputs = TEMPLATES[method]
    text = text.format(dtype=dtype, restart=restart, noise=noise, rounded=rounded)
    if dtype.kind != "c":
        text = re.sub(r"\b(conj|real)\(", "(", text)
    batches = {f"m{n}": x.extent for n, x in enumerate(system.batches)}
    sides = {f"s{n}": x.extent for n, x in enumerate(system.sides) if method != "probe"}
    parsed = frontend.parse(_for_several(text, [*batches], [*sides]))
    known = {"i": unknowns, "k": restart + 1, "c": restart + 1, **batches, **sides}
    extents = tuple((name, extent) for name, extent in known.items() if name in parsed.indices)

    def along(*indices: Index) -> frontend.InputType:
        return frontend.InputType(tuple(x.extent for x in indices), dtype)

    types = {
        "A": along(*system.matrix_indices),
        "d": along(*system.batches, system.row),
        "w": along(*system.batches, system.row),
        **dict.fromkeys("brx", along(*system.right_indices)),
        "aim": frontend.InputType((), np.dtype(np.float64)),
        "most": frontend.InputType((), np.dtype(np.int64)),
    }
    return frontend.bind(parsed, types, outputs, (), extents)


def _for_several(text: str, batches: list[str], sides: list[str]) -> str:
    """The text with the indices of batches and of further right sides."""

    def extended(found: re.Match[str]) -> str:
        name, own, opening = found.groups()
        if opening and own:  # an aggregate within one system
            return found[0]
        indices = ",".join([*batches, *filter(None, [own]), *([] if name in OF_MATRIX else sides)])
        return f"{name}[{indices}]{opening}" if indices else opening or name

    return _SUBSCRIPT.sub(extended, text)
