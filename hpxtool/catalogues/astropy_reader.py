"""Reading an astropy Table or a SkyCoord. A table declares what it would declare if it were saved as ECSV."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Column, QTable, Table, represent_mixins_as_columns
from astropy.utils.data_info import serialize_context_as

from hpxtool.catalogues.catalogue import ColumnContent, MaskedValues, TypedCatalogue, text_of_object
from hpxtool.catalogues.declarations import POSITION_UCDS, SERIALIZED_COLUMNS, library_errors, row_errors
from hpxtool.catalogues.ecsv_reader import astropy_frame, declared_by_astropy
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.tables import table_column
from hpxtool.errors import as_input_error
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.ranges import split
from hpxtool.headers.frames import stated_system, system_cards
from hpxtool.model.skymap import SkyFrame

_POSITION_NAMES = {"equatorial": ("ra", "dec"), "galactic": ("glon", "glat"), "ecliptic": ("elon", "elat")}


class TableCatalogue(TypedCatalogue):
    def __init__(self, name: str, table: Table, spec: PositionSpec) -> None:
        self._table, meta = table, dict(table.meta)
        entries: list[dict[str, Any]] = []
        self._origins: list[str] = []
        """For each declared column, its name in the table. A SkyCoord, for example, is declared as two or more."""
        self._plain_tables: dict[str, Table] = {}
        with library_errors(name, "a catalogue"):
            for origin, column in table.columns.items():
                plain = _as_plain_table(origin, column[:1])
                entries += map(_ecsv_entry, plain.itercols())
                self._origins += [origin] * len(plain.columns)
                if plain.meta:
                    meta[SERIALIZED_COLUMNS] = meta.get(SERIALIZED_COLUMNS, {}) | plain.meta[SERIALIZED_COLUMNS]
            declared = declared_by_astropy(
                name, {"datatype": entries, "meta": meta}, [each["name"] for each in entries]
            )
        super().__init__(name, declared, spec)
        if self.choice.needs_declarations:
            self.own_format = "ecsv"

    def to_table(self) -> Table:
        return self._table.copy()

    def _row_batches(self, size: int) -> Iterator[range]:
        yield from split(range(len(self._table)), size)

    def _column(self, rows: range, index: int) -> ColumnContent:
        declared, origin = self.declared.columns[index], self._origins[index]
        column = self._table[origin]
        if declared.name != origin or not isinstance(column, np.ndarray):
            if origin not in self._plain_tables:
                with row_errors(self.name, "a catalogue"):
                    self._plain_tables[origin] = _as_plain_table(origin, column[:])
            column = self._plain_tables[origin][declared.name]
        values = _as_masked_array(column[rows.start : rows.stop])
        if declared.dtype is not None and declared.dtype.kind != "U":
            numbers = values.data.astype(declared.dtype, copy=False)
            return MaskedValues(numbers, np.ma.getmaskarray(values) | np.isnan(numbers))
        # As a Python object, a date in nanoseconds would be an integer.
        return list(map(text_of_object, (values.astype(str) if values.dtype.kind in "mM" else values).tolist()))


def _as_plain_table(name: str, column: Any) -> Table:
    """Return the ordinary columns as which astropy saves a column in ECSV, with their description in the metadata."""
    table_class = Table if isinstance(column, Column) else QTable  # so that neither converts the column
    with serialize_context_as("ecsv"):
        return represent_mixins_as_columns(table_class([column], names=[name], copy=False))


def _ecsv_entry(column: Column) -> dict[str, Any]:
    entry = {"name": column.name, "datatype": column.dtype.name if column.ndim == 1 else "string"}
    if column.ndim > 1 and column.dtype.kind in "biuf":
        entry["subtype"] = column.dtype.name + json.dumps(column.shape[1:], separators=(",", ":"))
    stated = {
        "unit": "" if column.unit is None else str(column.unit),
        "format": column.format if isinstance(column.format, str) else "",
        "description": column.description,
        "meta": dict(column.meta),
    }
    return entry | {key: value for key, value in stated.items() if value}


def _as_masked_array(values: Any) -> Any:
    """Return a view of a column or a Quantity, either of which may have a mask, as numpy's masked array."""
    return np.ma.MaskedArray(np.asarray(getattr(values, "unmasked", values)), getattr(values, "mask", False))


def open_coordinates(name: str, coordinates: Any, spec: PositionSpec) -> TableCatalogue:
    """Return a SkyCoord as two columns of degrees, whose names and metadata give the frame."""
    from astropy.coordinates import UnitSphericalRepresentation

    def message(error: Exception) -> str:
        return f"{name} is in the frame {coordinates.frame.name}, and astropy cannot convert it to ICRS: {error}"

    notes, frame = [], _supported_frame(coordinates.frame)
    if frame is None:
        notes.append(f"{name} is in the frame {coordinates.frame.name}, and was converted to ICRS by astropy.")
        with as_input_error(message):
            coordinates, frame = coordinates.transform_to("icrs"), SkyFrame("equatorial", "ICRS")
    assert frame.name is not None
    position = coordinates.data.represent_as(UnitSphericalRepresentation)
    table = Table(meta={card.keyword: card.value for card in system_cards(frame)})
    angles = (position.lon, position.lat)
    for column_name, ucd, angle in zip(_POSITION_NAMES[frame.name], POSITION_UCDS[frame.name], angles, strict=True):
        degrees = _as_masked_array(angle.deg).ravel()
        entry = {"name": column_name, "unit": "deg", "meta": {"ucd": ucd}}
        table.add_column(table_column(entry, MaskedValues(degrees.data, degrees.mask)))
    catalogue = TableCatalogue(name, table, spec)
    catalogue.notes += notes
    return catalogue


def _supported_frame(frame: Any) -> SkyFrame | None:
    """Return a frame of astropy as hpxtool's, or None if a name, a system and an equinox do not describe it."""
    attributes = {name: getattr(frame, name) for name in frame.frame_attributes}
    if any(getattr(each, "shape", ()) for each in attributes.values()):
        return None
    # FK4 rotates slowly, so its positions also depend on the date of observation.
    if {"equinox", "obstime"} <= attributes.keys() and abs(frame.obstime.jd - frame.equinox.jd) > 1:
        return None
    found = astropy_frame({"frame": frame.name, **attributes})
    if isinstance(found, str):
        return None
    # The keyword EQUINOX is ignored if its year is far from ours.
    return found if stated_system(Keywords(frame.name, system_cards(found)))[1] == found.equinox else None
