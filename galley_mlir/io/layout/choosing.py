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

from galley_mlir.errors import FileFormatError
from galley_mlir.io.layout.columns import Choice, Columns, Positions
from galley_mlir.io.layout.labelled_matrix import has_row_labels, refuse_matrix
from galley_mlir.io.layout.labels import Role, continues, ends_in_series, find_ends
from galley_mlir.io.layout.lookalikes import are_moments, are_whole, as_numbers
from galley_mlir.io.text.dialect import is_missing, is_value

MAY_BE_INDEX = "may label the rows, as a data frame's index does"

_MAY_BE_NO_WEIGHT = "may hold ids or times rather than weights"
_NEVER_WEIGHTS = (Role.INDEX, Role.SERIAL, Role.TIMESTAMP)
_FEWEST_DISTINCT_LABELS = 5
"""From this many rows on, a first column without repeats may be an index."""


class _Use(enum.Enum):
    """What a column besides the ids can be."""

    WEIGHT = "labelled as the weight"
    MEASURE = "labelled as an amount"
    POSSIBLE = "numbers with nothing against them"
    DOUBTFUL = "numbers with something against them"
    SPARE = "surely no weight"


def choose_listed(columns: Columns, wanted: Sequence[int | str]) -> Choice:
    """The columns that the option `columns` lists."""
    labels = [label.casefold() for label in columns.labels]
    positions: list[int] = []
    for item in wanted:
        if isinstance(item, str):
            position = labels.index(item.casefold()) if item.casefold() in labels else -1
        else:
            position = int(item)
        if not 0 <= position < len(labels) or position in positions:
            known = f"0 to {len(labels) - 1}"
            if any(labels):
                known = ", ".join(map(columns.name, range(len(labels))))
            cause = f"columns= asks for {item!r}, but may name each of {known} once."
            raise columns.source.fault(cause, columns.head.first_line)
        positions.append(position)
    return Choice(positions, True)


def choose_all_but_index(columns: Columns, rank: int | None) -> Choice:
    """For a table, whose rank here is 0, or a list that is no graph."""
    _refuse_extra_cell(columns)
    positions = columns.filled()
    while len(positions) > 1 and (first := positions[0]) < columns.index_width:
        is_unnamed, is_last = not columns.labels[first], first + 1 == columns.index_width
        ids = len(positions) - 1 if rank is None else rank
        if len(positions) > ids + 1:
            is_spare = True
        elif is_unnamed:
            is_spare = is_last and len(positions) > ids
        else:  # either this is an id and the last is the value, or there is no value
            is_spare = is_last and rank == len(positions) - 1 > 1
            is_spare &= columns.counts_rows(first) and not columns.is_amount(positions[-1])
        if not is_spare:
            break
        positions = positions[1:]
    if rank == 0 and positions[0] == 0 and has_row_labels(columns):
        positions = positions[1:] or positions
    return Choice(positions, True)


def choose_ids_and_weight(columns: Columns, is_matrix: bool) -> Choice:
    """For an edge or coordinate list, whose rank may be known to be 2."""
    if columns.head.dialect.has_attributes:
        return _with_attributes(columns)
    refuse_matrix(columns, may_be_tensor=not is_matrix)
    positions = columns.filled()
    if columns.head.labels is None:
        _refuse_odd_spelling(columns, positions, is_matrix)
        return Choice(positions)
    _refuse_extra_cell(columns)
    if ends := find_ends(columns.labels):
        ids = [ends.source, ends.target]
        return _with_weight(columns, ids, [p for p in positions if p not in ids])
    return _in_order(columns, _without_index(columns, positions), is_matrix)


def _use(columns: Columns, position: int, first_id: int = 0) -> _Use:
    role = columns.role(position)
    present = [cell for cell in columns.cells(position) if not is_missing(cell)]
    if role is Role.WEIGHT:
        return _Use.WEIGHT
    if role is Role.MEASURE:
        if position < first_id and columns.counts_rows(position):
            return _Use.DOUBTFUL
        is_words = present and not any(is_value(x) or re.search(r"\d", x) for x in present)
        return _Use.SPARE if is_words else _Use.MEASURE
    is_index = position < columns.index_width
    if not present or columns.is_text(position) or is_index or role in _NEVER_WEIGHTS:
        return _Use.SPARE
    values = as_numbers(present)
    if are_moments(values):
        return _Use.SPARE if role is Role.KEY else _Use.DOUBTFUL
    if position < first_id and are_whole(values):
        return _Use.SPARE if columns.counts_rows(position) else _Use.DOUBTFUL
    return _Use.DOUBTFUL if role is Role.KEY else _Use.POSSIBLE


