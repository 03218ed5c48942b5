"""Reading a catalogue from a binary or ASCII FITS table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, NewValues, RowBatch
from hpxtool.catalogues.cell_parsing import NO_INDEX, LineError, PositionColumn, is_missing
from hpxtool.catalogues.position_columns import PositionSpec, angle_unit
from hpxtool.catalogues.text_reader import parse_cells
from hpxtool.catalogues.text_writer import cells_of
from hpxtool.errors import InputError, warn
from hpxtool.fits.hdus import Hdu, scan_hdus
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, INTEGER_CODES, read_fields
from hpxtool.geometry.ranges import split
from hpxtool.headers.frames import described_frame, named_frame
from hpxtool.io.input import InputFile
from hpxtool.model.skymap import Scaling
from hpxtool.types import Array

_MAX_BYTES = 16 << 20  # in one batch
_MIN_ROWS = 1 << 14
_MAX_ELEMENTS = 1000  # the longest array column that is written as separate columns of text


@dataclass(frozen=True)
class _TableCell:
    """One value in each row: a scalar column, or one element of an array column."""

    name: str
    unit: str
    code: str
    span: slice
    """Its bytes in the row."""
    scaling: Scaling
    null: int | str | None
    decimals: int = 0
    """In an ASCII table, how many digits of a number without a point are decimals."""

    def numbers(self, rows: Array) -> NewValues:
        stored = np.ascontiguousarray(rows[:, self.span]).view(DTYPES[self.code])[:, 0]
        stored = stored.astype(stored.dtype.newbyteorder("="))
        if self.code == "L":
            return NewValues(stored == ord("T"), stored == 0)
        gaps = stored == self.null if isinstance(self.null, int) else np.isnan(stored)
        if self.scaling and stored.dtype.kind != "f" and self.scaling.keeps_integers:
            exact = self.scaling.apply_exactly(stored)
            return NewValues(exact.view(np.uint64) if self.scaling.zero == 2**63 else exact, gaps)
        return NewValues(self.scaling.apply(stored) if self.scaling else stored, gaps)

    def cells(self, rows: Array) -> list[str]:
        if self.code in DTYPES:
            return cells_of(self.numbers(rows))
        stored = np.ascontiguousarray(rows[:, self.span])
        if self.code == "X":
            return [f"0x{each.tobytes().hex()}" for each in stored]
        texts = stored.view(f"S{stored.shape[1]}")[:, 0].tolist()
        cells = [text.partition(b"\0")[0].decode("utf-8", "surrogateescape").strip() for text in texts]
        cells = ["" if cell == self.null else cell for cell in cells] if self.null else cells
        return cells if self.code == "A" else list(map(self._plain_number, cells))

    def _plain_number(self, cell: str) -> str:
        """Normalise a Fortran number, which may have D for its exponent and may omit the decimal point."""
        cell = cell.upper().replace("D", "E")
        if self.decimals and (match := re.fullmatch(r"([+-]?)(\d+)(E[+-]?\d+)?", cell)):
            digits = match[2].rjust(self.decimals + 1, "0")
            return f"{match[1]}{digits[: -self.decimals]}.{digits[-self.decimals :]}{match[3] or ''}"
        return cell


class TableCatalogue(Catalogue):
    def __init__(self, hdu: Hdu, primary: Hdu, spec: PositionSpec) -> None:
        hdu.check_readable()
        self.hdu, self.name, self.notes = hdu, hdu.owner, []
        self._columns, self._left_out = _columns(hdu)
        self.names, self.units = [each.name for each in self._columns], [each.unit for each in self._columns]
        self.choice = choice = spec.choose(self.name, self.names, may_be_bare=False)
        if spec.kind == "sky":
            units = tuple(self._unit(at) or own for at, own in zip(choice.indices, choice.units, strict=True))
            frame = choice.frame or named_frame(hdu.keywords, primary.keywords)
            stated = described_frame(frame, hdu.keywords.backed_by(primary.keywords))
            # A name such as RAJ2000 is better evidence than a keyword, which may apply to other columns.
            if choice.equinox is None and not re.search("2000|icrs", self.names[choice.indices[0]], re.IGNORECASE):
                choice = replace(choice, system=stated.system, equinox=stated.equinox)
            self.choice = replace(choice, frame=frame, units=units)
        self.notes += filter(None, [choice.note])
        self._fields = spec.fields_for(self.choice)

    def batches(self, size: int) -> Iterator[RowBatch]:
        width, count = self.hdu.stored_axes
        for span in split(range(count), max(min(max(size, _MIN_ROWS), _MAX_BYTES // width), 1)):
            data = self.hdu.file.read(self.hdu.data_offset + span.start * width, len(span) * width)
            rows = np.frombuffer(data, np.uint8).reshape(-1, width)
            columns = zip(self._fields, self.choice.indices, strict=True)
            yield RowBatch(rows, np.stack([self._read(field, at, rows, span.start) for field, at in columns], axis=1))

    def cells(self, rows: Array) -> list[list[str]]:
        if self._left_out:
            self.notes.append(f"Left out {', '.join(self._left_out)}: long or varying arrays need a FITS OUTPUT.")
            self._left_out = []
        return [column.cells(rows) for column in self._columns]

    def _unit(self, place: int) -> str:
        column = self._columns[place]
        unit = angle_unit(column.unit)
        if not (unit or is_missing(column.unit) or column.code == "A"):
            warn(f"{column.name} in {self.name} has the unit {column.unit!r}, but was read as degrees.")
        return unit

    def _read(self, field: PositionColumn, place: int, rows: Array, start: int) -> Array:
        column = self._columns[place]
        if column.code in DTYPES:
            numbers, gaps = column.numbers(rows)
            if not field.whole:
                values = np.where(gaps, np.nan, numbers.astype(np.float64) * field.scale)
                if field.allows(values).all():
                    return values
            elif numbers.dtype.kind != "f" and (field.allows(numbers) | gaps).all():
                return np.where(gaps, NO_INDEX, numbers.astype(np.int64))
        cells = column.cells(rows)
        try:
            return parse_cells(field, cells)
        except LineError:
            for number, cell in enumerate(cells, start + 1):
                try:
                    field.parse(cell)
                except LineError as error:
                    raise InputError(f"{self.name}, row {number}: {error}") from None
            raise


def find_catalogue(content: InputFile, spec: PositionSpec) -> TableCatalogue:
    """Return the table that the user chose, or else the first table that has position columns."""
    file = scan_hdus(content)
    tables = [hdu for hdu in (file.hdus if spec.hdu is None else [file.select(spec.hdu)]) if _is_table(hdu)]
    if not tables:
        where = "" if spec.hdu is None else f" in HDU {spec.hdu}"
        raise file.damage or InputError(f"{file.name} is a FITS file with no table{where}, so it is not a catalogue.")
    file.warn_if_concatenated()
    fitting = [hdu for hdu in tables if spec.indices_in([each.name for each in _columns(hdu)[0]])]
    catalogue = TableCatalogue((fitting or tables)[0], file.hdus[0], spec)
    if fitting[1:]:
        others = ", ".join(hdu.title for hdu in fitting[1:])
        catalogue.notes.append(f"Read HDU {fitting[0].title} of {file.name}. For {others}, pass --catalogue-hdu.")
    return catalogue


def _is_table(hdu: Hdu) -> bool:
    return hdu.is_binary_table or hdu.is_ascii_table


def _columns(hdu: Hdu) -> tuple[list[_TableCell], list[str]]:
    """Return the columns that can be written as text, one for each array element, and the names of the others."""
    if hdu.is_ascii_table:
        return [_ascii_column(hdu, number + 1) for number in range(hdu.keywords.count("TFIELDS"))], []
    columns, left_out = [], []
    for field in read_fields(hdu):
        if field.code in ("A", "X") and field.repeat:
            size = field.repeat if field.code == "A" else -(-field.repeat // 8)
            columns.append(_column(hdu, field.number, field.name, field.code, field.offset, size))
        elif field.is_numeric and field.width <= _MAX_ELEMENTS:
            size = DTYPES[field.code].itemsize
            for at in range(field.width):
                part = f"_{('REAL', 'IMAG')[at % 2]}" if field.code in COMPLEX_CODES else ""
                number = f"_{at * field.repeat // field.width + 1}" if field.repeat > 1 else ""
                name = f"{field.name}{number}{part}"
                columns.append(_column(hdu, field.number, name, field.code, field.offset + at * size, size))
        elif field.repeat:
            left_out.append(field.name)
    return columns, left_out


def _column(hdu: Hdu, number: int, name: str, code: str, offset: int, size: int) -> _TableCell:
    keywords = hdu.keywords
    scaling = Scaling(keywords.real(f"TSCAL{number}", 1), keywords.real(f"TZERO{number}", 0))
    null = keywords.integer(f"TNULL{number}") if code in INTEGER_CODES else keywords.text(f"TNULL{number}") or None
    return _TableCell(name, keywords.text(f"TUNIT{number}"), code, slice(offset, offset + size), scaling, null)


def _ascii_column(hdu: Hdu, number: int) -> _TableCell:
    form, start = hdu.keywords.word(f"TFORM{number}"), hdu.keywords.count(f"TBCOL{number}") - 1
    match = re.fullmatch(r"([AIFED])([1-9]\d*)(\.\d+)?", form)
    if match is None or len(hdu.stored_axes) != 2 or not 0 <= start <= hdu.stored_axes[0] - int(match[2]):
        raise InputError(f"{hdu.owner} has TFORM{number} = {form!r} at byte {start + 1}, which its rows cannot hold.")
    name = hdu.keywords.text(f"TTYPE{number}") or f"COLUMN{number}"
    column = _column(hdu, number, name, "A" if match[1] == "A" else "number", start, int(match[2]))
    if column.scaling:
        raise InputError(f"{hdu.owner} scales {name} in an ASCII table. Save it as a binary table first.")
    return replace(column, decimals=min(int((match[3] or ".0")[1:]), 99) if match[1] in "FED" else 0)
