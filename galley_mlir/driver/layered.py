"""`LayeredStorage`: a result that is kept as stored entries over a background."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from galley_mlir.backends.options import Options
from galley_mlir.frontend.lazy import graph
from galley_mlir.frontend.lazy.lowering import lower_to_inputs
from galley_mlir.ir.algebra import same_value
from galley_mlir.ir.build import aggregate, cast
from galley_mlir.ir.expr import INDEX_DTYPE, Access, Expr, Literal, accesses, children, rewrite
from galley_mlir.ir.formats import Format, dense_format
from galley_mlir.ir.inequality import differs
from galley_mlir.ir.input import InputProgram, Query, Rearrange
from galley_mlir.ir.operators import ADD
from galley_mlir.ir.rearrangements import Action, Gather, Reshape, Select
from galley_mlir.logical.analysis.sharp_bounds import only_value, sharp_bounds
from galley_mlir.storage.formats import sparse_format
from galley_mlir.storage.held import is_held, rearrange_anywhere
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.storage import Storage

Run: TypeAlias = Callable[[InputProgram, dict[str, Storage], Options], Storage]
"""Runs a program of one output."""

_LONGEST_REFILLED = 2**24
"""The most cells of a sparse background that is stored dense in order to change its fill."""

_MEND = (
    "It is kept as stored entries over a background, which would fill it. Go on computing with "
    "it, select a part of it, or replace NaN with np.nan_to_num."
)


class LayeredStorage(Storage):
    """The tensor `where(stored, entries, background)`, of which only the parts are stored.

    `formula` reads operand `k` under the name "k". A program takes in the formula, and so follows
    the entries. Reading `levels` or `values` computes the whole tensor.
    """

    def __init__(
        self,
        formula: Query,
        operands: Sequence[Storage],
        is_sparse: bool,
        options: Options,
        run: Run,
    ) -> None:
        self.formula, self.operands, self._options, self._run = formula, operands, options, run
        entries, shape = operands[1], tuple(index.extent for index in formula.indices)
        format = sparse_format(shape, entries.nnz) if is_sparse else dense_format(len(shape))
        super().__init__(shape, format, (), entries.fill[None][:0], entries.fill, True)
        del self.levels, self.values

    def __getattr__(self, name: str) -> Any:
        if name not in ("levels", "values"):
            raise AttributeError(name)
        return getattr(self.fetched(), name)

    @property
    def nnz(self) -> int:
        if self._nnz is None:
            body = cast(differs(self.formula.expr, Literal(self.fill)), INDEX_DTYPE)
            count = Query("nnz", (), aggregate(ADD, self.formula.indices, body))
            self._nnz = int(self._computed(count, self._options).fetched().values[0])
        return self._nnz

    @nnz.setter
    def nnz(self, count: int) -> None:
        self._nnz = count

    @property
    def nbytes(self) -> int:
        return sum(operand.nbytes for operand in self.operands)

    def fetched(self) -> Storage:
        """The whole tensor, if it fits."""
        if "whole" not in self._derived:
            self._derived.setdefault("whole", self.whole(self._options).converted(self.format))
        return self._derived["whole"]

    def whole(self, options: Options) -> Storage:
        """Compute every entry, in the format that the plan chooses."""
        if self.format.is_dense:
            size = math.prod(self.shape) * self.dtype.itemsize
        else:
            size = self.nnz * (self.dtype.itemsize + 4)
        require_memory(size, "Storing the whole tensor", _MEND)
        whole = self._computed(self.formula, replace(options, keeps_backgrounds=False)).fetched()
        if not same_value(whole.fill, self.fill):
            whole = whole.converted(dense_format(len(self.shape))).with_fill(self.fill)
        whole.persistent = self.persistent
        return whole

    def converted(self, format: Format) -> Storage:
        return self.fetched().converted(format)

    def copy(self, only_shared_with: list[Any]) -> Storage:
        return self

    def rearranged(self, action: Action, sources: Sequence[Storage]) -> Storage | None:
        """A selection is the formula of its operands' selections. Anything else takes the whole."""
        if action == Reshape(self.shape) and isinstance(children(self.formula.expr)[2], Access):
            return self  # that asks for stored values, and a formula might round anew
        if isinstance(action, Select | Gather):
            operands = tuple(map(_as_node, self.operands))
            node = graph.formula(self.formula.indices, self.formula.expr, operands)
            part = graph.rearranged(action, [node, *map(_as_node, sources[1:])])
            program, inputs = lower_to_inputs(
                [graph.View(part, (*range(len(part.shape)),), part.shape)]
            )
            statements = program.statements
            whole = {x.name for x in statements if isinstance(x, Query) and len(x.indices) > 1}
            if all(whole.isdisjoint(x.sources) for x in statements if isinstance(x, Rearrange)):
                return self._run(program, {k: x.value for k, x in inputs.items()}, self._options)
        if is_held(whole_tensor := self.where_it_lies()):
            return rearrange_anywhere(action, [whole_tensor, *sources[1:]])
        return None

    def where_it_lies(self) -> Storage:
        """The whole tensor, computed on Dask's workers, if they hold an operand. Else itself."""
        if not any(map(is_held, self.operands)):
            return self
        return self._computed(self.formula, replace(self._options, keeps_backgrounds=False))

    def _computed(self, query: Query, options: Options) -> Storage:
        tensors = {str(number): operand for number, operand in enumerate(self.operands)}
        return self._run(InputProgram((query,), (query.name,)), tensors, options)


def layered(kept: Query, tensors: Mapping[str, Storage], options: Options, run: Run) -> Storage:
    """The tensor of a formula that `Layering` kept: just its entries, if that is all there is."""
    names = list(dict.fromkeys(access.name for access in accesses(kept.expr)))
    operands = [tensors[name] for name in names]
    entries, background = operands[1], children(kept.expr)[2]
    found = sharp_bounds(background, lambda name: tensors[name].bounds)
    value = only_value(found, entries.dtype)
    if value is not None and same_value(value, entries.fill):
        return entries
    is_sparse = bool(found.low == found.high == entries.fill) or entries.fill != 0
    if isinstance(background, Access) and type(vector := tensors[background.name]) is Storage:
        # With the entries' fill, the kernel that computes the whole follows only its exceptions.
        cells = math.prod(vector.shape)
        if vector.format.is_dense or cells <= max(entries.stored, _LONGEST_REFILLED):
            vector = vector.converted(dense_format(len(vector.shape))).with_fill(entries.fill)
            operands[names.index(background.name)] = vector
        is_sparse = same_value(vector.fill, entries.fill) and 4 * vector.nnz <= cells
    for operand in operands:
        operand.persistent = True
    formula = Query(
        "whole", kept.indices, _renamed(kept.expr, {x: str(k) for k, x in enumerate(names)})
    )
    later = replace(options, memory_limit=None, dump_dir=None, progress=False)
    return LayeredStorage(formula, operands, is_sparse, later, run)


def opened(name: str, tensor: LayeredStorage) -> tuple[Query, dict[str, Storage]]:
    """The definition of a tensor under this name, and the operands that it reads."""
    operands = {f"{name}${number}": operand for number, operand in enumerate(tensor.operands)}
    expr = _renamed(tensor.formula.expr, {str(number): x for number, x in enumerate(operands)})
    return Query(name, tensor.formula.indices, expr), operands


def _renamed(expr: Expr, names: Mapping[str, str]) -> Expr:
    return rewrite(expr, lambda x: replace(x, name=names[x.name]) if isinstance(x, Access) else x)


def _as_node(storage: Storage) -> graph.Input:
    return graph.Input(storage.shape, storage.dtype, (), storage)