def _with_weight(columns: Columns, ids: Positions, others: Positions) -> Choice:
    """The ids, and the one among the other columns that is the weight, if any is."""
    uses = {p: _use(columns, p, min(ids)) for p in others}
    weights = [p for p in others if uses[p] is _Use.WEIGHT]
    weights = [p for p in weights if columns.labels[p].casefold() == "weight"] or weights
    if len(weights) == 1:
        return Choice([*ids, *weights], True)
    rivals = [p for p in others if uses[p] is not _Use.SPARE]
    measures = [p for p in rivals if uses[p] is _Use.MEASURE]
    if len(measures) == 1:  # a doubtful column between the ids and it may be a dimension
        between = range(max(ids), measures[0])
        rivals = [p for p in rivals if uses[p] is not _Use.DOUBTFUL or p in between]
    if len(rivals) > 1:
        raise columns.doubt_weight("several columns may be the weight.", ids, rivals)
    if rivals and uses[rivals[0]] is _Use.DOUBTFUL:
        raise columns.doubt_column(rivals[0], _MAY_BE_NO_WEIGHT, [*ids, *rivals])
    return Choice([*ids, *rivals], bool(measures))


def _with_attributes(columns: Columns) -> Choice:
    """NetworkX's weight has the key `weight`. Any other number is the caller's to choose."""
    head = columns.head
    for line, row in zip(head.lines, head.rows, strict=True):
        if len(row) != 2:
            cause = f"expected 2 ids before the attributes, found {len(row)}."
            mend = "Pass delimiter=, or if names have spaces, write the file with another one."
            raise columns.source.fault(f"{cause} {mend}", line.number)
    weight, *keys = range(2, len(columns.labels))
    rivals = [p for p in keys if _use(columns, p) not in (_Use.SPARE, _Use.DOUBTFUL)]
    if rivals and not columns.cells(weight):
        raise columns.doubt_weight("the edges have numbers, but no 'weight'.", [0, 1], rivals)
    return Choice([0, 1, weight], True)


def _without_index(columns: Columns, positions: Positions) -> Positions:
    """Without the leading columns that label the rows, unless they are needed as ids."""
    index = [p for p in positions if p < columns.index_width]
    first, rest = positions[0], positions[len(index) :]
    if columns.may_start_with_ids(rest):
        return _without_named_index(columns, rest)
    if len(positions) == 2:  # a series, unless the first column holds nodes
        is_unnamed = re.fullmatch(r"(Unnamed.*)?", columns.labels[first])
        is_numbered = columns.role(first) in _NEVER_WEIGHTS and columns.counts_rows(first)
        is_series = is_unnamed or (is_numbered and columns.is_amount(positions[1]))
        return positions[1:] if is_series else positions
    if not index or len(positions) < 2 or not columns.are_distinct(first):
        return positions
    if len(rest) == 1 and columns.labels[index[-1]] and all(map(columns.counts_rows, index)):
        return rest
    if len(positions) > 3 and columns.labels[first] != columns.labels[positions[1]]:
        return positions[1:]
    if len(index) == 1 and len(columns.head.rows) > 1:
        raise _doubt_index(columns, positions, 1)
    return positions


def _without_named_index(columns: Columns, positions: Positions) -> Positions:
    """An index can have any label, so its values and the labels after it must tell."""
    first, rest = positions[0], positions[1:]
    if columns.start_with_pair(positions) or columns.is_amount(first):
        return positions
    for levels in range(2, len(positions) - 1):
        if columns.start_with_pair(positions[levels:]):
            if columns.are_distinct(*positions[:levels]):
                raise _doubt_index(columns, positions, levels)
            return positions
    if not columns.may_start_with_ids(rest):
        return positions
    has_pair = columns.start_with_pair(rest)
    has_ids = has_pair or [columns.is_text(p) for p in positions[:3]] == [False, True, True]
    counts, is_distinct = columns.counts_rows(first), columns.are_distinct(first)
    is_serial = columns.role(first) is Role.SERIAL
    if has_ids and (counts or (is_serial and is_distinct)):
        return rest
    is_long = len(columns.head.rows) >= _FEWEST_DISTINCT_LABELS
    is_unknown = columns.role(first) is None and (counts or is_long)
    if is_distinct and (has_ids or is_serial or is_unknown):
        raise _doubt_index(columns, positions, 1)
    if has_pair and (is_serial or len(rest) == 2):
        raise _doubt_index(columns, positions, 1)
    return positions


def _doubt_index(columns: Columns, positions: Positions, levels: int) -> FileFormatError:
    def reading(kept: Positions) -> Positions:
        with contextlib.suppress(FileFormatError):
            return _in_order(columns, kept, is_matrix=False).positions
        return kept

    return columns.doubt(
        f"column {columns.name(positions[0])} {MAY_BE_INDEX}.",
        (reading(positions[levels:]), "to leave out the index"),
        (reading(positions), "if it holds ids"),
    )


