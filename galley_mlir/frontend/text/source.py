"""Reads program text with Python's parser, and maps its nodes back to places in the text."""

from __future__ import annotations

import ast
import keyword
import re
import tokenize

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.text import limits
from galley_mlir.frontend.text.indentation import HEADER, Indentation
from galley_mlir.frontend.text.place import Place
from galley_mlir.threadsafe import PYTHONS_PARSER

_FOREIGN = re.compile("['\"{}\0\ud800-\udfff]")
_WORD_OR_BRACKET = re.compile(r"[^\W\d]\w*|[][()]")
_NUMBER_AND_NAME = re.compile(rf"(?<![\w.])(?>{tokenize.Number})[a-zA-Z]\w*")
_KEYWORD_MENDS = {
    "and": "write (a) & (b)",
    "or": "write (a) | (b)",
    "not": "write ~(a)",
    "else": "write where(condition, a, b)",
    "elif": "write where(condition, a, b)",
    "continue": "keep a value as it is with where(condition, x, new)",
}
_MISPLACED_KEYWORD_MENDS = {
    "if": "write where(condition, a, b); only 'if condition: break' starts a line with it",
    "for": "an index runs over its whole extent by itself, as in y[i] = sum[j](A[i,j]), and a loop "
    "starts a line of its own",
    "while": "a loop starts a line of its own",
    "in": "it belongs in 'for t in range(n):', and as a name, write in_",
}
_FORMS = {
    "while": "a loop looks like 'while k < n:', with its body indented below",
    "for": "a loop looks like 'for t in range(n):', with its body indented below",
    "if": "the only 'if' is 'if condition: break'",
}


class ProgramText:
    """A program's lines. Python sees them without comments, and indented only as loops nest."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.MAX_CHARACTERS:
            raise ProgramError(
                f"the program has {len(text):,} characters and the limit is "
                f"{limits.MAX_CHARACTERS:,}; run it in several parts"
            )
        self._lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        uncommented = [line.partition("#")[0].rstrip() for line in self._lines]
        self._code = [line.lstrip().lstrip("\ufeff") for line in uncommented]
        self._indents = [len(a) - len(b) for a, b in zip(uncommented, self._code, strict=True)]

    def statements(self) -> list[ast.stmt]:
        self._indent(self._screen())
        try:
            with PYTHONS_PARSER:
                return ast.parse("\n".join(self._code)).body
        except SyntaxError as error:
            line = min(max(error.lineno or 1, 1), len(self._code))
            start = min(max((error.offset or 1) - 1, 0), len(self._code[line - 1]))
            header = HEADER.match(self._code[line - 1].lstrip())
            usual = "a statement looks like y[i] = sum[j](A[i,j] * x[j])"
            problem = f"{error.msg}; {_FORMS[header[0]] if header else usual}"
            raise self._place(line, start, start + 1).error(problem) from None
        except (RecursionError, MemoryError):
            line = 1 + self._code.index(max(self._code, key=len))
            raise self._place(line, 0, len(self._code[line - 1])).error(
                f"{limits.TOO_MANY_OPERANDS} (or {limits.TOO_DEEP})"
            ) from None

    def place(self, node: ast.expr | ast.stmt) -> Place:
        """Where a node is, or its first line if it has several."""
        line = node.lineno
        end = node.end_col_offset if node.end_lineno == line else None
        return self._place(line, self._column(line, node.col_offset), self._column(line, end))

    def place_between(self, left: ast.expr, right: ast.expr) -> Place:
        """Where the operator between two operands is."""
        line = left.end_lineno or left.lineno
        start = self._column(line, left.end_col_offset)
        while not (found := re.compile(r"[-+*/%&|^<>=!@]+").search(self._code[line - 1], start)):
            line, start = line + 1, 0
        end = found.end()
        if right.lineno == line:
            end = min(end, self._column(line, right.col_offset))
        return self._place(line, found.start(), end)

    def _screen(self) -> list[range]:
        """Refuse what is never in the language, and give the runs of lines that are read as one."""
        depth, runs, is_continued, is_for = 0, [range(0)], False, False
        for line, code in enumerate(self._code, 1):
            is_first = not is_continued and bool(code)
            if is_first:
                runs.append(range(line, line + 1))
                is_for = re.match(r"for\b", code) is not None
            elif code:
                runs[-1] = range(runs[-1].start, line + 1)
            if found := _FOREIGN.search(code):
                raise self._place(line, *found.span()).error(
                    f"{found[0]!r} is not part of the language; remove it"
                )
            if found := _NUMBER_AND_NAME.search(code):
                raise self._place(line, *found.span()).error(
                    f"{found[0]!r} is neither a number nor a name; a product is written 2 * x"
                )
            for found in _WORD_OR_BRACKET.finditer(code):
                word = found[0]
                depth += (word in "([") - (word in ")]")
                if depth > limits.MAX_NESTING:
                    raise self._place(line, *found.span()).error(limits.TOO_DEEP)
                if not keyword.iskeyword(word) or word in ("True", "False", "break"):
                    continue
                if word == "in" and is_for:
                    is_for = False
                elif not (is_first and word in _FORMS and found.start() == 0):
                    raise self._place(line, *found.span()).error(_refusal(word))
            is_continued = depth > 0 or code.endswith("\\")
        return runs[1:]

    def _indent(self, runs: list[range]) -> None:
        """Give the first line of each run a space for each body that it is in."""
        indentation = Indentation()
        for run in runs:
            k = run.start - 1
            start = self._place(run.start, 0, len(self._code[k]))
            text = "".join(self._code[k : run[-1]])
            level = indentation.level(start, is_complete=":" in text and text[-1] != ":")
            self._code[k] = " " * level + self._code[k]
            self._indents[k] -= level
        indentation.finish()

    def _column(self, line: int, byte: int | None) -> int:
        """The character at a byte offset of Python's, or the line's end for None."""
        code = self._code[line - 1]
        if byte is None:
            return len(code)
        return byte if code.isascii() else len(code.encode()[:byte].decode())

    def _place(self, line: int, start: int, end: int) -> Place:
        indent = self._indents[line - 1]
        return Place(line, self._lines[line - 1], indent + start, indent + end)


def _refusal(word: str) -> str:
    if word in _MISPLACED_KEYWORD_MENDS:
        return f"Python's keyword '{word}' cannot stand here; {_MISPLACED_KEYWORD_MENDS[word]}"
    mend = _KEYWORD_MENDS.get(word, f"as a name, write {word}_")
    return f"Python's keyword '{word}' is not part of the language; {mend}"
