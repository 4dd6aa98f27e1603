"""The steps that may need no kernel of their own, and the choice of a query's kind of step."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from galley_mlir.backends.context import Context
from galley_mlir.backends.mlir.step import Computed, Step, Tensors, constant_tensor
from galley_mlir.backends.options import Options
from galley_mlir.ir.formats import dense_format
from galley_mlir.ir.logical import LogicalQuery
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.redo import is_redo, not_redone, redone_reads, without_redone
from galley_mlir.physical.rewrites.scalar_formula import scalar_formula
from galley_mlir.storage.storage import Storage
from galley_mlir.storage.values import ZEROS

_SCALAR = dense_format(0)


def make_step(query: LogicalQuery, *args: Any, **options: Any) -> Step:
    """The other arguments are those of `Step`."""
    kind: type[Step] = Step if query.indices or query.reduced else ScalarStep
    if is_redo(query):
        kind = RedoStep
    elif redone_reads(query.body):
        kind = GuardedStep
    return kind(query, *args, **options)


@lru_cache(maxsize=1024)
def step_for(query: LogicalQuery, options: Options) -> Step:
    """A step that is kept, for a query that belongs to no plan, such as a slice of one."""
    return make_step(query)


class ScalarStep(Step):
    """A formula of scalars, whose values are as a rule new, so that a plan would not be reused."""

    def __init__(self, query: LogicalQuery, *args: Any, **options: Any) -> None:
        super().__init__(query, *args, **options)
        self.formula = scalar_formula(query.body)

    def run(self, tensors: Tensors, context: Context, computed: Computed | None = None) -> Storage:
        scalars = {name: tensors[name].values[0] for name in self.names}
        given_sparse = [name for name in self.names if tensors[name].given_sparse]
        # A zero may be an unstored one, which annihilates NaN in a plan.
        if context.trace is not None or not all(scalars[name] for name in given_sparse):
            return super().run(tensors, context, computed)
        with np.errstate(all="ignore"):
            value = self.formula(scalars)
        return Storage((), _SCALAR, (), np.array([value]), ZEROS[value.dtype], bool(given_sparse))


class RedoStep(Step):
    """A redo query: see `ir.redo`."""

    def __init__(self, query: LogicalQuery, *args: Any, **options: Any) -> None:
        super().__init__(query, *args, **options)
        nothing = Folded(query.name, query.indices, not_redone(query.dtype).value, query.body)
        self.nothing = constant_tensor(nothing, False)

    def run(self, tensors: Tensors, context: Context, computed: Computed | None = None) -> Storage:
        return context.redone(self.query, tensors) or self.nothing


class GuardedStep(Step):
    """A query that takes in the results of redo queries. As a rule it can run without them."""

    def __init__(self, query: LogicalQuery, *args: Any, **options: Any) -> None:
        super().__init__(query, *args, **options)
        self.redone = redone_reads(query.body)
        self.plain = make_step(without_redone(query, self.redone), *args, **options)

    def run(self, tensors: Tensors, context: Context, computed: Computed | None = None) -> Storage:
        if all(_is_nan_throughout(tensors[name]) for name in self.redone):
            return self.plain.run(tensors, context, computed)
        return super().run(tensors, context, computed)


def _is_nan_throughout(redone: Storage) -> bool:
    if not redone.shape:
        return math.isnan(redone.values.item(0).real)
    return not redone.stored and math.isnan(redone.fill.real)
