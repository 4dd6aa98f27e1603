"""What `explain` has to say, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Picture:
    """How full each block of a matrix is, row by row: 0 for no entry, up to 255 if it is dense."""

    width: int
    height: int
    shades: bytes


@dataclass(frozen=True)
class InputSummary:
    """An input. `entries` counts those that differ from the fill; only a scalar has a `value`."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    format: str
    fill: str
    entries: int
    value: str | None = None
    picture: Picture | None = field(default=None, repr=False)


@dataclass(frozen=True)
class LevelAccess:
    """How a kernel reaches one dimension of an operand: `iterate`, or a kind of lookup."""

    index: str
    format: str
    protocol: str


@dataclass(frozen=True)
class Operand:
    """A kernel's operand, with its levels in stored order."""

    access: str
    levels: tuple[LevelAccess, ...]
    conversion: str | None
    """`transposed` or `converted`, if the kernel reads it in a layout other than its own."""


@dataclass(frozen=True)
class Actual:
    """What a run measured. `cache` is `memory`, `disk` or `miss`, or None without a kernel."""

    entries: int | None
    seconds: float
    peak_bytes: int | None = None
    cache: str | None = None
    compile_seconds: float = 0.0
    threads: int = 1
    calls: int = 1
    """More than one where the step ran in slices, to fit the memory limit."""
    passes: int = 1
    """In a loop: how often the step ran. `seconds` is their total, and `entries` the last one's."""


@dataclass(frozen=True)
class Step:
    """One row of the plan: a kernel, a query or a rearrangement.

    `kind` is `kernel`, `blas`, `constant`, `reused`, `rearrange`, `routine` for a sort or a change
    of format, `kept` for a result that stays as entries over a background, `sql`, `parts` for Dask,
    or `redo`, whose actual entries are those that it computed again. A step is `guarded` if it
    takes in what a redo gives. A loop's steps stand between a `loop` and a `next`, and a `break`
    may be among them. A `change` is a query of a pass that works on the changes alone.
    """

    name: str
    kind: str
    formula: str
    reads: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    loops: tuple[str, ...] = ()
    operands: tuple[Operand, ...] = ()
    format: str | None = None
    estimated_entries: float | None = None
    actual: Actual | None = None
    note: str | None = None
    code: str | None = field(default=None, repr=False)
    """The kernel's MLIR, or the SQL."""
    guarded: bool = False
    conditions: tuple[str, ...] = ()
    """For each operand, what it must be like for the prepared kernel to be used again."""
    frees: tuple[str, ...] = ()
    """The intermediates whose buffers are freed after the step."""
    warning: str | None = None
    """Why the step is expected to take over a minute."""
    depth: int = 0
    """The number of loops around it."""
    hoisted: bool = False
    """Whether it runs once for all the passes of the innermost of those."""
    defines: tuple[str, ...] = ()
    """The carried names, of a `loop`, and the results, of a `next`."""
    expected_passes: int = 0
    """The passes for which a `loop` is planned."""


@dataclass(frozen=True)
class Report:
    """A whole plan. Costs are in the logical optimizer's units, and `seconds` is a run's time."""

    program: str
    backend: str
    cost_as_written: float
    cost_as_planned: float
    inputs: tuple[InputSummary, ...]
    steps: tuple[Step, ...]
    outputs: tuple[str, ...]
    seconds: float | None = None
    conditions: tuple[str, ...] = ()
    """The facts about values on which the logical plan relies."""


# The pickles of release 5948dcc hold these names.
Input, Level = InputSummary, LevelAccess
