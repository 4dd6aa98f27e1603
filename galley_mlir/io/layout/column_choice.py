"""Choosing the columns of a list: which are ids, which is the weight, and which are left out.

A column is the weight only if its label says so or nothing speaks against it. Where the file does
not show what a column is, the error gives the `columns=` for each reading.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from galley_mlir.errors import FileFormatError
from galley_mlir.io.layout.labelled_matrix import has_row_labels, refuse_matrix
from galley_mlir.io.layout.labels import Role, continues, ends_in_series, find_ends
from galley_mlir.io.layout.preview import Positions, Preview
from galley_mlir.io.layout.value_patterns import are_timestamps, are_whole
from galley_mlir.io.text.cells import is_missing, is_value

MAY_BE_INDEX = "may label the rows, as a data frame's index does"

_MAY_BE_NO_WEIGHT = "may hold ids or times rather than weights"
_SEVERAL_WEIGHTS = "several columns may be the weight."
_NEVER_WEIGHTS = (Role.INDEX, Role.SERIAL, Role.TIMESTAMP)
_FEWEST_DISTINCT_LABELS = 5
"""From this many rows on, a first column without repeats may be an index."""


class ColumnChoice(NamedTuple):
    """The columns to read, ids first, and whether a label or the caller vouches for the weight."""

    positions: Positions
    weight_is_named: bool = False


class _Use(enum.Enum):
    """What a column besides the ids can be."""

    WEIGHT = "labelled as the weight"
    MEASURE = "labelled as an amount"
    POSSIBLE = "numbers with nothing against them"
    DOUBTFUL = "numbers with something against them"
    SPARE = "surely no weight"


def choose_listed(preview: Preview, wanted: Sequence[int | str]) -> ColumnChoice:
    """The columns that the option `columns` lists."""
    labels = [label.casefold() for label in preview.labels]
    positions: list[int] = []
    for item in wanted:
        if isinstance(item, str):
            position = labels.index(item.casefold()) if item.casefold() in labels else -1
        else:
            position = int(item)
        if not 0 <= position < len(labels) or position in positions:
            known = f"0 to {len(labels) - 1}"
            if any(labels):
                known = ", ".join(map(preview.name, range(len(labels))))
            raise preview.fault(f"columns= asks for {item!r}, but may name each of {known} once.")
        positions.append(position)
    return ColumnChoice(positions, True)


def choose_all_but_index(preview: Preview, rank: int | None) -> ColumnChoice:
    """Choose all the columns but a data frame's index, for a list or (with rank 0) a table."""
    _refuse_extra_cell(preview)
    positions = preview.filled()
    while len(positions) > 1 and (first := positions[0]) < preview.index_width:
        is_unnamed, is_last = not preview.labels[first], first + 1 == preview.index_width
        ids = len(positions) - 1 if rank is None else rank
        if len(positions) > ids + 1:
            is_spare = True
        elif is_unnamed:
            is_spare = is_last and len(positions) > ids
        else:  # either this is an id and the last is the value, or there is no value
            is_spare = is_last and rank == len(positions) - 1 > 1
            is_spare &= preview.counts_rows(first) and not preview.is_amount(positions[-1])
        if not is_spare:
            break
        positions = positions[1:]
    if rank == 0 and positions[0] == 0 and has_row_labels(preview):
        positions = positions[1:] or positions
    return ColumnChoice(positions, True)


def choose_ids_and_weight(preview: Preview, is_matrix: bool) -> ColumnChoice:
    """Choose the ids and the weight of an edge or coordinate list, by its labels and cells."""
    if preview.dialect.has_attributes:
        return _with_attributes(preview)
    refuse_matrix(preview, may_be_tensor=not is_matrix)
    positions = preview.filled()
    if preview.header is None:
        _refuse_odd_spelling(preview, positions, is_matrix)
        return ColumnChoice(positions)
    _refuse_extra_cell(preview)
    if ends := find_ends(preview.labels):
        ids = [ends.source, ends.target]
        return _with_weight(preview, ids, [p for p in positions if p not in ids])
    return _in_order(preview, _without_index(preview, positions), is_matrix)


def _use(preview: Preview, position: int, first_id: int = 0) -> _Use:
    """What a column can be, if the first of the ids stands at `first_id`."""
    role = preview.role(position)
    present = [cell for cell in preview.cells(position) if not is_missing(cell)]
    if role is Role.WEIGHT:
        return _Use.WEIGHT
    if role is Role.MEASURE:
        if position < first_id and preview.counts_rows(position):
            return _Use.DOUBTFUL
        is_words = present and not any(is_value(x) or re.search(r"\d", x) for x in present)
        return _Use.SPARE if is_words else _Use.MEASURE
    is_index = position < preview.index_width
    if not present or preview.is_text(position) or is_index or role in _NEVER_WEIGHTS:
        return _Use.SPARE
    values = preview.numbers(position)
    if are_timestamps(values):
        return _Use.SPARE if role is Role.KEY else _Use.DOUBTFUL
    if position < first_id and are_whole(values):
        return _Use.SPARE if preview.counts_rows(position) else _Use.DOUBTFUL
    return _Use.DOUBTFUL if role is Role.KEY else _Use.POSSIBLE


