"""What the first lines of a table show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from galley_mlir.io.text.blocks import Line
from galley_mlir.io.text.dialect import Dialect

Row = Sequence[str]


@dataclass(frozen=True)
class Head:
    dialect: Dialect
    body_line: int
    """The line after the titles and the header. Comments may come before the first row."""

    width: int
    labels: Sequence[str] | None
    """One a column, and empty where the header has none. None without a header."""

    rows: Sequence[Row]
    lines: Sequence[Line]
    """The first rows of data, as cells and as they are written."""

    may_start_with_header: bool = False
    """Whether only the rest of the file can show that the first row is data."""

    has_extra_cell: bool = False
    """Whether the header is one label short, and either end of the rows could lack it."""

    header_line: Line | None = None
    """The line that holds the labels, unless they come from a comment."""

    @property
    def first_line(self) -> int:
        return self.lines[0].number if self.lines else self.body_line

    def without_repeated_header(self) -> Head:
        """The head of a body in which copies of the header's line are skipped."""
        assert self.header_line is not None
        header = self.header_line.raw
        kept = [at for at, line in enumerate(self.lines) if line.raw != header]
        return replace(
            self,
            dialect=replace(self.dialect, header=header),
            rows=[self.rows[at] for at in kept],
            lines=[self.lines[at] for at in kept],
        )
