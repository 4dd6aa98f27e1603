"""Turns index notation into IR, for the examples in docstrings, which all see `example` and `show`.

    example("y[i] = sum[j](A[i,j] * x[j])", A="sparse bool", j=50).query

Every index has extent 1000, and every input is dense float64, unless a keyword says otherwise. For
an index it gives the extent. For an input it gives "sparse", a dtype or both, or a whole summary.
A sparse input has five entries a row. A scalar input needs a keyword.
"""

import math
import re
from dataclasses import dataclass, replace

from galley_mlir.frontend import InputType, bind, parse
from galley_mlir.ir.expr import Aggregate, Expr
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_expr
from tests.stats.patterns import described

__all__ = ["example", "show"]

_SUBSCRIPT = re.compile(r"(\w+)\[([\w, ]+)\](?!\()")


@dataclass
class Example:
    """A bound program, and the summaries of its inputs by name."""

    statements: tuple
    tensors: dict

    @property
    def expr(self):
        """The right side of the last statement."""
        return self.statements[-1].expr

    @property
    def queries(self):
        """The statements in the logical dialect. Each has one aggregate at most, at its top."""
        return tuple(map(_as_logical, self.statements))

    @property
    def query(self):
        return self.queries[-1]


def example(text, **given):
    """The program in `text`, whose statements are set apart by semicolons or new lines."""
    text = re.sub(r";\s*", "\n", text)
    defined = re.findall(r"^\s*(\w+)(?:\[.*?\])? =", text, re.MULTILINE)
    shapes = {name: () for name, value in given.items() if not isinstance(value, int)}
    for name, indices in _SUBSCRIPT.findall(text):
        if name not in defined:
            shapes[name] = tuple(given.get(index.strip(), 1000) for index in indices.split(","))
    tensors = {name: _summary(shape, given.get(name, "")) for name, shape in shapes.items()}
    types = {name: InputType(tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
    return Example(bind(parse(text), types, None).program.statements, tensors)


def show(*results):
    """Print expressions, queries or plans in index notation, one to a line."""
    for result in results:
        print(format_expr(result) if isinstance(result, Expr) else result)


def _summary(shape, words):
    if not isinstance(words, str):
        return words
    dtype = words.replace("sparse", "").strip() or "float64"
    if "sparse" in words:
        return described(shape, 5 * shape[0] if shape[1:] else 5, dtype=dtype)
    summary = described(shape, math.prod(shape), dtype=dtype)
    return replace(summary, format=dense_format(len(shape)))


def _as_logical(statement):
    name, indices, expr = statement.name, statement.indices, statement.expr
    if isinstance(expr, Aggregate):
        return LogicalQuery(name, indices, expr.op, expr.indices, expr.body)
    return LogicalQuery(name, indices, None, (), expr)
