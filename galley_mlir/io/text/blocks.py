"""A text file as UTF-8 blocks of whole lines, whatever its packing, encoding and line ends."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from galley_mlir.errors import FileFormatError
from galley_mlir.io.files import InputFile
from galley_mlir.runtime.progress import PROGRESS

BLOCK_BYTES = 1 << 21
_FIRST_BLOCK_BYTES = 1 << 13  # small, since the head of a file is read several times
_LONGEST_LINE = 1 << 24
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8, as Windows-1252. Its five unassigned ones stay distinct.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_LINE_END = re.compile(rb"\r\n?|\n")


class Line(NamedTuple):
    """A line of a file. `text` is trimmed; `raw` keeps the ends, which may be empty cells."""

    number: int
    text: str
    raw: str = ""


@dataclass
class TextFile(InputFile):
    """A file as text. It can be read again, so lines are counted only when a fault needs one."""

    encoding: str | None = None
    guessed_code_page: bool = False

    def line_fault(self, line: Line, cause: str) -> FileFormatError:
        """The error that quotes a line, followed by the cause."""
        return self.fault(f"{shown(line.text)} {cause}", line.number)

    def lines(self, first_line: int = 1) -> Iterator[Line]:
        """The lines that are not blank, from that line on. Slow, so meant for the first few."""
        first = 1
        for block in self.blocks():
            if not block.isspace():
                for number, line in enumerate(block.splitlines(), first):
                    if number >= first_line and (text := (raw := line.decode()).strip()):
                        yield Line(number, text, raw)
            first += count_lines(block)

    def blocks(self, first_line: int = 1) -> Iterator[bytes]:
        """The text from that line on."""
        to_skip = first_line - 1
        for block in self._whole_lines():
            offset = 0
            while to_skip and offset < len(block):
                end = _LINE_END.search(block, offset)
                offset = end.end() if end else len(block)
                to_skip -= 1
            if offset < len(block):
                yield self._as_utf8(block[offset:])

    def _whole_lines(self) -> Iterator[bytes]:
        rest = b""
        for chunk in self._chunks():
            # A final CR may be half of a CRLF, so it waits for the next chunk.
            end = (chunk.rfind(b"\n") + 1) or (chunk.rfind(b"\r", 0, -1) + 1)
            if end:
                yield b"".join([rest, memoryview(chunk)[:end]])
                rest = chunk[end:]
            else:
                rest += chunk
                if len(rest) > _LONGEST_LINE:
                    raise self.fault("it has a line of over 16 MB, so it is not a table.")
        yield rest.rstrip(b"\x1a")  # the end-of-file mark of old Windows tools

    def _chunks(self) -> Iterator[bytes]:
        with self.open() as (stream, is_packed):
            chunk = stream.read(_FIRST_BLOCK_BYTES)
            decoder = self._decoder(chunk)
            total, reported = 0, 0.0
            while True:
                total += len(chunk)
                if is_packed:
                    self.require(total)
                try:
                    yield decoder.decode(chunk, not chunk).encode() if decoder else chunk
                except UnicodeError as error:
                    cause = f"it cannot be decoded ({error}). Pass the right encoding=."
                    raise self.fault(cause) from None
                if not chunk:
                    return
                chunk = stream.read(BLOCK_BYTES)
                if chunk and (progress := PROGRESS.get()):
                    file = stream.fileno()
                    done = os.lseek(file, 0, os.SEEK_CUR) / max(os.fstat(file).st_size, 1)
                    progress.advance(done - reported)
                    reported = done

    def _decoder(self, start: bytes) -> Any:
        """The decoder for a file that starts so, or None if its bytes can be cut as they are."""
        encoding = next((name for bom, name in _BYTE_ORDER_MARKS if start.startswith(bom)), None)
        if encoding is None and not start.startswith(codecs.BOM_UTF8):
            encoding = self.encoding
        if encoding is None and b"\0" in start[:4096]:
            even, odd = start[:4096:2], start[1:4096:2]
            if abs(even.count(0) - odd.count(0)) < 0.6 * len(even):
                raise self.fault("it holds binary data, not text. Pass kind= or encoding=.")
            encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
        return codecs.getincrementaldecoder(encoding)() if encoding else None

    def _as_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        block = block.replace(codecs.BOM_UTF8, b"")  # also those of files joined end to end
        try:
            block.decode()
        except UnicodeDecodeError:
            self.guessed_code_page = True
            return block.decode(errors="surrogateescape").translate(_WINDOWS).encode()
        return block


def count_lines(block: bytes) -> int:
    return block.count(b"\n") + block.count(b"\r") - block.count(b"\r\n")


def shown(text: str) -> str:
    """Text from a file, short and printable enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def normalised(text: str) -> str:
    """The text in Unicode's composed form and with plain spaces, so that like names are equal."""
    return unicodedata.normalize("NFC", text.replace("\u00a0", " "))
