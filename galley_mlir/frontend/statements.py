"""Collects a program's statements, and takes diagonals, slices and gathers of its tensors.

A part of an input is a `Rearrange`. A part of a definition is the definition again, over parts of
what it reads, so this trace never computes all of `P`:

>>> show(*example("P[i,k] = sum[j](A[i,j] * B[j,k]); t = sum[i](P[i,i])").statements)
diag(P[:,:])[i] = sum[j](A[i,j] * B[j,i])
t = sum[i](diag(P[:,:])[i])
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

from galley_mlir.frontend.liveness import live_names
from galley_mlir.frontend.selections import (
    Pick,
    as_gather,
    as_picks,
    as_select,
    composed,
    is_whole,
    part_of,
)
from galley_mlir.ir.expr import Access, Expr, Index, Sweep, ordered_indices
from galley_mlir.ir.input import Derivative, Loop, Query, Rearrange, Solve, Statement, names_defined
from galley_mlir.ir.operator import DType
from galley_mlir.ir.rearrangements import Gather, Reshape, Select, Stride

_MAX_SECTIONS = 16
_MAX_SLICES = 3
"""The most parts of a definition that are written out before it is stored instead.

Parts of parts multiply, as in a repeated stencil. A slice keeps every dimension, so it may cost as
much as the whole; a section has fewer.
"""


class Names:
    """Makes names unique: `x`, `x'`, `x''`, `x'3` and so on. No program can spell a prime."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)
        self._uses: Counter[str] = Counter()

    def fresh(self, name: str) -> str:
        variant = name
        while variant in self._taken:
            uses = self._uses[name] = self._uses[name] + 1
            variant = name + "'" * uses if uses < 3 else f"{name}'{uses}"
        self._taken.add(variant)
        return variant


class Named(NamedTuple):
    """An input or a statement's result."""

    name: str
    shape: tuple[int, ...]
    dtype: DType


class _Mark(Enum):
    """Where a loop's body starts, and where a break stands in it."""

    OPEN = auto()
    BREAK = auto()


