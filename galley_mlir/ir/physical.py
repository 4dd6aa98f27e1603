"""The physical dialect (paper §3.3): loop orders, formats and access protocols."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from galley_mlir.ir.expr import Access, Aggregate, Expr, Index, IndexValue, Literal, Map, Sweep
from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.ir.kernel import (
    ZERO,
    Apply,
    Constant,
    Coordinate,
    FusedForm,
    KernelForm,
    Node,
    Read,
)
from galley_mlir.ir.notation import format_definition
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.verbs import Keep


class StoredOperand(NamedTuple):
    """The tensor behind an operand, and the layout in which the kernel reads it."""

    name: str
    layout: Format
    converted: bool
    """Whether that layout is not the tensor's own, as after a transposition."""


@dataclass(frozen=True)
class PhysicalQuery:
    """One kernel call: a form, and the tensors, indices and constants that it is bound to."""

    name: str
    indices: tuple[Index, ...]
    loops: tuple[Index, ...]
    form: KernelForm
    sources: tuple[StoredOperand, ...]
    constants: tuple[Scalar, ...] = ()
    """Empty while the query is being planned."""
    entries: float = 0.0
    """The estimated number of entries in the result."""
    likely_entries: float = 0.0
    """The same from mean fiber lengths, where `entries` may be a distant upper bound."""
    cost: float = 0.0
    """The estimated time, in nanoseconds."""
    worst_cost: float = 0.0
    """A bound on the loops' steps under any skew, taken as nanoseconds."""
    blas: bool = False
    """Whether this all-dense matrix product goes to BLAS."""
    over_values: KernelForm | None = None
    """Where the result shares its operand's levels: the kernel that maps the stored values."""
    unknowns: tuple[tuple[int, str], ...] = ()
    """In a forecast: the number and the name of each constant that is yet to be computed."""
    fused_in: FusedQuery | None = None
    """The call that computes it together with others."""

    @property
    def kernel(self) -> KernelForm:
        """The form that is compiled."""
        return self.fused_in.form if self.fused_in else self.over_values or self.form

    @property
    def fill(self) -> Scalar:
        """The value of the result's unstored entries."""
        sweep = self.form.sweep
        return self.constants[sweep.fill] if sweep else self.unswept_fill

    @property
    def unswept_fill(self) -> Scalar:
        """The same before any sweep."""
        result = self.form.result
        return result.dtype.type(0) if result.fill == ZERO else self.constants[result.fill]

    @property
    def format(self) -> Format:
        result = self.form.result
        order = tuple(self.indices.index(self.loops[loop]) for loop in result.loops)
        levels = result.levels
        if self.form.hints.sifted:  # a loop's change has one format, whichever kernel made it
            levels = tuple(DENSE if kind == DENSE else COMPRESSED for kind in levels)
        return Format(levels, order if self.indices else ())

    def formula(self, *, protocols: bool = False) -> str:
        """The query in index notation. With `protocols`, each index says how it is reached."""
        expr = self._expr(self.form.body, protocols)
        if self.form.op is not None:
            reduced = tuple(index for index in self.loops if index not in self.indices)
            expr = Aggregate(self.form.op, reduced, expr)
        if sweep := self.form.sweep:
            numbers = (sweep.argument, sweep.fill) if isinstance(sweep.verb, Keep) else ()
            others = [self._expr(Constant(n, self.form.constants[n]), False) for n in numbers]
            index = self.loops[sweep.loop]
            expr = Sweep(sweep.verb, index, index, (expr, *others), self.form.result.dtype)
        return format_definition(self.name, self.indices, expr)

    def access(self, number: int, protocols: bool = False) -> Access:
        """An operand as the program would write it, with its indices in order of dimension."""
        (name, layout, _), operand = self.sources[number], self.form.operands[number]
        stored = [self.loops[loop] for loop in operand.loops]
        if protocols:
            pairs = zip(stored, operand.protocols, strict=True)
            stored = [Index(f"{index.name}::{how}", index.extent) for index, how in pairs]
        indices = tuple(stored[layout.order.index(d)] for d in range(len(stored)))
        return Access(name, indices, operand.dtype)

    def _expr(self, node: Node, protocols: bool) -> Expr:
        match node:
            case Read(number):
                return self.access(number, protocols)
            case Constant(number) if number in dict(self.unknowns) or not self.constants:
                name = dict(self.unknowns).get(number, f"c{number}")
                return IndexValue(Index(name, 1))  # prints as a bare name
            case Constant(number):
                return Literal(self.constants[number])
            case Coordinate(loop):
                return IndexValue(self.loops[loop])
            case Apply(op, args, dtype):
                return Map(op, tuple(self._expr(arg, protocols) for arg in args), dtype)

    def _levels(self, loops: tuple[int, ...], levels: tuple[str, ...]) -> str:
        pairs = zip(loops, levels, strict=True)
        return ", ".join(f"{self.loops[loop].name}: {kind}" for loop, kind in pairs)

    def __str__(self) -> str:
        lines = [self.formula(protocols=not self.blas)]
        if self.blas:
            lines.append("by BLAS")
        elif self.over_values and self.over_values.pattern is None:
            lines.append(f"one loop over the values of {', '.join(x.name for x in self.sources)}")
        else:
            lines.append("loops " + ", ".join(index.name for index in self.loops))
        for source, form in zip(self.sources, self.form.operands, strict=True):
            if source.converted:
                lines.append(f"convert {source.name} to ({self._levels(form.loops, form.levels)})")
        if (leader := self.kernel.pattern) is not None:
            verb = "write at" if self.kernel.base is None else "update"
            lines.append(f"{verb} the entries of {self.sources[leader].name}")
        elif self.indices:
            base = (self.over_values or self.form).base
            verb = "write" if base is None else f"update {self.sources[base].name}"
            result = self.form.result
            lines.append(f"{verb} ({self._levels(result.loops, result.levels)})")
        if self.fused_in:
            lines.append(self.fused_in.place_of(self.name))
        return "\n  ".join(lines)


@dataclass(frozen=True)
class FusedQuery(PhysicalQuery):
    """One kernel call that computes several queries: see `FusedForm`."""

    form: FusedForm
    members: tuple[PhysicalQuery, ...] = ()
    block: int = 1
    """How many turns of the outermost loop each member takes before the next one does."""

    def place_of(self, name: str) -> str:
        """How a member runs, in words."""
        names = [query.name for query in self.members]
        number = names.index(name)
        member, others = self.form.members[number], names[:number] + names[number + 1 :]
        words = [f"in one kernel with {', '.join(others)}"]
        if member.shared:
            loops = ", ".join(x.name for x in self.members[number].loops[: member.shared])
            words.append(f"sharing {loops} with {names[number - 1]}")
        if not member.is_kept:
            words.append("kept for one block at a time")
        return "; ".join(words)

    def listed(self) -> list[PhysicalQuery]:
        """The members, with this call's constants. Each tells that it is one."""
        constants = iter(self.constants)
        return [
            replace(query, constants=tuple(islice(constants, len(query.constants))), fused_in=self)
            for query in self.members
        ]


@dataclass(frozen=True)
class Folded:
    """A query whose every entry is one constant, so that it needs no kernel."""

    name: str
    indices: tuple[Index, ...]
    value: Scalar | None
    """None while it depends on a scalar that is yet to be computed."""
    expr: Expr

    def __str__(self) -> str:
        return f"{format_definition(self.name, self.indices, self.expr)}\n  constant"
