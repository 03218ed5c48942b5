"""Reading text from a file or a pipe in blocks of whole lines, whatever its encoding or compression."""

import codecs
import io
import select
from collections.abc import Callable, Iterator
from itertools import chain

from hpxtool.errors import InputError
from hpxtool.io.deflate import open_gzip
from hpxtool.io.input import read_errors
from hpxtool.limits import MAX_LINE_LENGTH

Block = tuple[int, list[str]]
"""The number of the first line, and the lines without their line endings."""


_BLOCK_SIZE = 256 * 1024
_TEXT_BLOCK_SIZE = 1 << 20
_GZIP_START = b"\x1f"  # a pipe lets us peek at only one byte, and no text begins with this one
# The UTF-32 mark begins with the UTF-16 one, so it is tried first.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x93NUMPY": "a numpy array file",
    b"\x89HDF": "an HDF5 file",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


class TextStream:
    """The bytes of a file or a pipe as they arrive, decompressed if they are gzip."""

    def __init__(self, name: str, file: io.BufferedReader) -> None:
        self.name = name
        self._file = file
        self._texts, self._is_stopped, self._may_wait = self._whole_lines(), False, False
        self.head = b""
        """Enough bytes to identify the format, or one short line, so that typed input gets an answer at once."""
        with read_errors(name):
            first = file.peek(1)[:1]
            self._plain = open_gzip(file) if first == _GZIP_START else file
            while first and len(self.head) < 16 and not self.head.endswith(b"\n") and (more := self._next()):
                self.head += more

    @property
    def encoding(self) -> str:
        marked = (encoding for marks, encoding in _BYTE_ORDER_MARKS if self.head.startswith(marks))
        # UTF-16 without a byte-order mark is recognised by the zero byte in its first character.
        plain = "utf-16-be" if self.head[:1] == b"\0" else "utf-16-le" if self.head[1:2] == b"\0" else "utf-8"
        return next(marked, plain)

    def is_ready(self, seconds: float) -> bool:
        """Return whether more data, or the end of the data, arrives within this time."""
        return bool(select.select([self._file], [], [], seconds)[0])

    def chunks(self) -> Iterator[bytes]:
        if self.head:
            with read_errors(self.name):
                yield from chain([self.head], iter(self._next, b""))

    def lines(self) -> Iterator[Block]:
        """Yield blocks of lines, up to the end or until `stop_lines` is called."""
        while not self._is_stopped and (block := next(self._texts, None)):
            yield block[0], lines_of(block[1])

    def stop_lines(self, *, may_wait: bool) -> Iterator[tuple[int, str]]:
        """End `lines`, and return the rest as texts of whole lines, each with the number of its first line.

        With `may_wait`, the texts are large, which is faster to parse. Otherwise each has what a pipe has ready.
        """
        self._is_stopped, self._may_wait = True, may_wait
        return self._texts

    def _whole_lines(self) -> Iterator[tuple[int, str]]:
        for magic, form in _OTHER_FORMATS.items():
            if self.head.startswith(magic):
                raise InputError(f"{self.name} is {form}. Give text such as CSV, a FITS table, a VOTable or Parquet.")
        # Numbers are ASCII in every code page, so the code page need not be known. Other bytes are preserved.
        errors = "surrogateescape" if self.encoding.startswith("utf-8") else "replace"
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self.encoding)(errors), translate=True)
        number, unfinished = 1, ""
        for data in chain(self.chunks(), [b""]):
            text = decoder.decode(data, final=not data)
            if "\0" in text:
                raise InputError(f"{self.name} holds NUL bytes, so it is damaged or is not text.")
            if end := text.rfind("\n") + 1:
                yield number, unfinished + text[:end]
                number, unfinished = number + text.count("\n"), text[end:]
            else:
                unfinished += text
            if len(unfinished) > MAX_LINE_LENGTH:
                raise InputError(
                    f"{self.name}, line {number}: over a million characters long. Put one entry on a line."
                )
        if unfinished:
            yield number, unfinished + "\n"

    def _next(self) -> bytes:
        return self._plain.read(_TEXT_BLOCK_SIZE) if self._may_wait else self._plain.read1(_BLOCK_SIZE)


def lines_of(text: str) -> list[str]:
    """Return the lines of a text in which each ends with a line feed."""
    lines = text.split("\n")
    del lines[-1]
    return lines


def leading_lines(blocks: Iterator[Block], is_leading: Callable[[str], bool]) -> tuple[list[str], Iterator[Block]]:
    """Return the first lines for which `is_leading` is true, and the blocks that follow them."""
    leading: list[str] = []
    for number, lines in blocks:
        count = next((index for index, line in enumerate(lines) if not is_leading(line)), len(lines))
        leading += lines[:count]
        if count < len(lines):
            return leading, chain([(number + count, lines[count:])], blocks)
    return leading, blocks


def encoded(text: str) -> bytes:
    """Encode text as UTF-8. Bytes that were read from another code page are written back unchanged."""
    return text.encode("utf-8", "surrogateescape")
