"""The plan's choices that a `linalg.generic` cannot state, kept as attributes of its function.

Upstream ignores these attributes. A kernel means the same without our passes, but for a sweep,
whose generic gives the tensor that is to be swept.
The classes here are the shapes of the attributes. They follow those of `galley_mlir.ir.kernel`,
with loops, operands and constants named by number.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class OperandAttribute:
    """A tensor argument. Level `k` is bound by loop `loops[k]`."""

    loops: tuple[int, ...]
    levels: tuple[str, ...]
    protocols: tuple[str, ...]
    index_width: int = 32
    required: bool = False
    """Where it has no entry, neither has the result, so a miss skips the loops inside."""
    ones: bool = False
    """Every stored value is one."""
    fill: int = -1
    """The constant that holds the fill, or -1 for zero."""
    leader: int = -1
    """For the protocol `shared`: the operand that has the same levels, and gives the position."""

    def resolving_loop(self, level: int) -> int:
        """The loop in which a level's position becomes known. A dense operand has any order."""
        return max(self.loops[: level + 1])


@dataclass(frozen=True)
class ResultAttribute:
    """The result's real levels, even where its type in the function is a dense stand-in."""

    loops: tuple[int, ...]
    levels: tuple[str, ...]
    index_width: int = 32
    fill: int = -1
    single_trips: tuple[int, ...] = ()
    """Reductions around the result's loops that run at most once, and so disturb no order."""

    @property
    def listed(self) -> int:
        """How many levels there are down to the last sparse one. The rest form dense blocks."""
        return max((k + 1 for k, kind in enumerate(self.levels) if kind != "dense"), default=0)

    @property
    def ordered(self) -> int:
        """How many levels follow the outermost loops, and so are written in order."""
        ranks = (loop - sum(x < loop for x in self.single_trips) for loop in self.loops)
        return next((k for k, rank in enumerate(ranks) if k != rank), len(self.loops))


@dataclass(frozen=True)
class SweepAttribute:
    """The result is a scan or a top-k of the generic's, along the fibers of loop `loop`."""

    verb: str
    """`scan`, `top` or `bottom`."""
    loop: int
    argument: int
    """The constant that holds `k`, or the total from which a scan starts."""
    fill: int
    """The constant that holds the fill of the swept result."""
    full: bool = False
    """Even a fiber with no entry has some once it is swept."""
    dense: bool = False
    """The loops visit every place of every fiber."""
    unsigned: bool = False
    at_entries: bool = False
    """A scan writes nothing between a fiber's entries."""


@dataclass(frozen=True)
class NarrowingAttribute:
    """Loop `loop` needs only coordinates `c` with `c <relation> coordinate(outer) + offset`."""

    loop: int
    relation: str
    outer: int
    """An outer loop, or -1 to compare with the offset alone."""
    offset: int = -1
    """The constant that holds the offset, or -1 for zero."""


@dataclass(frozen=True)
class ShortSideAttribute:
    """Loop `loop` follows `operand` instead of its leader where that fiber is much shorter."""

    loop: int
    operand: int


@dataclass(frozen=True)
class MemberAttribute:
    """How a module's kernel comes into a fused one, which has numbers of its own for all."""

    operands: tuple[int, ...]
    """The fused kernel's operand for each of its own, or `-1 - n` for the result of member `n`."""
    loops: tuple[int, ...]
    first_constant: int
    shared: int
    """How many of its outer loops may be merged with those of the member before it."""
    written: int
    """How many of its result's levels the loops go through whole."""
    kept: bool
    """Whether the result's buffer has room for every row, and not for one block alone."""


@dataclass(frozen=True)
class HintsAttribute:
    """The planner's advice to the passes: see `galley_mlir.ir.kernel.Hints` for each field.

    `galley.hints` holds only those that are set, as in `{span = 28, prefetch = [1]}`.
    """

    quick: bool = False
    long: bool = False
    unroll: bool = False
    padded: bool = False
    tile: int = 0
    span: int = 0
    panels: bool = False
    crowded: bool = False
    unmarked: bool = False
    sifted: bool = False
    prefetch: tuple[int, ...] = ()
    lines: int = 0
    whole: tuple[int, ...] = ()
    stream: tuple[int, ...] = ()
    wide: bool = False
    blocks: bool = False
    strips: int = 0
    flush: bool = False
