"""Reading a catalogue from a binary or ASCII FITS table."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpxtool.catalogues.catalogue import CatalogueFormat, ColumnContent, MaskedValues, TypedCatalogue
from hpxtool.catalogues.declarations import CELL_DESCRIPTION, Declarations, DeclaredColumn, library_errors
from hpxtool.catalogues.ecsv_reader import declared_by_astropy, parse_yaml_header
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.errors import InputError, warn
from hpxtool.fits.cards import EMPTY_PRIMARY, cards_of, format_header
from hpxtool.fits.hdus import Hdu, padded, scan_hdus
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, INTEGER_CODES, has_astropy_null, read_fields
from hpxtool.geometry.ranges import split
from hpxtool.io.input import InputFile
from hpxtool.model.blanks import stored_integer
from hpxtool.model.skymap import Scaling
from hpxtool.types import Array

_MAX_BYTES = 16 << 20  # in one batch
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
    ucd: str
    comment: str
    decimals: int = 0
    """In an ASCII table, how many digits of a number without a point are decimals."""
    other_null: int | None = None
    """The stored value that marks a gap if TNULL is a physical value, where the header leaves that open."""

    def stored(self, rows: Array) -> Array:
        stored: Array = np.ascontiguousarray(rows[:, self.span]).view(DTYPES[self.code])[:, 0]
        return stored.astype(stored.dtype.newbyteorder("="))

    def numbers(self, rows: Array) -> MaskedValues:
        stored = self.stored(rows)
        if self.code == "L":
            return MaskedValues(stored == ord("T"), stored == 0)
        gaps = stored == self.null if isinstance(self.null, int) else np.isnan(stored)
        if self.scaling and stored.dtype.kind != "f" and self.scaling.keeps_integers:
            exact = self.scaling.apply_exactly(stored)
            return MaskedValues(exact.view(np.uint64) if self.scaling.zero == 2**63 else exact, gaps)
        return MaskedValues(self.scaling.apply(stored) if self.scaling else stored, gaps)

    def cells(self, rows: Array) -> ColumnContent:
        if self.code in DTYPES:
            return self.numbers(rows)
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


class FitsCatalogue(TypedCatalogue):
    own_format = "fits"

    def __init__(self, hdu: Hdu, primary: Hdu, spec: PositionSpec) -> None:
        hdu.check_readable()
        self.hdu = hdu
        self._columns, self._left_out = _columns(hdu)
        super().__init__(hdu.owner, _declarations(hdu, primary), spec)

    def cells(self, rows: Array) -> list[ColumnContent]:
        if self._left_out:
            self.notes.append(f"Left out {', '.join(self._left_out)}: long or varying arrays need a FITS OUTPUT.")
            self._left_out = []
        return super().cells(rows)

    def undivided_names(self, written: CatalogueFormat) -> list[str]:
        return [field.name for field in read_fields(self.hdu)] if written == "fits" and self.hdu.is_binary_table else []

    def to_table(self) -> Any:
        """Return a binary table as astropy reads it, which keeps the arrays that `cells` divides or leaves out."""
        from astropy.table import Table

        if not (hdu := self.hdu).is_binary_table:
            return None
        content = io.BytesIO(format_header(cards_of(EMPTY_PRIMARY)) + format_header(hdu.keywords.cards))
        content.seek(0, io.SEEK_END)
        for span in split(range(hdu.data_offset, hdu.data_offset + hdu.data_size), _MAX_BYTES):
            content.write(hdu.file.read(span.start, len(span)))
        content.write(bytes(padded(hdu.data_size) - hdu.data_size))
        content.seek(0)
        with library_errors(self.name, "a table of astropy"):
            table = Table.read(content, format="fits", hdu=1)
        for keyword in ("CHECKSUM", "DATASUM"):
            table.meta.pop(keyword, None)
        # The frame may come from the primary header, or from a keyword that means something else outside FITS.
        for card in self.frame_cards():
            table.meta.setdefault(card.keyword, card.value)
        return table

    def _row_batches(self, size: int) -> Iterator[Array]:
        width, count = self.hdu.stored_axes
        for span in split(range(count), max(min(size, _MAX_BYTES // width), 1)):
            data = self.hdu.file.read(self.hdu.data_offset + span.start * width, len(span) * width)
            yield np.frombuffer(data, np.uint8).reshape(-1, width)

    def _column(self, rows: Array, index: int) -> ColumnContent:
        if self._columns[index].other_null is not None:
            self._columns[index] = self._with_settled_null(self._columns[index])
        return self._columns[index].cells(rows)

    def _with_settled_null(self, cell: _TableCell) -> _TableCell:
        """Take TNULL as a physical value, as astropy writes it, if the column has that value and not the stored one."""
        has_stored = has_physical = False
        for stored in map(cell.stored, self._row_batches(_MAX_BYTES)):
            has_stored |= bool((stored == cell.null).any())
            has_physical |= bool((stored == cell.other_null).any())
        null = cell.other_null if has_physical and not has_stored else cell.null
        if has_physical:
            assert isinstance(null, int)
            warn(
                f"The TNULL of {cell.name} in {self.name} could be a stored value, as the standard says, or a physical "
                f"value, as astropy writes it. The value {null + int(cell.scaling.zero)} was read as a gap."
            )
        return replace(cell, null=null, other_null=None)


def _declarations(hdu: Hdu, primary: Hdu) -> Declarations:
    columns = []
    for cell in _columns(hdu)[0]:
        dtype = cell.numbers(np.empty((0, cell.span.stop), np.uint8)).numbers.dtype if cell.code in DTYPES else None
        is_text = cell.code in ("A", "X")
        description = cell.comment if CELL_DESCRIPTION.fullmatch(cell.comment) else ""  # others are seldom of use
        column = DeclaredColumn(cell.name, cell.unit, np.dtype("U") if is_text else dtype, description)
        columns.append(column.with_ucd(cell.ucd))
    if yaml := _astropy_yaml(hdu):
        with library_errors(hdu.owner, "a table of astropy"):
            header = parse_yaml_header(yaml)
            saved = declared_by_astropy(hdu.owner, header, [str(entry["name"]) for entry in header["datatype"]])
        placed = {each.name: each for each in saved.columns if each.frame}
        columns = [
            replace(each, axis=own.axis, frame=own.frame) if (own := placed.get(each.name)) else each
            for each in columns
        ]
    return Declarations(columns, hdu.keywords, primary.keywords)


def _astropy_yaml(hdu: Hdu) -> list[str]:
    """Return the lines of YAML that astropy keeps in comments, if they describe a SkyCoord."""
    text = "".join(card.image[8:].rstrip() + "\n" for card in hdu.keywords.cards if card.keyword == "COMMENT")
    match = re.search(r"--BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*SkyCoord.*)--END-ASTROPY", text, re.DOTALL)
    return match[1].replace("\\\n", "").splitlines() if match else []


def find_catalogue(content: InputFile, spec: PositionSpec) -> FitsCatalogue:
    """Return the table that the user chose, or else the first table that has position columns."""
    file = scan_hdus(content)
    hdus = file.hdus if spec.hdu is None else [file.select(spec.hdu)]
    tables = [hdu for hdu in hdus if hdu.is_binary_table or hdu.is_ascii_table]
    if not tables:
        where = "" if spec.hdu is None else f" in HDU {spec.hdu}"
        raise file.damage or InputError(f"{file.name} is a FITS file with no table{where}, so it is not a catalogue.")
    file.warn_if_concatenated()
    fitting = [hdu for hdu in tables if _declarations(hdu, file.hdus[0]).has_position(spec)]
    catalogue = FitsCatalogue((fitting or tables)[0], file.hdus[0], spec)
    if fitting[1:]:
        others = ", ".join(hdu.title for hdu in fitting[1:])
        catalogue.notes.append(f"Read HDU {fitting[0].title} of {file.name}. For {others}, pass --catalogue-hdu.")
    return catalogue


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
    unit, ucd = keywords.text(f"TUNIT{number}"), keywords.text(f"TUCD{number}")
    cell = _TableCell(
        name, unit, code, slice(offset, offset + size), scaling, None, ucd, keywords.comment(f"TTYPE{number}")
    )
    if code not in INTEGER_CODES:
        return replace(cell, null=keywords.text(f"TNULL{number}") or None)
    if (null := keywords.integer(f"TNULL{number}")) is None:
        return cell
    physical, limits = stored_integer(null, DTYPES[code], scaling), np.iinfo(DTYPES[code])
    if not limits.min <= null <= limits.max or has_astropy_null(keywords, number, code):
        return replace(cell, null=null if physical is None else physical)
    # Programs that follow the standard nearly always choose an end of the range.
    is_open = scaling and scaling.keeps_integers and null not in (limits.min, limits.max)
    return replace(cell, null=null, other_null=physical if is_open else None)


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
