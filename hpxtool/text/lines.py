"""Text from a file or a pipe, in blocks of whole lines, however it was encoded or compressed."""

import codecs
import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpxtool.errors import InputError
from hpxtool.streams.input import read_errors, source_name
from hpxtool.vocabulary import STANDARD_STREAM, PathLike

_BLOCK_SIZE = 256 * 1024
_MAX_LINE_LENGTH = 1024**2
_GZIP_START = b"\x1f"  # a pipe lets us peek at only one byte, and no text begins with this one
# The UTF-32 mark begins with the UTF-16 one, so it is tried first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_OTHER_FORMATS = {
    b"SIMPLE  =": "a FITS file",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x93NUMPY": "a numpy array file",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


@contextmanager
def open_lines(path: PathLike) -> Iterator[Iterator[tuple[int, list[str]]]]:
    """Give blocks of lines as they arrive, each with the number of its first line."""
    name = source_name(path)
    with read_errors(name):
        is_stdin = os.fspath(path) == STANDARD_STREAM
        file = os.fdopen(os.dup(0), "rb") if is_stdin else Path(path).open("rb")  # noqa: SIM115
    with file:
        yield _line_blocks(file, name)


def _line_blocks(file: io.BufferedReader, name: str) -> Iterator[tuple[int, list[str]]]:
    number, unfinished = 1, ""
    for text in _decoded(file, name):
        *lines, unfinished = (unfinished + text).split("\n")
        if lines:
            yield number, lines
            number += len(lines)
        if len(unfinished) > _MAX_LINE_LENGTH:
            raise InputError(f"{name}, line {number}: over a million characters long. Put one entry on a line.")
    if unfinished:
        yield number, [unfinished]


def _decoded(file: io.BufferedReader, name: str) -> Iterator[str]:
    with read_errors(name):
        first = file.peek(1)[:1]
        if not first:
            return
        plain = gzip.GzipFile(fileobj=file) if first == _GZIP_START else file
        data = _head(plain)
        for magic, kind in _OTHER_FORMATS.items():
            if data.startswith(magic):
                raise InputError(f"{name} is {kind}. Give lines of numbers as plain or gzipped text.")
        # Numbers are ASCII in every code page. A byte that fails to decode is harmless in a comment,
        # and elsewhere makes its line an error.
        letters = codecs.getincrementaldecoder(_encoding(data))(errors="replace")
        decoder = io.IncrementalNewlineDecoder(letters, translate=True)
        while data:
            text = decoder.decode(data)
            if "\0" in text:
                raise InputError(f"{name} holds NUL bytes, so it is damaged or is not text.")
            yield text
            data = plain.read1(_BLOCK_SIZE)
        yield decoder.decode(b"", final=True)


def _head(file: io.BufferedIOBase) -> bytes:
    """Enough bytes to tell the format, though a short line typed at a terminal must not wait for more."""
    head = b""
    while len(head) < 16 and not head.endswith(b"\n") and (more := file.read1(_BLOCK_SIZE)):
        head += more
    return head


def _encoding(head: bytes) -> str:
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    # UTF-16 without a mark shows by the zero byte of its first character.
    if head[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if head[1:2] == b"\0" else "utf-8-sig"
