"""Opening a catalogue, and writing it with new columns in the format that the output's name asks for."""

import codecs
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from hpxtool.catalogues.catalogue import Catalogue, CatalogueFormat, NewColumn, Results
from hpxtool.catalogues.column_types import output_columns
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.text_reader import TextCatalogue
from hpxtool.catalogues.text_stream import TextStream
from hpxtool.catalogues.text_writer import appended_lines, bare_lines, delimited_lines
from hpxtool.choices import PathLike
from hpxtool.errors import InputError, OutputError, require_extra
from hpxtool.io.input import InputFile, Spooler, is_stdin, open_input_file, open_stream, source_name
from hpxtool.io.output import MemoryOutput, Output
from hpxtool.io.progress import byte_progress, row_progress
from hpxtool.io.suffixes import check_suffix
from hpxtool.io.urls import is_url
from hpxtool.objects import AnyHdu, ArrowTable, CatalogueSource, DataFrame, HDUList, SkyCoord, is_path, paths_of

_FORMATS_BY_SUFFIX: dict[str, CatalogueFormat] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), "text"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    **dict.fromkeys((".vot", ".votable", ".xml"), "votable"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    ".ecsv": "ecsv",
}
_FITS_START, _PARQUET_START = b"SIMPLE  =", b"PAR1\x15"
_XML_START = re.compile(rb"(\xef\xbb\xbf)?\s*<(\?xml|(\w+:)?VOTABLE)")


def catalogue_output(target: PathLike | None, overwrite: bool, max_size: int, *sources: object) -> Output:
    """Return the output, after checking that it has a suitable name and would replace none of `sources`."""
    if target is None:
        return MemoryOutput(max_size=max_size)
    output = Output(target, overwrite, max_size)
    check_suffix(output, (".csv", ".ecsv", ".vot", ".fits", ".parquet"))
    if is_parquet := _FORMATS_BY_SUFFIX.get(output.suffix) == "parquet":
        require_extra("parquet", f"{output.name} is a Parquet file", "pyarrow", error=OutputError)
    if output.is_tiled:
        raise output.fz_error()
    output.check(*paths_of(*sources), binary=False)
    for path in paths_of(*sources):
        if is_parquet and Path(os.path.realpath(path)) in output.target.parents:
            raise OutputError(f"{output.name} would become a part of the input {path}. Name an OUTPUT outside it.")
    return output


@contextmanager
def open_catalogue(source: CatalogueSource, spec: PositionSpec, max_size: int) -> Iterator[Catalogue]:
    if is_path(source):
        with _open_path(source, spec, max_size) as catalogue:
            yield catalogue
        return
    with ExitStack() as stack:
        catalogue = _open_object(source, spec, Spooler(stack, max_size, progress=False))
        catalogue.may_spool = False
        yield catalogue


def _open_object(source: Any, spec: PositionSpec, spooler: Spooler) -> Catalogue:
    name = source_name(source)
    if isinstance(source, HDUList | AnyHdu):
        from hpxtool.catalogues.fits_reader import find_catalogue
        from hpxtool.fits.memory import file_of_hdus

        return find_catalogue(file_of_hdus(name, source, spooler), spec)
    _refuse_hdu(name, "not FITS", spec)
    if isinstance(source, DataFrame):
        from hpxtool.catalogues.pandas_reader import DataFrameCatalogue

        return DataFrameCatalogue(name, source, spec)
    if isinstance(source, ArrowTable):
        from hpxtool.catalogues.parquet_reader import ArrowTableCatalogue

        return ArrowTableCatalogue(name, source, spec)
    from hpxtool.catalogues.astropy_reader import TableCatalogue, open_coordinates

    return open_coordinates(name, source, spec) if isinstance(source, SkyCoord) else TableCatalogue(name, source, spec)


