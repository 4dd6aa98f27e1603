"""What the first lines of a table show, and the errors that ask which columns to read."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from galley_mlir.errors import FileFormatError
from galley_mlir.io.layout.labels import AMOUNTS, Role, are_pair, ends_in_series, is_index, role_of
from galley_mlir.io.layout.value_patterns import are_row_numbers, are_whole, as_numbers
from galley_mlir.io.text import attributes
from galley_mlir.io.text.blocks import Line, TextFile, shown
from galley_mlir.io.text.cells import Row, mostly_values
from galley_mlir.io.text.dialect import Dialect
from galley_mlir.storage.values import Array
from galley_mlir.threadsafe import kept_property

Positions = Sequence[int]
"""Columns, counted from 0. Those from the table's width on are keys of the rows' attributes."""


@dataclass(frozen=True)
class Preview:
    """A table's header and first rows, and the questions about its columns that they answer."""

    file: TextFile
    dialect: Dialect
    body_line: int
    """The line after the titles and the header. Comments may come before the first row."""

    width: int = 0
    header: Row | None = None
    """A label for each column, which may be empty. None if the table has no header."""

    rows: Sequence[Row] = ()
    lines: Sequence[Line] = ()
    """The first rows of data, as cells and as they are written."""

    has_extra_cell: bool = False
    """Whether the header is one label short, and either end of the rows could lack it."""

    may_start_with_header: bool = False
    """Whether only the rest of the file can show that the first row is data."""

    header_line: Line | None = None
    """The line that holds the labels, unless they come from a comment."""

    @property
    def first_line(self) -> int:
        """The number of the first row's line."""
        return self.lines[0].number if self.lines else self.body_line

    @property
    def starts_bare(self) -> bool:
        """Whether the rows start at once, with no header or comment above them."""
        return self.header is None and self.first_line == self.body_line

    def without_repeated_header(self) -> Preview:
        """The preview of a body in which copies of the header's line are skipped."""
        assert self.header_line is not None
        dialect = replace(self.dialect, repeated_header=self.header_line.raw)
        kept = [at for at, line in enumerate(self.lines) if line.raw != self.header_line.raw]
        rows, lines = [self.rows[at] for at in kept], [self.lines[at] for at in kept]
        return replace(self, dialect=dialect, rows=rows, lines=lines)

    @kept_property
    def labels(self) -> list[str]:
        """A label for each column, and then the keys of the attributes, `weight` first."""
        labels = list(self.header or [""] * self.width)
        if self.dialect.has_attributes:
            labels += dict.fromkeys(itertools.chain([attributes.WEIGHT], *self._attributes))
        return labels

    @kept_property
    def index_width(self) -> int:
        """How many of the first columns are labelled as a data frame's index."""
        return len(list(itertools.takewhile(is_index, self.header or ())))

    def filled(self) -> list[int]:
        """The columns that are not empty, and those labelled as ids or the value even if so."""
        everything = range(self.width)
        labelled = [p for p in everything[self.index_width :] if self.labels[p]]
        amounts = [p for p in labelled if self.role(p) in AMOUNTS]
        promised = amounts + ([] if labelled[:1] == amounts[:1] else labelled[:2])
        return [p for p in everything if p in promised or any(self.cells(p))] or [0]

    def attribute(self, position: int) -> str | None:
        """The key in the rows' dicts that the position stands for, or None for a column."""
        return self.labels[position] if position >= self.width else None

    def cells(self, position: int) -> list[str]:
        if (key := self.attribute(position)) is not None:
            return [found[key] for found in self._attributes if key in found]
        return [row[position] for row in self.rows if position < len(row)]

    def numbers(self, position: int) -> Array:
        return as_numbers(self.cells(position))

    def role(self, position: int) -> Role | None:
        is_series = position == self.width - 1 and ends_in_series(self.labels)
        return Role.MEASURE if is_series else role_of(self.labels[position])

    def is_text(self, position: int) -> bool:
        return not mostly_values(self.cells(position))

    def is_amount(self, position: int) -> bool:
        """Whether it has numbers under a label such as `weight` or `count`."""
        return self.role(position) in AMOUNTS and not self.is_text(position)

    def are_distinct(self, *positions: int) -> bool:
        """Whether no two rows agree in all these columns."""
        rows = list(zip(*map(self.cells, positions), strict=False))
        return len(set(rows)) == len(rows)

    def counts_rows(self, position: int) -> bool:
        values = self.numbers(position)
        return len(values) == len(self.rows) and are_row_numbers(values) and values.min() <= 1

    def may_start_with_ids(self, positions: Positions) -> bool:
        """Whether the first two have names, or whole numbers that are not labelled as amounts."""
        return len(positions) > 1 and all(
            self.is_text(p) or (are_whole(self.numbers(p)) and not self.is_amount(p))
            for p in positions[:2]
        )

    def start_with_pair(self, positions: Positions) -> bool:
        return len(positions) > 1 and are_pair(*(self.labels[p] for p in positions[:2]))

    def start_with_nodes(self, positions: Positions) -> bool:
        """Whether the first two are labelled as a pair, or have names in common."""
        first, second = (set(self.cells(p)) for p in positions[:2])
        return self.start_with_pair(positions) or not mostly_values(list(first & second))

    def name(self, position: int) -> str:
        """How `columns=` can spell the column: by its label if that is plain and unique."""
        label = self.labels[position]
        is_unique = [x.casefold() for x in self.labels].count(label.casefold()) == 1
        is_plain = re.fullmatch(r"[^\W\d][\w .:-]{0,40}", label)
        return shown(label) if is_unique and is_plain else str(position)

    def option(self, positions: Positions) -> str:
        return f"columns=[{', '.join(map(self.name, positions))}]"

    def fault(self, cause: str) -> FileFormatError:
        """The error for the table as a whole, which names its first row's line."""
        return self.file.fault(cause, self.first_line)

    def doubt(self, cause: str, *readings: tuple[Positions, str]) -> FileFormatError:
        """An error that gives, for each way to read the file, the option and what it does."""
        ways = ", or ".join(f"{self.option(positions)} {effect}" for positions, effect in readings)
        return self.fault(f"{cause} Pass {ways}.")

    def weighings(self, ids: Positions, weights: Positions) -> list[tuple[Positions, str]]:
        """The readings for `doubt` that take each of these columns as the weight."""
        return [([*ids, p], f"to weigh by column {self.name(p)}") for p in weights]

    def doubt_weight(
        self, cause: str, ids: Positions, weights: Positions, *more: tuple[Positions, str]
    ) -> FileFormatError:
        """The error that asks which of these columns is the weight, if any."""
        return self.doubt(cause, (ids, "for no weights"), *self.weighings(ids, weights), *more)

    def doubt_column(self, position: int, cause: str, positions: Positions) -> FileFormatError:
        """The error that asks whether one of these columns belongs among them."""
        without = [p for p in positions if p != position]
        cause = f"column {self.name(position)} {cause}."
        return self.doubt(cause, (without, "to leave it out"), (positions, "to keep it"))

    @kept_property
    def _attributes(self) -> list[dict[str, str]]:
        dicts = (attributes.split_attributes(line.text)[1] for line in self.lines)
        return [attributes.parse_attributes(text) or {} for text in dicts]