def _in_order(columns: Columns, positions: Positions, is_matrix: bool) -> Choice:
    """Without a source and a target, the ids come first, and end where a value is named."""
    if len(positions) <= 2:
        return Choice(positions)
    uses = [_use(columns, p) for p in positions]
    named = [at for at, use in enumerate(uses) if use in (_Use.WEIGHT, _Use.MEASURE)]
    rank = next((at for at in named if at >= 2), None)
    if rank is None and (leading := [p for p in positions if columns.is_amount(p)]):
        return _with_leading_weight(columns, positions, leading[0])
    if rank is None:
        if columns.is_text(positions[-1]) and all(map(columns.is_text, positions[2:])):
            return Choice(positions)  # reading the last one asks whether it holds ids
        rank = 2 if set(uses[2:]) == {_Use.SPARE} else len(positions) - 1
    elif uses[rank] is _Use.WEIGHT and all(
        columns.role(p) in _NEVER_WEIGHTS for p in positions[2:rank]
    ):
        rank = 2
    rank = 2 if is_matrix else rank
    ids, others = positions[:rank], positions[rank:]
    for at, position in enumerate(ids):
        role = columns.role(position)
        if role is Role.TIMESTAMP or (at > 1 and role in _NEVER_WEIGHTS):
            raise columns.doubt_column(position, "may not be a dimension", [*ids, others[0]])
    if rank > 2 and columns.start_with_nodes(positions):
        _refuse_weight_as_dimension(columns, positions[: rank + 1])
    if rank > 2 and uses[rank] in (_Use.SPARE, _Use.DOUBTFUL):
        raise columns.doubt_column(others[0], _MAY_BE_NO_WEIGHT, positions)
    return _with_weight(columns, ids, others)


def _refuse_weight_as_dimension(columns: Columns, positions: Positions) -> None:
    """After the ends of an edge, numbers are a dimension only if their label says so."""
    labels, ends, value = columns.labels, positions[:2], positions[-1]
    rivals = [
        p
        for before, p in itertools.pairwise(positions[1:-1])
        if _use(columns, p) is _Use.POSSIBLE and not continues(labels[before], labels[p])
    ]
    if rivals and not ends_in_series(labels):
        weights = [([*ends, p], f"to weigh by column {columns.name(p)}") for p in [*rivals, value]]
        cause = "several columns may be the weight."
        raise columns.doubt(cause, (ends, "for no weights"), *weights, (positions, "for a tensor"))


def _with_leading_weight(columns: Columns, positions: Positions, weight: int) -> Choice:
    ids = [p for p in positions if p != weight and columns.role(p) not in _NEVER_WEIGHTS]
    if len(ids) == 2 and (columns.start_with_pair(ids) or all(map(columns.is_text, ids))):
        return _with_weight(columns, ids, [weight])
    raise columns.doubt(
        f"column {columns.name(weight)} is labelled as a value, but stands where ids do.",
        ([*ids, weight], "if it is the value"),
        (positions, "if it holds ids"),
    )


def _refuse_odd_spelling(columns: Columns, positions: Positions, is_matrix: bool) -> None:
    """Without a header, the way in which the cells are written may speak against reading all."""
    head, first = columns.head, positions[0]
    if len(positions) == 1 and len(head.rows) > 1:
        gap = head.dialect.usual_gap.strip() or "\t"
        is_open = all(line.raw.rstrip(" ").endswith(gap) for line in head.lines)
        if is_open and all(cell.isdecimal() for cell in columns.cells(first)):
            cause = "the second column is empty, so this may be an edge list without targets."
            raise columns.doubt(cause, (positions, "to read a vector"))
    is_text = [columns.is_text(p) for p in positions[:3]]
    if is_text == [False, True, True] and len(head.rows) > 1 and columns.are_distinct(first):
        raise columns.doubt_column(first, MAY_BE_INDEX, positions)
    if len(positions) > 3 and not is_matrix and not is_text[2]:
        marked = [any("." in x or "," in x for x in columns.cells(p)) for p in positions[:3]]
        if marked[2] and not any(m and not t for m, t in zip(marked[:2], is_text, strict=False)):
            cause = f"column {columns.name(positions[2])} is written like a value, but more follow."
            raise columns.doubt_weight(cause, positions[:2], positions[2:])


def _refuse_extra_cell(columns: Columns) -> None:
    if columns.head.has_extra_cell:
        everything = list(range(columns.head.width))
        raise columns.source.fault(
            f"the rows have one cell more than the line above them. Pass columns={everything[1:]} "
            f"if the first names the rows, as in R, or columns={everything} to read all.",
            columns.head.first_line,
        )
