"""A prepared plan, as plain data: launches, buffers, and the conditions under which they hold.

Buffers go by the names of the plan's tensors. A query's kernel depends on its operands' real
statistics (paper §5), so each query has a table of *cases*, which runs fill in as they meet new
operands. Running a plan is, for each query: find the case whose conditions hold, do its action,
and free what is dead.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from galley_mlir.backends.mlir.fusing import Candidates
from galley_mlir.backends.mlir.slicing.chains import Chain
from galley_mlir.backends.routine import Routine
from galley_mlir.cache import BoundedCache
from galley_mlir.ir.expr import Index
from galley_mlir.ir.logical import LogicalPlan, LogicalQuery
from galley_mlir.ir.operator import Scalar
from galley_mlir.ir.physical import Folded
from galley_mlir.ir.properties.traits import Traits
from galley_mlir.physical.cse import Computation
from galley_mlir.physical.rewrites.scalar_arguments import ScalarArguments, Spans
from galley_mlir.runtime.conditions import Conditions
from galley_mlir.runtime.launch.base import Launch
from galley_mlir.runtime.launch.blas_product import BlasLaunch
from galley_mlir.runtime.launch.fused_results import FusedLaunch
from galley_mlir.runtime.traits import Measure
from galley_mlir.storage.storage import Storage


@dataclass(frozen=True, slots=True)
class KernelCall:
    """Launch a kernel. The launch has its address, its frame, and the size of its result."""

    launch: Launch | BlasLaunch
    arguments: tuple[str, ...]
    """The buffers that it reads, in the kernel's order."""
    computation: Computation | None = None
    """Equal for calls that give the same tensor, so that a run computes it once."""
    spans: Spans = ()
    """The values of each of the query's `ScalarArguments` for which the kernel is right."""
    places: tuple[tuple[int, int], ...] = ()
    """The kernel's constants that may vary, each with the number of the argument that it is."""


@dataclass(frozen=True, slots=True)
class InParts:
    """Run simpler queries in place of one. The last has its name."""

    queries: tuple[PreparedQuery, ...]


Action: TypeAlias = KernelCall | InParts | Folded | Routine


@dataclass(frozen=True, slots=True)
class Case:
    """How to compute a query, for operands that meet the conditions."""

    conditions: Conditions
    action: Action


@dataclass(frozen=True, slots=True)
class OfScalars:
    """A query of scalars alone is a formula to evaluate, since their values seldom repeat."""

    formula: Callable[[Mapping[str, Scalar]], Scalar]
    factors: tuple[str, ...]
    """The scalars at whose zero the formula may not hold: see `factors_of`."""


@dataclass(frozen=True, slots=True)
class WhenCondemned:
    """A redo query (see `ir.redo`) is passed over unless its check has condemned entries."""

    nothing: Storage
    """Its result when nothing is redone: NaN everywhere."""


@dataclass(frozen=True, slots=True)
class UnlessRedone:
    """A query that takes in redone entries has a simpler form for when there are none."""

    redone: tuple[str, ...]
    simpler: PreparedQuery


@dataclass(frozen=True, slots=True, eq=False)
class PreparedQuery:
    """A logical query, with the cases that it has met."""

    query: LogicalQuery
    name: str
    operands: tuple[str, ...]
    measures: tuple[tuple[str, Measure], ...]
    """Each operand, with the function that gives the traits that a case rests on."""
    scalars: tuple[str, ...]
    """The operands of rank 0."""
    alike: tuple[str, ...]
    """Those that are read along the same indices as another, and so may be its twins."""
    is_output: bool
    outermost: Index | None
    """The index that must lead the loops, in a batch that was cut along it."""
    blind: bool
    """See `Context.blind`."""
    branch: OfScalars | WhenCondemned | UnlessRedone | None
    """A test of the operands' values that comes before the cases."""
    arguments: ScalarArguments | None
    spent: tuple[str, ...]
    """The operands over which its result may be planned to go: see `fusing.spent_after`."""
    cases: BoundedCache[Any, Case]
    """By the operands' traits, then any `Twins`, then the scalars' bytes."""
    general: BoundedCache[Any, Case | Spans]
    """By the traits, the spans of the `arguments` and the bytes of the scalars that those pin: a
    case for other values too, or the narrower spans for which there is one."""


@dataclass(frozen=True, slots=True)
class FusedCase:
    """How to compute several queries at once. With no launch, these scalars leave them apart."""

    spans: tuple[Spans, ...]
    """For each query, the values of its `ScalarArguments` for which that holds."""
    launch: FusedLaunch | None = None
    arguments: tuple[str, ...] = ()
    places: tuple[tuple[int, int, int], ...] = ()
    """The constants that may vary, each with its query's number and that of the argument."""
    conditions: Mapping[str, Conditions] = field(default_factory=dict)
    """Those of each member, in the order of the plan."""


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """Consecutive queries, the first few of which may be fused, with the cases that they met."""

    candidates: Candidates
    members: tuple[PreparedQuery, ...]
    measures: tuple[tuple[str, Measure], ...]
    """Those of the members, for the tensors that exist beforehand."""
    counts: BoundedCache[tuple[Traits, ...], int]
    """How many to fuse, by the traits of those tensors."""
    cases: BoundedCache[Any, FusedCase]
    general: BoundedCache[Any, FusedCase | tuple[Spans, ...]]
    """Both as in `PreparedQuery`."""


@dataclass(frozen=True, slots=True)
class PlanEntry:
    """A query in its place in a plan."""

    prepared: PreparedQuery
    frees: tuple[str, ...]
    """The intermediates that are dead after it."""
    dead: tuple[str, ...]
    """Those, and the inputs that it is the last to read. Its result may take the place of one."""
    chains: tuple[Chain, ...]
    """The runs of queries from this one that could go a batch of rows at a time."""
    group: Group | None


@dataclass(slots=True, eq=False)
class PreparedPlan:
    """A logical plan, ready to run under one set of options."""

    logical: LogicalPlan
    entries: tuple[PlanEntry, ...]
    may_repeat: bool
    """Whether two queries may turn out to be the same computation."""
    foreseen: int
    """How many of its queries have had their kernels compiled ahead, or need none of that."""
    too_large: frozenset[str] = frozenset()
    """The intermediates that did not fit the memory limit in an earlier run."""
    spent: frozenset[str] = frozenset()
    """Those of all its queries."""
    may_replay: bool = False
    """Whether a tape could be quicker than Python, which it is not for one plain launch."""
    runs: int = 0
    shelves: dict[int, Any] = field(default_factory=dict)
    """For the number of an entry, the `replay.shelf.Shelf` of the tapes that start there."""


@dataclass(slots=True)
class Note:
    """How Python computed a query, from which a tape is recorded. It holds no large tensor."""

    prepared: PreparedQuery
    scalars: dict[str, Scalar]
    case: Case | None = None
    """None if the query's branch was taken."""
    is_usual: bool = True
    """False where entries were redone."""
    result: Storage | None = None
    """Only a scalar or a constant."""
    entries: int = 0
    """How many the result stores."""


@dataclass(slots=True)
class GroupNote:
    """What Python made of a group. It comes first among the notes of the group's entry."""

    group: Group
    traits: tuple[Traits, ...]
    scalars: dict[str, Scalar]
    case: FusedCase | None
    is_usual: bool = True
    """False where the launch did not fit in memory."""


Notes: TypeAlias = list[Note | GroupNote]
