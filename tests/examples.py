"""Turns index notation into IR, for the examples in docstrings, which all see `__all__`.

    example("y[i] = sum[j](A[i,j] * x[j])", A="sparse bool", j=50).query

Every index has extent 1000, and every input is dense float64, unless a keyword says otherwise. For
an index it gives the extent. For an input it gives "sparse", a dtype or both, or "one-hot", or a
whole summary. A sparse input has five entries a row. A scalar input needs a keyword.
"""

import inspect
import math
import re
from dataclasses import dataclass, replace
from functools import cached_property

from galley_mlir.frontend import InputType, bind, parse
from galley_mlir.ir.expr import Aggregate, Expr, rewrite
from galley_mlir.ir.formats import COMPRESSED, DENSE, Format, dense_format
from galley_mlir.ir.input import InputProgram
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.notation import format_expr
from galley_mlir.ir.properties.facts import Facts
from galley_mlir.ir.properties.traits import coarsen
from galley_mlir.logical import optimize
from galley_mlir.logical.analysis.catalog import Catalog
from galley_mlir.logical.analysis.context import RuleContext
from galley_mlir.logical.analysis.laws import Laws, Policy
from galley_mlir.logical.analysis.marks import FIRST_METHODS
from galley_mlir.logical.analysis.values import Values
from galley_mlir.logical.layering import layer
from galley_mlir.logical.rules.normalize import normalized
from galley_mlir.logical.search.eliminate import Eliminator, Residual
from galley_mlir.stats import ChainEstimator
from tests.stats.patterns import described

__all__ = ["example", "show", "try_rule"]

_SUBSCRIPT = re.compile(r"(\w+)\[([\w, ]+)\](?!\()")
_KEY = re.compile(r"(?<=[\[,])\w+\[[\w,]+\]")


@dataclass
class Example:
    """A bound program, and the summaries of its inputs by name."""

    statements: tuple
    tensors: dict
    one_hot: list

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

    @cached_property
    def catalog(self):
        return Catalog(self.tensors, ChainEstimator(), ())

    @property
    def context(self):
        laws = Laws(Values(lambda name: self.tensors[name].bounds, lambda name: None), Policy.CHECK)
        singletons = dict.fromkeys(self.one_hot, (1,))
        lookups = dict.fromkeys(self.one_hot, lambda: 100.0)
        return RuleContext(self.catalog, laws, singletons, lookups, FIRST_METHODS)

    @property
    def drafted(self):
        """The last statement as a pointwise query, with a draft for each of its aggregates."""

        def draft(x):
            return self.catalog.draft(x.op, x.indices, x.body) if isinstance(x, Aggregate) else x

        return replace(self.query, op=None, reduced=(), body=rewrite(self.expr, draft))

    def eliminate(self, *names):
        """The steps that aggregate these indices in turn, the factors left, and the eliminator."""
        node = normalized(self.expr)
        eliminator = Eliminator(self.catalog, node.op, node.body.op, node.dtype)
        steps, residual = [], Residual(node.body.args, node.indices)
        for name in names:
            index = next(index for index in node.indices if index.name == name)
            step, residual = eliminator.eliminate(residual, index)
            steps.append(step)
        return steps, residual.factors, eliminator

    def plan(self):
        """The logical plan of the last statement."""
        return optimize(
            self.statements,
            [self.query.name],
            self.tensors,
            estimator=ChainEstimator(),
            search="exact",
            distribute=True,
            bounds_of_tensor=lambda name: self.tensors[name].bounds,
        )

    def layered(self):
        """The layering of the program, whose last statement may be kept in parts."""
        outputs = (self.statements[-1].name,)
        program = InputProgram(self.statements, outputs)
        tensors = self.tensors
        facts = Facts(lambda x: coarsen(tensors[x].bounds, tensors[x].dtype), tensors)
        return layer(program, tensors, ChainEstimator(), facts, outputs)

    def show(self, *results):
        """Print expressions or queries, after the drafts that they read."""
        exprs = [x if isinstance(x, Expr) else x.expr for x in results]
        show(*(self.catalog.drafts[name].query for name in self.catalog.needed(exprs)), *results)


def example(text, **given):
    """The program in `text`, whose statements are set apart by semicolons or new lines."""
    text = re.sub(r";\s*", "\n", text)
    defined = re.findall(r"^\s*(\w+)(?:\[.*?\])? =", text, re.MULTILINE)
    shapes = {name: () for name, value in given.items() if not isinstance(value, int)}
    for name, indices in _SUBSCRIPT.findall(f"{text} {_KEY.sub('key', text)}"):
        if name not in defined:
            shapes[name] = tuple(given.get(index.strip(), 1000) for index in indices.split(","))
    tensors = {name: _summary(shape, given.get(name, "")) for name, shape in shapes.items()}
    types = {name: InputType(tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
    one_hot = [name for name in tensors if given.get(name) == "one-hot"]
    return Example(bind(parse(text), types, None).program.statements, tensors, one_hot)


def try_rule(rule, text, **given):
    """Print what a logical rule makes of `text`. Its annotations tell what it is to be given."""
    case = example(text, **given)
    statement = case.statements[-1]
    kinds = [parameter.annotation for parameter in inspect.signature(rule).parameters.values()]
    if kinds[0] == "InputProgram":
        program = InputProgram(case.statements, (statement.name,))
        return show(rule(program, case.context) if kinds[1:] else rule(program))
    if rule.__name__ != "normalize":  # the others expect its work to be done
        statement = replace(statement, expr=normalized(statement.expr))
    arguments = {
        "Query": statement,
        "LogicalQuery": _as_logical(statement),
        "Expr": statement.expr,
        "Aggregate": statement.expr,
        "RuleContext": case.context,
        "Catalog": case.catalog,
        "Laws": case.context.laws,
    }
    result = rule(*(arguments[kind] for kind in kinds))
    for form in result if inspect.isgenerator(result) else [result]:
        case.show(replace(statement, expr=form) if isinstance(form, Expr) else form)


def show(*results):
    """Print expressions, queries or plans in index notation, one to a line."""
    for result in results:
        print(format_expr(result) if isinstance(result, Expr) else result)


def _summary(shape, words):
    if not isinstance(words, str):
        return words
    if words == "one-hot":
        return replace(described(shape, shape[0]), format=Format((DENSE, COMPRESSED), (0, 1)))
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