def _with_weight(preview: Preview, ids: Positions, others: Positions) -> ColumnChoice:
    """The ids, and the one among the other columns that is the weight, if any is."""
    uses = {p: _use(preview, p, min(ids)) for p in others}
    weights = [p for p in others if uses[p] is _Use.WEIGHT]
    weights = [p for p in weights if preview.labels[p].casefold() == "weight"] or weights
    if len(weights) == 1:
        return ColumnChoice([*ids, *weights], True)
    rivals = [p for p in others if uses[p] is not _Use.SPARE]
    measures = [p for p in rivals if uses[p] is _Use.MEASURE]
    if len(measures) == 1:  # a doubtful column between the ids and it may be a dimension
        between = range(max(ids), measures[0])
        rivals = [p for p in rivals if uses[p] is not _Use.DOUBTFUL or p in between]
    if len(rivals) > 1:
        raise preview.doubt_weight(_SEVERAL_WEIGHTS, ids, rivals)
    if rivals and uses[rivals[0]] is _Use.DOUBTFUL:
        raise preview.doubt_column(rivals[0], _MAY_BE_NO_WEIGHT, [*ids, *rivals])
    return ColumnChoice([*ids, *rivals], bool(measures))


def _with_attributes(preview: Preview) -> ColumnChoice:
    """The two ids, and the key `weight` of NetworkX's dicts. Another key must be asked for."""
    for line, row in zip(preview.lines, preview.rows, strict=True):
        if len(row) != 2:
            cause = f"expected 2 ids before the attributes, found {len(row)}."
            mend = "Pass delimiter=, or if names have spaces, write the file with another one."
            raise preview.file.fault(f"{cause} {mend}", line.number)
    weight, *keys = range(2, len(preview.labels))
    rivals = [p for p in keys if _use(preview, p) not in (_Use.SPARE, _Use.DOUBTFUL)]
    if rivals and not preview.cells(weight):
        raise preview.doubt_weight("the edges have numbers, but no 'weight'.", [0, 1], rivals)
    return ColumnChoice([0, 1, weight], True)


def _without_index(preview: Preview, positions: Positions) -> Positions:
    """Drop the leading columns that label the rows, unless they are needed as ids."""
    index = [p for p in positions if p < preview.index_width]
    first, rest = positions[0], positions[len(index) :]
    if preview.may_start_with_ids(rest):
        return _without_named_index(preview, rest)
    if len(positions) == 2:  # a series, unless the first column holds nodes
        is_unnamed = re.fullmatch(r"(Unnamed.*)?", preview.labels[first])
        is_numbered = preview.role(first) in _NEVER_WEIGHTS and preview.counts_rows(first)
        is_series = is_unnamed or (is_numbered and preview.is_amount(positions[1]))
        return positions[1:] if is_series else positions
    if not index or len(positions) < 2 or not preview.are_distinct(first):
        return positions
    if len(rest) == 1 and preview.labels[index[-1]] and all(map(preview.counts_rows, index)):
        return rest
    if len(positions) > 3 and preview.labels[first] != preview.labels[positions[1]]:
        return positions[1:]
    if len(index) == 1 and len(preview.rows) > 1:
        raise _doubt_index(preview, positions, 1)
    return positions


def _without_named_index(preview: Preview, positions: Positions) -> Positions:
    """Drop a first column that its values, and the labels after it, show to be an index."""
    first, rest = positions[0], positions[1:]
    if preview.start_with_pair(positions) or preview.is_amount(first):
        return positions
    for levels in range(2, len(positions) - 1):
        if preview.start_with_pair(positions[levels:]):
            if preview.are_distinct(*positions[:levels]):
                raise _doubt_index(preview, positions, levels)
            return positions
    if not preview.may_start_with_ids(rest):
        return positions
    has_pair = preview.start_with_pair(rest)
    has_ids = has_pair or [preview.is_text(p) for p in positions[:3]] == [False, True, True]
    counts, is_distinct = preview.counts_rows(first), preview.are_distinct(first)
    is_serial = preview.role(first) is Role.SERIAL
    if has_ids and (counts or (is_serial and is_distinct)):
        return rest
    is_long = len(preview.rows) >= _FEWEST_DISTINCT_LABELS
    is_unknown = preview.role(first) is None and (counts or is_long)
    may_label_rows = is_distinct and (has_ids or is_serial or is_unknown)
    if may_label_rows or (has_pair and (is_serial or len(rest) == 2)):
        raise _doubt_index(preview, positions, 1)
    return positions


