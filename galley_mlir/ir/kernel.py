"""A kernel's form: a physical query without its names, extents and constants.

Queries of equal form share one compiled kernel. Loops are numbered from the outermost, and
operands and constants in order of first use.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from galley_mlir.ir.expansion import derived_operator
from galley_mlir.ir.expr import INDEX_DTYPE, Expr
from galley_mlir.ir.formats import DENSE, SINGLETON
from galley_mlir.ir.operator import DType, Operator
from galley_mlir.ir.verbs import Keep, Scan
from galley_mlir.threadsafe import kept_property

ZERO = -1
"""In place of a constant's number: a zero, which needs no argument."""

# The access protocols: how a loop reaches a level of an operand.
ITERATE = "iterate"
"""Follow the stored coordinates of a fiber."""
LOCATE = "locate"
"""Compute the position in a dense level."""
TEST = "test"
"""Locate, and skip the loops inside where the value is the fill, or the row is empty."""
SEARCH = "search"
"""Find the coordinate in the fiber by halving."""
SCATTER = "scatter"
"""Spread the fiber over a dense workspace once, then index that."""
READ_BYTEMAP = "bytemap"
READ_HASH = "hash"
SPARSE_LOOKUPS = (SEARCH, SCATTER, READ_BYTEMAP, READ_HASH)
SHARED = "shared"
"""Take the position from another operand, which has the same levels."""


def _second(entry: Expr, value: Expr) -> Expr:
    return value


AT_ENTRY = derived_operator("at_entry", 2, _second, key="at_entry()")
"""Its second argument, which holds its fill wherever the first is not stored."""


@dataclass(frozen=True)
class Read:
    """The value of an operand at the loops' current point."""

    operand: int
    dtype: DType
    fill: int | None
    """The constant that holds the fill, or None where the operand is treated as dense."""


@dataclass(frozen=True)
class Constant:
    """A scalar that the caller passes, by its number."""

    number: int
    dtype: DType

    @property
    def fill(self) -> int:
        return self.number


@dataclass(frozen=True)
class Coordinate:
    """The value of an index. Before loops are ordered, `loop` numbers the query's indices."""

    loop: int
    dtype: DType = INDEX_DTYPE
    fill: None = None


@dataclass(frozen=True)
class Apply:
    """A pointwise operator with its support: see `ir.support.Support`."""

    op: Operator
    args: tuple[Node, ...]
    dtype: DType
    fill: int | None
    drivers: tuple[int, ...]
    annihilating: bool
    guarded: tuple[int, ...] = ()
    """Arguments whose zeros may stand for unstored entries, and so must annihilate NaN."""

    @property
    def required(self) -> tuple[int, ...]:
        """The arguments that must all differ from their fills for the result to."""
        return self.drivers if self.annihilating or len(self.drivers) == 1 else ()


Node: TypeAlias = Read | Constant | Coordinate | Apply


def nodes(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Apply):
        for arg in node.args:
            yield from nodes(arg)


def required_nodes(node: Node) -> Iterator[Node]:
    """The nodes that hold their fills only where the whole expression holds its own."""
    if node.fill is not None:
        yield node
        if isinstance(node, Apply):
            for position in node.required:
                yield from required_nodes(node.args[position])


def varying_leaves(node: Node) -> set[Node]:
    return {leaf for leaf in nodes(node) if isinstance(leaf, Read | Coordinate)}


class Narrowing(NamedTuple):
    """A bound on a loop: it needs only `c` with `c <relation> coordinate(outer) + offset`."""

    loop: int
    relation: str
    outer: int
    offset: int


@dataclass(frozen=True)
class OperandForm:
    """How a kernel reads an operand: level `k` in loop `loops[k]`, by `protocols[k]`."""

    dtype: DType
    loops: tuple[int, ...]
    levels: tuple[str, ...]
    protocols: tuple[str, ...]
    index_width: int = 32
    fill: int = ZERO
    required: bool = False
    """Whether the body holds its fill wherever this operand does."""
    ones: bool = False
    """Whether every stored value is one, so that none need be read."""
    leader: int = -1
    """For the protocol `SHARED`: the operand at whose positions it is read."""

    @property
    def is_dense(self) -> bool:
        return all(level == DENSE for level in self.levels)


def single_trip_loops(operands: Sequence[OperandForm]) -> list[int]:
    """The loops that follow a singleton level which the whole expression requires."""
    loops = set()
    for x in operands:
        for loop, kind, protocol in zip(x.loops, x.levels, x.protocols, strict=True):
            if x.required and (kind, protocol) == (SINGLETON, ITERATE):
                loops.add(loop)
    return sorted(loops)


def ordered_levels(loops: Sequence[int], single_trips: Sequence[int]) -> int:
    """How many of a result's levels follow the outermost loops, and so are written in order."""
    for level, loop in enumerate(loops):
        if loop != level + sum(x < loop for x in single_trips):
            return level
    return len(loops)


@dataclass(frozen=True)
class ResultForm:
    """How a kernel writes its result: level `k` has the coordinates of loop `loops[k]`."""

    dtype: DType
    loops: tuple[int, ...]
    levels: tuple[str, ...]
    index_width: int = 32
    fill: int = ZERO
    single_trips: tuple[int, ...] = ()
    """Reductions around the result's loops that run at most once, and so disturb no order."""

    @kept_property
    def is_dense(self) -> bool:
        return all(level == DENSE for level in self.levels)

    @kept_property
    def ordered(self) -> int:
        return ordered_levels(self.loops, self.single_trips)

    @kept_property
    def listed(self) -> int:
        """How many levels there are down to the last sparse one. The rest form dense blocks."""
        return max((k + 1 for k, kind in enumerate(self.levels) if kind != DENSE), default=0)

    @kept_property
    def rows(self) -> int:
        """How many leading levels are both dense and written in order."""
        sparse = (level for level, kind in enumerate(self.levels) if kind != DENSE)
        return min(next(sparse, self.ordered), self.ordered)


