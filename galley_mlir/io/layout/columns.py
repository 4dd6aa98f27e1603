"""The columns of a list as its first rows show them, and the errors that ask which to read."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from galley_mlir.errors import FileFormatError
from galley_mlir.io.files import Source
from galley_mlir.io.layout.head import Head
from galley_mlir.io.layout.labels import Role, are_pair, ends_in_series, is_index, role_of
from galley_mlir.io.layout.lookalikes import are_whole, as_numbers, count_rows
from galley_mlir.io.text import attributes
from galley_mlir.io.text.cells import shown
from galley_mlir.io.text.dialect import mostly_values
from galley_mlir.threadsafe import kept_property

Positions = Sequence[int]
"""Columns, counted from 0. Those from the table's width on are keys of the rows' attributes."""


@dataclass(frozen=True)
class Choice:
    """The columns to read, ids first."""

    positions: Positions
    weight_is_named: bool = False


@dataclass(frozen=True)
class Columns:
    source: Source
    head: Head

    @kept_property
    def labels(self) -> list[str]:
        """One for each column, and then the keys of the attributes, of which `weight` is first."""
        labels = list(self.head.labels or [""] * self.head.width)
        if self.head.dialect.has_attributes:
            labels += dict.fromkeys(itertools.chain([attributes.WEIGHT], *self._attributes))
        return labels

    @kept_property
    def index_width(self) -> int:
        """How many of the first columns are labelled as a data frame's index."""
        return len(list(itertools.takewhile(is_index, self.head.labels or ())))

    def filled(self) -> list[int]:
        """All but the empty columns. Those labelled as ids or as the value are never left out."""
        everything = range(self.head.width)
        labelled = [p for p in everything[self.index_width :] if self.labels[p]]
        amounts = [p for p in labelled if self.role(p) in (Role.WEIGHT, Role.MEASURE)]
        promised = amounts + ([] if labelled[:1] == amounts[:1] else labelled[:2])
        return [p for p in everything if p in promised or any(self.cells(p))] or [0]

    def attribute(self, position: int) -> str | None:
        return self.labels[position] if position >= self.head.width else None

    def cells(self, position: int) -> list[str]:
        if (key := self.attribute(position)) is not None:
            return [found[key] for found in self._attributes if key in found]
        return [row[position] for row in self.head.rows if position < len(row)]

    def role(self, position: int) -> Role | None:
        is_series = position == self.head.width - 1 and ends_in_series(self.labels)
        return Role.MEASURE if is_series else role_of(self.labels[position])

    def is_text(self, position: int) -> bool:
        return not mostly_values(self.cells(position))

    def is_amount(self, position: int) -> bool:
        """Whether it has numbers under a label such as `weight` or `count`."""
        return self.role(position) in (Role.WEIGHT, Role.MEASURE) and not self.is_text(position)

    def are_distinct(self, *positions: int) -> bool:
        """Whether no two rows agree in all these columns."""
        rows = list(zip(*map(self.cells, positions), strict=False))
        return len(set(rows)) == len(rows)

    def counts_rows(self, position: int) -> bool:
        values = as_numbers(self.cells(position))
        return len(values) == len(self.head.rows) and count_rows(values) and values.min() <= 1

    def may_start_with_ids(self, positions: Positions) -> bool:
        """Whether the first two have names, or whole numbers that are not labelled as amounts."""
        return len(positions) > 1 and all(
            self.is_text(p) or (are_whole(as_numbers(self.cells(p))) and not self.is_amount(p))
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

    def doubt(self, cause: str, *readings: tuple[Positions, str]) -> FileFormatError:
        """An error that gives, for each way to read the file, the option and what it does."""
        ways = ", or ".join(f"{self.option(positions)} {effect}" for positions, effect in readings)
        return self.source.fault(f"{cause} Pass {ways}.", self.head.first_line)

    def doubt_weight(self, cause: str, ids: Positions, weights: Positions) -> FileFormatError:
        readings = [([*ids, p], f"to weigh by column {self.name(p)}") for p in weights]
        return self.doubt(cause, (ids, "for no weights"), *readings)

    def doubt_column(self, position: int, cause: str, positions: Positions) -> FileFormatError:
        """For one of these columns that may not belong among them."""
        return self.doubt(
            f"column {self.name(position)} {cause}.",
            ([p for p in positions if p != position], "to leave it out"),
            (positions, "to keep it"),
        )

    @kept_property
    def _attributes(self) -> list[dict[str, str]]:
        dicts = (attributes.split_attributes(line.text)[1] for line in self.head.lines)
        return [attributes.parse_attributes(text) or {} for text in dicts]