def _doubt_index(preview: Preview, positions: Positions, levels: int) -> FileFormatError:
    def reading(kept: Positions) -> Positions:
        with contextlib.suppress(FileFormatError):
            return _in_order(preview, kept, is_matrix=False).positions
        return kept

    return preview.doubt(
        f"column {preview.name(positions[0])} {MAY_BE_INDEX}.",
        (reading(positions[levels:]), "to leave out the index"),
        (reading(positions), "if it holds ids"),
    )


def _in_order(preview: Preview, positions: Positions, is_matrix: bool) -> ColumnChoice:
    """Choose where no labels name a source and a target: ids come first, up to a named value."""
    if len(positions) <= 2:
        return ColumnChoice(positions)
    uses = [_use(preview, p) for p in positions]
    named = [at for at, use in enumerate(uses) if use in (_Use.WEIGHT, _Use.MEASURE)]
    rank = next((at for at in named if at >= 2), None)
    if rank is None and (leading := [p for p in positions if preview.is_amount(p)]):
        return _with_leading_weight(preview, positions, leading[0])
    if rank is None:
        if preview.is_text(positions[-1]) and all(map(preview.is_text, positions[2:])):
            return ColumnChoice(positions)  # reading the last one asks whether it holds ids
        rank = 2 if set(uses[2:]) == {_Use.SPARE} else len(positions) - 1
    elif uses[rank] is _Use.WEIGHT and all(
        preview.role(p) in _NEVER_WEIGHTS for p in positions[2:rank]
    ):
        rank = 2
    rank = 2 if is_matrix else rank
    ids, others = positions[:rank], positions[rank:]
    for at, position in enumerate(ids):
        role = preview.role(position)
        if role is Role.TIMESTAMP or (at > 1 and role in _NEVER_WEIGHTS):
            raise preview.doubt_column(position, "may not be a dimension", [*ids, others[0]])
    if rank > 2 and preview.start_with_nodes(positions):
        _refuse_weight_as_dimension(preview, positions[: rank + 1])
    if rank > 2 and uses[rank] in (_Use.SPARE, _Use.DOUBTFUL):
        raise preview.doubt_column(others[0], _MAY_BE_NO_WEIGHT, positions)
    return _with_weight(preview, ids, others)


def _refuse_weight_as_dimension(preview: Preview, positions: Positions) -> None:
    """Refuse numbers after the ends of an edge, unless their label makes them a dimension."""
    labels, ends, value = preview.labels, positions[:2], positions[-1]
    rivals = [
        p
        for before, p in itertools.pairwise(positions[1:-1])
        if _use(preview, p) is _Use.POSSIBLE and not continues(labels[before], labels[p])
    ]
    if rivals and not ends_in_series(labels):
        as_tensor = positions, "for a tensor"
        raise preview.doubt_weight(_SEVERAL_WEIGHTS, ends, [*rivals, value], as_tensor)


def _with_leading_weight(preview: Preview, positions: Positions, weight: int) -> ColumnChoice:
    ids = [p for p in positions if p != weight and preview.role(p) not in _NEVER_WEIGHTS]
    if len(ids) == 2 and (preview.start_with_pair(ids) or all(map(preview.is_text, ids))):
        return _with_weight(preview, ids, [weight])
    raise preview.doubt(
        f"column {preview.name(weight)} is labelled as a value, but stands where ids do.",
        ([*ids, weight], "if it is the value"),
        (positions, "if it holds ids"),
    )


def _refuse_odd_spelling(preview: Preview, positions: Positions, is_matrix: bool) -> None:
    """Refuse a list without a header if its cells' spelling speaks against reading all."""
    first = positions[0]
    if len(positions) == 1 and len(preview.rows) > 1:
        gap = preview.dialect.usual_gap.strip() or "\t"
        is_open = all(line.raw.rstrip(" ").endswith(gap) for line in preview.lines)
        if is_open and all(cell.isdecimal() for cell in preview.cells(first)):
            cause = "the second column is empty, so this may be an edge list without targets."
            raise preview.doubt(cause, (positions, "to read a vector"))
    is_text = [preview.is_text(p) for p in positions[:3]]
    if is_text == [False, True, True] and len(preview.rows) > 1 and preview.are_distinct(first):
        raise preview.doubt_column(first, MAY_BE_INDEX, positions)
    if len(positions) > 3 and not is_matrix and not is_text[2]:
        marked = [any("." in x or "," in x for x in preview.cells(p)) for p in positions[:3]]
        if marked[2] and not any(m and not t for m, t in zip(marked[:2], is_text, strict=False)):
            cause = f"column {preview.name(positions[2])} is written like a value, but more follow."
            raise preview.doubt_weight(cause, positions[:2], positions[2:])


def _refuse_extra_cell(preview: Preview) -> None:
    if preview.has_extra_cell:
        everything = list(range(preview.width))
        raise preview.fault(
            f"the rows have one cell more than the line above them. Pass columns={everything[1:]} "
            f"if the first names the rows, as in R, or columns={everything} to read all."
        )