@dataclass(frozen=True)
class SweepForm:
    """A scan or a top-k that a kernel applies to each fiber of its result along `loop`.

    `ResultForm.fill` is then the fill before the sweep. Before loops are ordered, `loop` numbers
    the query's indices.
    """

    verb: Scan | Keep
    loop: int
    argument: int
    """The constant that holds `k`, or the total from which a scan starts."""
    fill: int
    """The constant that holds the fill after the sweep."""
    is_full: bool
    """Whether even a fiber with no entry has some once it is swept."""


@dataclass(frozen=True)
class Hints:
    """What the planner tells the passes, for their choice of code. Each is off by default.

    Hints change speed and the rounding of floating-point sums, and nothing else.
    """

    quick: bool = False
    """So little work that LLVM's full optimizer would take far longer than it can save."""
    long: bool = False
    """So much work between two polls of the cancellation flag that every loop must poll it."""
    unroll: bool = False
    """Unroll the innermost loop, which follows long fibers."""
    padded: bool = False
    """Aggregate short fibers of uneven lengths a vector at a time, and mask the excess."""
    tile: int = 0
    """Run the short dense innermost loop as masked vectors of this many lanes."""
    span: int = 0
    """The same with vectors that overlap. It holds only for the extent that it was chosen for."""
    panels: bool = False
    """Loop over tiles outermost, so that one panel of a wide operand stays in the cache."""
    crowded: bool = False
    """A bytemap gets so many writes that reading all its marks costs less than sorting its keys."""
    unmarked: bool = False
    """A top-k's bytemap gets so many writes that testing every value costs less than marking."""
    sifted: bool = False
    """Most values that a sparse result is given are its fill, so test each before any work."""
    prefetch: tuple[int, ...] = ()
    """The operands whose rows to ask for, a few turns before a sparse loop picks them."""
    lines: int = 0
    """The most cache lines that a dense row of theirs touches, if that is only a few."""
    whole: tuple[int, ...] = ()
    """Of those, the ones whose dense rows to ask for whole."""
    stream: tuple[int, ...] = ()
    """Of those, the ones whose next sparse row to ask for while the loop reads this one."""
    wide: bool = False
    """Carry the total of a float32 sum in float64."""
    blocks: bool = False
    """With `wide`: the innermost loop is vectorised, and adds up its own terms in float32."""
    strips: int = 0
    """Add up the innermost loop this many terms at a time, and those sums in float64."""
    flush: bool = False
    """Empty a tile's float32 totals into second totals now and then."""


@dataclass(frozen=True)
class KernelForm:
    """A nest of `depth` loops that aggregates `body` by `op`, if any, into `result`."""

    depth: int
    operands: tuple[OperandForm, ...]
    constants: tuple[DType, ...]
    body: Node
    op: Operator | None
    result: ResultForm
    narrowings: tuple[Narrowing, ...] = ()
    short_sides: tuple[tuple[int, int], ...] = ()
    """Pairs of a loop and a looked-up operand, which leads it where its fiber is much shorter."""
    tuned: bool = True
    """Whether our passes run, or only upstream's."""
    hints: Hints = Hints()
    sweep: SweepForm | None = None
    base: int | None = None
    """The operand that the result starts as: a dense one, or that of `pattern`. Its entries stay
    where the loops do not go."""
    pattern: int | None = None
    """The sparse operand whose levels the result shares. Values are written at its positions."""

    @property
    def is_divisible(self) -> bool:
        """Whether the outermost loop may be cut into slices. A sweep needs its fibers whole."""
        return self.sweep is None or self.result.loops[0] == 0 != self.sweep.loop

    def writes_everything(self, rank: int) -> bool:
        """Whether the result's first `rank` loops are the outermost, and pass over no coordinate.

        Each entry is then stored exactly once, so that the buffer need not start as the fill.
        """
        skips = (
            loop < rank and protocol != LOCATE
            for operand in self.operands
            for loop, protocol in zip(operand.loops, operand.protocols, strict=True)
        )
        narrows = any(narrowing.loop < rank for narrowing in self.narrowings)
        tests = any(
            min(x.loops) < rank and x.is_dense and x.protocols[-1] != LOCATE for x in self.operands
        )
        return (
            self.tuned
            and self.result.loops[:rank] == tuple(range(rank or 1))
            and not (any(skips) or narrows or tests)
        )


@dataclass(frozen=True)
class Member:
    """One of the forms in a fused kernel, with the kernel's numbers for its operands and loops."""

    form: KernelForm
    operands: tuple[int, ...]
    """`-1 - n` stands for the result of member `n`."""
    loops: tuple[int, ...]
    shared: int
    """How many of its outer loops may be those of the member before it."""
    is_kept: bool
    """Whether its result outlasts the kernel. If not, that holds one block at a time."""


@dataclass(frozen=True)
class FusedForm(KernelForm):
    """A kernel that runs several forms, whose outermost loops all are its loop 0.

    Its operands, constants and loops are those of the members together. Its own body and result
    mean nothing, and its hints are those of the member that needs most of LLVM.
    """

    members: tuple[Member, ...] = ()