class Statements:
    """An input program under construction."""

    def __init__(self, inputs: Iterable[str]) -> None:
        self._names = Names(inputs)
        self._named: dict[Expr | tuple[Gather, tuple[str, ...]], str] = {}
        self._statements: dict[str, Statement] = {}
        self._parts: dict[tuple[str, Select], str] = {}
        self._wholes: dict[str, tuple[Named, Select]] = {}
        self._copies: Counter[str] = Counter()
        self._waiting: deque[tuple[str, Query, Select]] = deque()
        # A part comes right after its whole, and so after the parts of all that the whole reads.
        self._rank: dict[str, tuple[int, int]] = {}
        self._marks: dict[str, _Mark | Loop] = {}
        self._outside: list[tuple[dict[Any, str], int]] = []
        """For each open loop: what had a name before it, and the rank at which it starts."""
        self._whole: set[str] = set()
        self._ended: set[str] = set()

    def define(self, name: str, indices: Sequence[Index], expr: Expr) -> Access:
        """Add a definition, under `name` or a fresh variant of it."""
        query = Query(self._names.fresh(name), tuple(indices), expr)
        self._append(query)
        return Access(query.name, query.indices, expr.dtype)

    def add(self, statement: Solve | Derivative) -> str:
        """Add a statement, and give its name or the fresh variant that it got."""
        self._append(statement := replace(statement, name=self._names.fresh(statement.name)))
        return statement.name

    def keep_whole(self, name: str) -> None:
        """Take every part of this definition from the tensor itself, for a derivative by it."""
        self._whole.add(name)

    def sources(self, name: str) -> set[str]:
        """The names on which a tensor depends, its own too. In an open loop: within the pass."""
        loops = (x for x in self._marks.values() if isinstance(x, Loop))
        return live_names([*self._statements.values(), *loops], [name])

    def is_in_ended_loop(self, name: str) -> bool:
        return name in self._ended

    def is_from_earlier_pass(self, name: str) -> bool:
        """Whether an open loop carries it."""
        results = (names_defined(x) for x in self._marks.values() if isinstance(x, Loop))
        is_carried = name in self._rank and name not in self._statements
        return is_carried and not any(name in names for names in results)

    def named(self, name: str, expr: Expr) -> Access:
        """An access to the expression, which is defined unless it is one or was named before."""
        if isinstance(expr, Access):
            return expr
        indices = ordered_indices(expr)
        if expr not in self._named:
            self._named[expr] = self.define(name, indices, expr).name
        return Access(self._named[expr], indices, expr.dtype)

    def is_scalar_input(self, access: Access) -> bool:
        return not access.indices and access.name not in self._rank

    def gather(self, source: Access, keys: Mapping[Index, Access]) -> Access:
        """An access to `source` in which a tensor of integers stands for some of its indices."""
        groups = [keys[i].indices if i in keys else (i,) for i in source.indices]
        action, indices = as_gather(groups, [i in keys for i in source.indices])
        sources = (source.name, *(keys[i].name for i in source.indices if i in keys))
        if (action, sources) not in self._named:
            shown = ",".join(keys[i].name if i in keys else ":" for i in source.indices)
            name = self._named[action, sources] = self._names.fresh(f"{source.name}[{shown}]")
            self._append(Rearrange(name, action, sources, source.dtype))
        return Access(self._named[action, sources], indices, source.dtype)

    def store(self, name: str, expr: Expr) -> Expr:
        """Make sure that an expression is computed only once, and give an access to its values."""
        if isinstance(expr, Access) and not isinstance(self._statements.get(expr.name), Query):
            return expr
        defined = self.define(name, ordered_indices(expr), expr)
        unchanged = Reshape(tuple(index.extent for index in defined.indices))
        stored = Rearrange(self._names.fresh(name), unchanged, (defined.name,), expr.dtype)
        self._append(stored)
        return Access(stored.name, defined.indices, expr.dtype)

    def read(self, tensor: Named, picks: Sequence[Pick]) -> Access:
        """An access with distinct indices, to the tensor or to the part of it that is picked."""
        part, indices = as_select(picks)
        access = Access(self._find_part(tensor, part, written=True), indices, tensor.dtype)
        while self._waiting:
            name, whole, part = self._waiting.popleft()
            self._statements[name] = self._instantiate(name, whole, part)
        return access

    def name_part(self, access: Access, part: Select) -> str:
        """The name of a part of the tensor that `access` reads.

        From outside, pass only what `store` gave: only `read` writes out the parts of definitions.
        """
        tensor = Named(access.name, tuple(index.extent for index in access.indices), access.dtype)
        return self._find_part(tensor, part, written=False)

    def fresh(self, name: str) -> str:
        """A name that nothing else has, for a value that a loop carries."""
        return self._names.fresh(name)

    def open_loop(self, carried: Iterable[str]) -> None:
        """Start a body, which can read these names as stored tensors."""
        self._outside.append((self._named.copy(), len(self._rank)))
        self._mark(_Mark.OPEN, carried)

    def mark_break(self) -> None:
        self._mark(_Mark.BREAK, ())

    def close_loop(self, loop: Loop) -> None:
        """End a body. `loop.body` has only the breaks, one for each call of `mark_break`."""
        self._named, first = self._outside.pop()
        self._ended.update(name for name, (rank, _) in self._rank.items() if rank >= first)
        self._mark(loop, names_defined(loop))

    def in_order(self) -> list[Statement]:
        """All the statements, with those of each body in its loop."""
        bodies: list[list[Any]] = [[]]
        for key in sorted(self._rank, key=self._rank.__getitem__):
            match self._marks.get(key) or self._statements.get(key):
                case _Mark.OPEN:
                    bodies.append([])
                case Loop() as loop:
                    breaks = iter(loop.body)
                    body = tuple(next(breaks) if x is _Mark.BREAK else x for x in bodies.pop())
                    bodies[-1].append(replace(loop, body=body))
                case statement if statement is not None:
                    bodies[-1].append(statement)
        return bodies[0]

    def _mark(self, mark: _Mark | Loop, names: Iterable[str]) -> None:
        """Note a place in a loop, from which on `names` have values."""
        key = self._names.fresh("(mark)")
        self._marks[key] = mark
        self._rank.update(dict.fromkeys((key, *names), (len(self._rank), 0)))

    def _append(self, statement: Query | Rearrange | Solve | Derivative) -> None:
        self._statements[statement.name] = statement
        self._rank[statement.name] = (len(self._rank), 0)

    def _find_part(self, tensor: Named, part: Select, written: bool) -> str:
        """Name a part, once. `written` says that the user's program asks for it directly."""
        if tensor.name in self._wholes:
            tensor, outer = self._wholes[tensor.name]
            part = composed(outer, part)
        if is_whole(part, tensor.shape):
            return tensor.name
        if (tensor.name, part) in self._parts:
            return self._parts[tensor.name, part]
        name = self._parts[tensor.name, part] = self._names.fresh(_part_name(tensor, part))
        whole = self._statements.get(tensor.name)
        self._rank[name] = (self._rank.get(tensor.name, (-1,))[0], len(self._rank))
        self._copies[tensor.name] += 1
        self._wholes[name] = (tensor, part)
        limit = _MAX_SECTIONS if len(part.shape) < len(tensor.shape) else _MAX_SLICES
        is_cheap = (
            written or self._copies[tensor.name] <= limit
        ) and tensor.name not in self._whole
        if isinstance(whole, Query) and is_cheap and not _cuts_fibers(whole, part):
            self._waiting.append((name, whole, part))
        else:
            self._statements[name] = Rearrange(name, part, (tensor.name,), tensor.dtype)
        return name

    def _instantiate(self, name: str, whole: Query, part: Select) -> Query:
        axes: dict[int, Index] = {}
        for index, pick in zip(whole.indices, part.picks, strict=True):
            if isinstance(pick, Stride):
                axes.setdefault(pick.axis, Index(index.name, part.shape[pick.axis]))
        indices = tuple(axes.values())
        picks = dict(zip(whole.indices, as_picks(part, indices), strict=True))
        return Query(name, indices, part_of(whole.expr, picks, self.name_part))


def _cuts_fibers(whole: Query, part: Select) -> bool:
    """Whether the part is of a sweep, and takes less than all of a fiber or reorders it."""
    if not isinstance(whole.expr, Sweep):
        return False
    swept = whole.expr.into
    pick = part.picks[whole.indices.index(swept)]
    if not isinstance(pick, Stride) or pick != Stride(pick.axis):
        return True
    sharing = sum(isinstance(other, Stride) and other.axis == pick.axis for other in part.picks)
    return sharing > 1 or part.shape[pick.axis] != swept.extent


def _part_name(tensor: Named, part: Select) -> str:
    """A name such as `A[0,:]` or `A[1:5,:]`, or `diag(A[:,:])` where dimensions share an index."""
    shown = []
    for pick, extent in zip(part.picks, tensor.shape, strict=True):
        if not isinstance(pick, Stride):
            shown.append(str(pick))
            continue
        stop = pick.start + pick.step * part.shape[pick.axis]
        ends = f"{pick.start or ''}:{stop if 0 <= stop < extent else ''}"
        shown.append(ends if pick.step == 1 else f"{ends}:{pick.step}")
    name = f"{tensor.name}[{','.join(shown)}]"
    strides = sum(isinstance(pick, Stride) for pick in part.picks)
    return f"diag({name})" if strides > len(part.shape) else name
