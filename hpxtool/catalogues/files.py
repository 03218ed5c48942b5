"""Opening a catalogue, and writing it with new columns in the format that the output's name asks for."""

import codecs
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

from hpxtool.catalogues.catalogue import Catalogue, NewColumn, Results
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.catalogues.text_stream import open_text_stream
from hpxtool.catalogues.text_writer import appended_lines, bare_lines, delimited_lines
from hpxtool.choices import STANDARD_STREAM, PathLike
from hpxtool.errors import InputError
from hpxtool.io.input import Spooler, open_input_file
from hpxtool.io.output import Output
from hpxtool.io.progress import byte_progress
from hpxtool.io.suffixes import check_suffix

_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def check_output(output: Output, *sources: PathLike) -> None:
    check_suffix(output, (".csv", ".fits"))
    if output.is_tiled:
        raise output.fz_error()
    for source in sources:
        output.check(source, binary=False)


@contextmanager
def open_catalogue(path: PathLike, spec: PositionSpec, max_size: int) -> Iterator[Catalogue]:
    with ExitStack() as stack:
        stream = stack.enter_context(open_text_stream(path))
        if not stream.head.startswith(b"SIMPLE  ="):
            if spec.hdu is not None:
                raise InputError(f"{stream.name} is text, so it has no HDU for --catalogue-hdu.")
            yield TextCatalogue(stream, spec)
            return
        from hpxtool.catalogues.fits_reader import find_catalogue

        spooler = Spooler(stack, max_size, progress=False)
        if os.fspath(path) != STANDARD_STREAM and Path(path).is_file():
            file = stack.enter_context(open_input_file(path, spooler, lambda *_: None, whole=True))
        else:
            file = spooler.copy(stream.name, stream.chunks())
        yield find_catalogue(file, spec)


def is_text(catalogue: Catalogue, output: Output) -> bool:
    """Return whether to write text.

    The suffix decides. Otherwise the input's format is kept, but a terminal gets text.
    """
    if output.suffix in (*_FITS_SUFFIXES, *_TEXT_SUFFIXES):
        return output.suffix in _TEXT_SUFFIXES
    return isinstance(catalogue, TextCatalogue) or _is_terminal(output)


def write_numbers(results: Results, output: Output, *, progress: bool) -> None:
    """Write only the new values, without the input's rows."""
    _write(bare_lines(results), output, progress)


def write_catalogue(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, output: Output, *, progress: bool
) -> None:
    new_columns = _with_unique_names(catalogue, new_columns)
    if not is_text(catalogue, output):
        from hpxtool.catalogues.fits_writer import fits_parts

        _write(fits_parts(catalogue, new_columns, results), output, progress)
        return
    own = catalogue.preamble.separator if isinstance(catalogue, TextCatalogue) else None
    allowed = {".csv": ",;", ".tsv": "\t"}.get(output.suffix, own or ",")
    if isinstance(catalogue, TextCatalogue) and catalogue.preamble.separator in allowed:
        parts = appended_lines(catalogue, new_columns, results)
    else:
        parts = delimited_lines(catalogue, new_columns, results, allowed[0])
    # Excel needs the byte-order mark to recognise UTF-8, but the next program in a pipe does not.
    has_bom = isinstance(catalogue, TextCatalogue) and catalogue.has_bom and not output.is_stream
    _write(chain([codecs.BOM_UTF8] if has_bom else [], parts), output, progress)


def _with_unique_names(catalogue: Catalogue, new_columns: Sequence[NewColumn]) -> list[NewColumn]:
    taken, named = {name.casefold() for name in catalogue.names}, []
    for each in new_columns:
        names = chain([each.name], (f"{each.name}_{number}" for number in count(2)))
        name = next(name for name in names if name.casefold() not in taken)
        if name != each.name:
            catalogue.notes.append(f"There is a column {each.name} already, so the new one is {name}.")
        taken.add(name.casefold())
        named.append(replace(each, name=name))
    return named


def _write(parts: Iterator[bytes], output: Output, progress: bool) -> None:
    # Lines that go to the terminal show the progress themselves, and a bar would break them up.
    with output.open() as sink, byte_progress("Writing", None, shown=progress and not _is_terminal(output)) as advance:
        size = 0
        for part in parts:
            if (size := size + len(part)) > output.max_size:
                output.check_size(size)
            sink.write([part])
            advance(len(part))


def _is_terminal(output: Output) -> bool:
    return output.is_stdout and os.isatty(1)
