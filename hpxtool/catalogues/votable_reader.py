"""Reading a VOTable with astropy, which holds the whole table in memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO
from xml.parsers import expat

import numpy as np
from astropy.io import votable

from hpxtool.catalogues.catalogue import ColumnContent, MaskedValues, TypedCatalogue, text_of_object
from hpxtool.catalogues.declarations import Declarations, DeclaredColumn, frame_keywords, library_errors
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.choices import Frame
from hpxtool.errors import InputError, counted, warn
from hpxtool.headers.frames import described_frame
from hpxtool.model.skymap import SkyFrame

# The values of `system` in a COOSYS element, in lower case.
_SYSTEMS: dict[str, tuple[Frame, str]] = {
    "icrs": ("equatorial", "ICRS"),
    "eq_fk5": ("equatorial", "FK5"),
    "fk5": ("equatorial", "FK5"),
    "eq_fk4": ("equatorial", "FK4"),
    "fk4": ("equatorial", "FK4"),
    "ecl_fk5": ("ecliptic", "FK5"),
    "ecliptic": ("ecliptic", "FK5"),
    "ecl_fk4": ("ecliptic", "FK4"),
    "galactic": ("galactic", ""),
}


class VoTableCatalogue(TypedCatalogue):
    own_format = "votable"

    def __init__(self, name: str, file: BinaryIO, spec: PositionSpec) -> None:
        document = parse_votable(name, file)
        _check_query_status(name, document)
        tables = list(document.iter_tables())
        described = [declared_by_votable(name, document, table) for table in tables]
        if spec.hdu is None:
            fitting = [index for index, each in enumerate(described) if each.has_position(spec)] or [0]
        else:
            fitting = [index for index, each in enumerate(tables) if str(spec.hdu) in (str(index + 1), each.name)]
        if not (tables and fitting):
            which = "" if spec.hdu is None else f", and none is {spec.hdu}. Give a name, or a number from 1"
            raise InputError(f"{name} is a VOTable with {counted(len(tables), 'table')}{which}.")
        super().__init__(name, described[fitting[0]], spec)
        self._array = tables[fitting[0]].array
        if fitting[1:]:
            others = ", ".join(str(index + 1) for index in fitting[1:])
            self.notes.append(f"Read table {fitting[0] + 1} of {name}. For {others}, pass --catalogue-hdu.")

    def _row_batches(self, size: int) -> Iterator[Any]:
        return (self._array[start : start + size] for start in range(0, len(self._array), size))

    def _column(self, rows: Any, index: int) -> ColumnContent:
        column, dtype = rows[rows.dtype.names[index]], self.declared.columns[index].dtype
        if dtype is not None and dtype.kind != "U":
            numbers = np.ma.getdata(column).reshape(len(rows))
            return MaskedValues(numbers, np.ma.getmaskarray(column).reshape(len(rows)) | np.isnan(numbers))
        return [text_of_object(each) for each in column.tolist()]


def parse_votable(name: str, file: BinaryIO) -> Any:
    """Parse a VOTable, after checking that astropy will not open an address or a file that it names."""
    tags: list[str] = []

    def check(tag: str, attributes: dict[str, str]) -> None:
        if not tags and not tag.endswith("VOTABLE"):
            raise InputError(f"{name} is XML, but not a VOTable.")
        tags[:] = [tag]
        if tag.endswith("STREAM") and any(key.endswith("href") for key in attributes):
            raise InputError(f"{name} keeps its rows in another file, which a STREAM names. Give that file instead.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = check
    with library_errors(name, "a VOTable"):
        parser.ParseFile(file)
        file.seek(0)
        return votable.parse(file, verify="ignore")


def declared_by_votable(owner: str, document: Any, table: Any) -> Declarations:
    systems = {each.ID: each for each in document.iter_coosys()}
    # A reference system that no column refers to applies to the whole table.
    is_shared = len(systems) == 1 and not any(field.ref in systems for field in table.fields)
    columns = []
    for field in table.fields:
        stored = np.dtype(field.converter.format)
        is_number = stored.kind in "biuf" and field.arraysize in (None, "1")
        unit = "" if field.unit is None else str(field.unit)
        column = DeclaredColumn(field.name, unit, stored if is_number else np.dtype("U"), field.description or "")
        column = column.with_ucd(field.ucd or "")
        if field.ref in systems:
            frame = _frame(owner, systems[field.ref])
            # Services often refer to one system from all their positions, even from the galactic ones.
            own = column.frame
            is_other_frame = isinstance(frame, SkyFrame) and isinstance(own, SkyFrame) and frame.name != own.name
            if not is_other_frame:
                column = replace(column, frame=frame)
        columns.append(column)
    if is_shared and isinstance(shared := _frame(owner, *systems.values()), SkyFrame):
        meta = {"COORDSYS": shared.name, "RADESYS": shared.system, "EQUINOX": shared.equinox or ""}
        return Declarations(columns, frame_keywords(owner, meta))
    return Declarations(columns)


def _frame(owner: str, coosys: Any) -> SkyFrame | str:
    if (system := str(coosys.system or "eq_FK5").lower()) not in _SYSTEMS:
        return str(coosys.system)
    name, reference_system = _SYSTEMS[system]
    keywords = frame_keywords(owner, {"RADESYS": reference_system, "EQUINOX": coosys.equinox or ""})
    assert keywords is not None
    return described_frame(name, keywords)


def _check_query_status(name: str, document: Any) -> None:
    """Report it if the service that made the table failed, or stopped at its limit of rows."""
    for info in document.iter_info():
        if info.name == "QUERY_STATUS" and info.value == "ERROR":
            raise InputError(f"{name} holds the error of a query: {' '.join((info.content or '').split())[:200]}")
        if info.name == "QUERY_STATUS" and info.value == "OVERFLOW":
            warn(f"{name} is incomplete: the service that made it stopped at its limit of rows.")