@contextmanager
def _open_path(path: PathLike, spec: PositionSpec, max_size: int) -> Iterator[Catalogue]:
    is_named = not (is_stdin(path) or is_url(path))
    if is_named and Path(path).is_dir():
        yield _open_parquet(Path(path), spec)
        return
    with ExitStack() as stack:
        name, spooler = source_name(path), Spooler(stack, max_size, progress=False)
        if is_url(path):
            require_extra("remote", f"{name} is a URL", "requests")
            from hpxtool.remote.opening import open_url

            download = open_url(path, spooler, lambda *_: None, (), whole=True)
            assert isinstance(download, InputFile)
            stream = TextStream(name, stack.enter_context(download.reopened()))
        else:
            stream = TextStream(name, stack.enter_context(open_stream(path)))
        if not (stream.head.startswith((_FITS_START, _PARQUET_START)) or _XML_START.match(stream.head)):
            _refuse_hdu(name, "text", spec)
            yield TextCatalogue(stream, spec)
            return
        if is_named and Path(path).is_file():
            file = stack.enter_context(open_input_file(path, spooler, lambda *_: None, whole=True))
        else:
            file = spooler.copy(name, stream.chunks())
        if stream.head.startswith(_FITS_START):
            from hpxtool.catalogues.fits_reader import find_catalogue

            yield find_catalogue(file, spec)
        elif stream.head.startswith(_PARQUET_START):
            yield _open_parquet(file, spec)
        else:
            from hpxtool.catalogues.votable_reader import VoTableCatalogue

            yield VoTableCatalogue(name, stack.enter_context(file.reopened()), spec)


def _open_parquet(source: Path | InputFile, spec: PositionSpec) -> Catalogue:
    name, form = (str(source), "a folder") if isinstance(source, Path) else (source.name, "a Parquet file")
    _refuse_hdu(name, form, spec)
    require_extra("parquet", f"{name} is {form}", "pyarrow")
    if isinstance(source, Path):
        from hpxtool.catalogues.parquet_folders import open_folder

        return open_folder(source, spec)
    from hpxtool.catalogues.parquet_reader import ParquetCatalogue, ParquetPart

    return ParquetCatalogue(name, [ParquetPart(name, source.reopened, {})], spec)


def _refuse_hdu(name: str, form: str, spec: PositionSpec) -> None:
    if spec.hdu is not None:
        raise InputError(f"{name} is {form}, so it has no HDU for --catalogue-hdu.")


def output_format(catalogue: Catalogue, output: Output) -> CatalogueFormat:
    """Return the format to write. The suffix decides. Otherwise the input's is kept, but a terminal gets text."""
    return _FORMATS_BY_SUFFIX.get(output.suffix) or ("text" if _is_terminal(output) else catalogue.own_format)


def write_numbers(results: Results, output: Output, *, progress: bool) -> None:
    """Write only the new values, without the input's rows."""
    _write(bare_lines(results), output, progress)


def write_catalogue(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, output: Output, *, progress: bool
) -> None:
    written = output_format(catalogue, output)
    renamed = [] if written == "text" else [each.name for each in output_columns(catalogue)]
    new_columns = catalogue.with_unique_names(new_columns, [*renamed, *catalogue.undivided_names(written)])
    if written == "parquet":
        from hpxtool.catalogues.parquet_writer import parquet_parts

        _write(parquet_parts(catalogue, new_columns, results, output), output, progress)
        return
    if written != "text":
        from hpxtool.catalogues.ecsv_votable_writer import ecsv_parts, votable_parts
        from hpxtool.catalogues.fits_writer import fits_parts

        parts_of = {"fits": fits_parts, "ecsv": ecsv_parts, "votable": votable_parts}[written]
        _write(parts_of(catalogue, new_columns, results), output, progress)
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


def returned_table(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, output: Output, *, progress: bool
) -> Any:
    """Return a new Table or DataFrame with the rows of the catalogue and the new columns."""
    from hpxtool.catalogues.tables import extended_table

    def checked(advance: Callable[[int], object]) -> Results:
        size = 0
        for rows, added in results:
            output.check_size(size := size + sum(each.numbers.nbytes for each in added))
            yield rows, added
            advance(len(rows))

    with row_progress("Reading", None, shown=progress) as advance:
        return extended_table(catalogue, new_columns, checked(advance))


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
