"""The marks that start a comment, as patterns that both Python and Arrow can match."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from galley_mlir.io.options import USUAL_COMMENTS

SPREADSHEET_ERROR = (
    r"#(N/A|NV|N/D|N/B|NAME\?|NOM\?|DIV/0!|GETTING_DATA"
    r"|¡?(REF|VALUE|NUM|NULL|SPILL|CALC|FIELD|ERROR|WERT|BEZUG|ZAHL|VALEUR|VALOR|DIV/0)!)"
)
"""A damaged cell, which must not pass for a comment."""

_USUAL_MARKS = ("#", "%", "//", "```")


@dataclass(frozen=True)
class Comments:
    """Marks that the caller gave always start a comment. The usual ones may start a name too."""

    marks: tuple[str, ...] = _USUAL_MARKS
    were_given: bool = False
    may_have_names: bool = False

    @staticmethod
    def from_option(option: Any, may_have_names: bool) -> Comments:
        if option is USUAL_COMMENTS:
            return Comments(may_have_names=may_have_names)
        marks = (option,) if isinstance(option, str) else tuple(option or ())
        return Comments(marks, True, may_have_names)

    @property
    def mark(self) -> str:
        """A pattern for any one of the marks."""
        return _any_of(self.marks)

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


@lru_cache(maxsize=16)
def _any_of(marks: tuple[str, ...]) -> str:
    escaped = map(re.escape, marks)
    return f"(?:{'|'.join(escaped)})" if marks else r"[^\s\S]"
