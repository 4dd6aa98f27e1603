"""The marks that start a comment, as patterns that both Python and Arrow can match."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from galley_mlir.io.options import USUAL_COMMENTS
from galley_mlir.io.text.blocks import shown
from galley_mlir.io.text.cells import SPREADSHEET_ERROR
from galley_mlir.threadsafe import kept_property

_USUAL_MARKS = ("#", "%", "//", "```")


@dataclass(frozen=True)
class Comments:
    """A file's comment marks. Given ones always start a comment; the usual may start a name too."""

    marks: tuple[str, ...] = _USUAL_MARKS
    were_given: bool = False
    may_have_names: bool = False

    @staticmethod
    def from_option(option: Any, may_have_names: bool) -> Comments:
        if option is USUAL_COMMENTS:
            return Comments(may_have_names=may_have_names)
        marks = (option,) if isinstance(option, str) else tuple(option or ())
        return Comments(marks, True, may_have_names)

    @kept_property
    def mark(self) -> str:
        """A pattern for any one of the marks."""
        return f"(?:{'|'.join(map(re.escape, self.marks))})" if self.marks else r"[^\s\S]"

    @property
    def line(self) -> str:
        """A pattern for the start of a comment line, once its indentation is gone.

        A spreadsheet may put quotes round a comment. Where a cell can be a name, quotes make it
        one, unless it is alone on its line.
        """
        alone = r'([^"]|"")*"[\s,;|"]*$' if self.may_have_names else ""
        return f'^({self.mark}|"{self.mark}{alone})'

    @property
    def remark(self) -> str:
        """A pattern for a comment at the end of a row."""
        return rf"[\s,;]*\s{self.mark}.*"

    def occur_in(self, block: bytes) -> bool:
        return any(mark.encode() in block for mark in self.marks)

    def before_remark(self, text: str) -> str:
        if not any(mark in text for mark in self.marks):
            return text
        return re.split(rf"\s{self.mark}", text, maxsplit=1)[0]

    def is_comment(self, text: str) -> bool:
        is_marked = text.lstrip('"').startswith(self.marks) and re.match(self.line, text)
        return bool(is_marked) and not re.match(f'"?{SPREADSHEET_ERROR}', text)

    def may_start_name(self, text: str) -> bool:
        """Whether the line starts with a usual mark that no space parts from what follows."""
        bare = text.lstrip(' \t"')
        is_plain = re.match(rf"[#%/`]+( |$)|{SPREADSHEET_ERROR}", bare)
        return not self.were_given and bare.startswith(self.marks) and not is_plain

    def text_of(self, comment: str) -> str:
        """A comment without its marks."""
        return re.sub(f"^{self.mark}+", "", comment).strip()

    def marks_of(self, lines: Collection[str]) -> list[str]:
        """The marks with which some of the lines start."""
        return [x for x in self.marks if any(line.lstrip(' \t"').startswith(x) for line in lines)]

    def comment_or_row(self, text: str) -> str:
        """The message for a line that may be either."""
        mark = self.marks_of([text])[0]
        return (
            f"{shown(text)} may be a comment or a row. Pass comments=None if it is a row, or "
            f"comments={mark!r} if it is a comment. With comments='# ', a comment needs the space."
        )
