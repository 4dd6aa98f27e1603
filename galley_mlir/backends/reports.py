"""What a call did or is expected to do, stage by stage, for `explain`, `dump_dir` and `compile`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from textwrap import indent
from typing import TypeAlias

from galley_mlir.backends.description import Record, StageReport
from galley_mlir.ir.input import Break, Loop, Rearrange
from galley_mlir.ir.logical import LogicalQuery


@dataclass(frozen=True)
class LibraryCall:
    """A step that is no query, such as a factorisation."""

    name: str
    formula: str
    how: str
    seconds: float | None = None
    reads: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    dtype: str = "float64"


@dataclass
class LoopReport:
    """A loop, with what runs once and what runs in each pass. Times are totals of all passes."""

    loop: Loop
    expected: int
    """The passes for which it is planned."""
    once: list[Entry] = field(default_factory=list)
    each: list[Entry] = field(default_factory=list)
    passes: int | None = None
    """The passes that a run made."""
    seconds: float = 0.0
    remark: str = ""
    """Whether passes work on the changes alone, in words."""
    on_changes: tuple[LogicalQuery, ...] = ()
    """The queries of such a pass."""
    passes_on_changes: int = 0


Entry: TypeAlias = StageReport | Rearrange | Break | LibraryCall | LoopReport


def stage_reports(entries: Iterable[Entry]) -> Iterator[StageReport]:
    """The reports on plans, those inside loops too."""
    for entry in entries:
        if isinstance(entry, LoopReport):
            yield from stage_reports(entry.once + entry.each)
        elif isinstance(entry, StageReport):
            yield entry


def total_cost(entries: Iterable[Entry], cost_of: Callable[[StageReport], float]) -> float:
    """The sum of the stages' costs, over all the passes that loops made or are expected to."""
    total = 0.0
    for entry in entries:
        if isinstance(entry, LoopReport):
            passes = entry.expected if entry.passes is None else entry.passes
            total += total_cost(entry.once, cost_of) + passes * total_cost(entry.each, cost_of)
        elif isinstance(entry, StageReport):
            total += cost_of(entry)
    return total


def logical_text(entries: Iterable[Entry]) -> str:
    """A line for each query. A loop's are indented below it, and what it hoists stands before."""
    return _text(entries, lambda x: "\n".join(map(str, (*x.plan.queries, *x.kept))))


def physical_text(entries: Iterable[Entry]) -> str:
    return _text(entries, lambda x: x.description.text)


def _text(entries: Iterable[Entry], of_stage: Callable[[StageReport], str]) -> str:
    lines = []
    for entry in entries:
        match entry:
            case StageReport():
                lines.append(of_stage(entry))
            case LoopReport(loop):
                body = f"{_text(entry.each, of_stage)}\n{loop.ending}".lstrip("\n")
                lines += _text(entry.once, of_stage), f"{loop.heading}:", indent(body, "    ")
            case LibraryCall():
                lines.append(f"{entry.formula}  # {entry.how}")
            case Break():
                lines.append(str(entry))
    return "\n".join(filter(None, lines))


def with_totals(earlier: Sequence[Entry], latest: Sequence[Entry]) -> list[Entry]:
    """The latest entries of a step that runs again and again, with the earlier times added."""
    return [*map(_added, earlier, latest), *latest[len(earlier) :]]


def _added(old: Entry, new: Entry) -> Entry:
    if isinstance(old, LoopReport) and isinstance(new, LoopReport):
        return replace(
            new,
            once=with_totals(old.once, new.once) or old.once,
            each=with_totals(old.each, new.each) or old.each,
            passes=(old.passes or 0) + (new.passes or 0),
            passes_on_changes=old.passes_on_changes + new.passes_on_changes,
            seconds=old.seconds + new.seconds,
        )
    if isinstance(old, LibraryCall) and isinstance(new, LibraryCall):
        return replace(new, seconds=(old.seconds or 0) + (new.seconds or 0))
    if isinstance(old, StageReport) and isinstance(new, StageReport):
        records = _added_records(old.description.records, new.description.records)
        return new._replace(description=replace(new.description, records=records))
    return new


def _added_records(earlier: Sequence[Record], latest: Sequence[Record]) -> tuple[Record, ...]:
    """The first record of each query takes on the times of all the earlier ones of that name."""
    waiting: dict[str, list[Record]] = {}
    for record in earlier:
        waiting.setdefault(record.query.name, []).append(record)
    records = []
    for record in latest:
        old = [x.measured for x in waiting.pop(record.query.name, ()) if x.measured]
        if old and (new := record.measured):
            total = replace(
                new,
                seconds=sum(x.seconds for x in (new, *old)),
                compiling_seconds=sum(x.compiling_seconds for x in (new, *old)),
                peak_bytes=max(x.peak_bytes for x in (new, *old)),
                runs=new.runs + old[0].runs,
            )
            record = replace(record, measured=total)
        records.append(record)
    return tuple(records)
