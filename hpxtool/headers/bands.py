"""The bands table of a gamma-ray cube, such as EBOUNDS. It has one row for each plane, with its energy and nside."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import DTYPES, INTEGER_CODES, FieldPosition, row_layout
from hpxtool.headers.dates import read_epoch
from hpxtool.headers.image_cards import read_scaling
from hpxtool.model.axes import Axis, Plane, planes_of
from hpxtool.model.skymap import AuxiliaryTable, Column, Scaling, SkyMap
from hpxtool.types import Array, Indices

# The usual names of a bands table, each with the unit that applies if the table has no TUNIT.
_DEFAULT_UNITS = {"EBOUNDS": "keV", "ENERGIES": "MeV", "BANDS": "", "CTHETABOUNDS": ""}
# The columns that define the axis of a table without AXCOLSn. The first set that is present counts.
_DEFAULT_AXIS_COLUMNS = (
    ("E_MIN", "E_MAX"),
    ("ENERGY_MIN", "ENERGY_MAX"),
    ("ENERG_LO", "ENERG_HI"),
    ("ENERGY",),
    ("CTHETA_MIN", "CTHETA_MAX"),
)
_CONVENTIONS = {"EBOUNDS": ("FGST-CCUBE", "CHANNEL1"), "ENERGIES": ("FGST-TEMPLATE", "ENERGY1")}
_CHANNEL_NAME = re.compile(r"(CHANNEL|ENERGY|BIN)_?(\d+)")
_EDGE_SUFFIX = re.compile(r"_(MIN|MAX|LO|HI)$")


@dataclass(frozen=True)
class Bands:
    """A bands table, and the axes that it describes."""

    table: AuxiliaryTable

    @classmethod
    def among(cls, tables: Sequence[AuxiliaryTable], map_keywords: Keywords) -> "Bands | None":
        """Return the table that the map's BANDSHDU names, or else a table with one of the usual names."""
        by_name = {table.name.upper(): table for table in tables if table.keywords.word("XTENSION") == "BINTABLE"}
        names = (map_keywords.word("BANDSHDU"), *_DEFAULT_UNITS)
        return next((cls(by_name[name]) for name in names if name and name in by_name), None)

    @classmethod
    def of(cls, sky: SkyMap) -> "Bands | None":
        """Return the bands table of a map, or None if it has none."""
        return cls.among(sky.auxiliary_tables, Keywords(sky.name, sky.table_cards))

    @property
    def count(self) -> int:
        """The number of bands."""
        return self.table.keywords.count("NAXIS2")

    @property
    def convention(self) -> tuple[str, str]:
        """The HPX_CONV by which gammapy reads a map with this table, and the name of the map's first channel."""
        return _CONVENTIONS.get(self.table.name.upper(), ("GADF", "CHANNEL0"))

    def column(self, name: str) -> Array | None:
        """Return the physical values of a numeric column, or None if the table has no such column."""
        if (position := self._numeric_columns.get(name)) is None:
            return None
        return self._scaling(position).apply(_column_view(self.table.rows(), position))

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The axes of the cube, slowest first. If the rows do not form a regular grid, there is one axis, `band`."""
        axes: list[Axis] = []
        stride = 1
        axis_columns = self._axis_columns()
        for number, names in axis_columns.items():  # the first axis that the table names runs fastest
            columns = [values for name in names if (values := self.column(name)) is not None]
            labels = self._text_column(names[0], self.table.rows())
            if (len(columns) != len(names) and labels is None) or not self.count:
                break
            by_row = np.stack(columns[:2], axis=1) if labels is None else labels
            length = len(np.unique(by_row, axis=0)) if len(axis_columns) > 1 else self.count
            edges = by_row[: length * stride : stride]
            if len(edges) < length or not np.array_equal(by_row, edges[np.arange(self.count) // stride % length]):
                break
            spacing = self.table.keywords.word(f"INTERP{number}")
            if labels is None:
                axes.insert(0, self._numeric_axis(names[0], edges, spacing))
            else:
                texts = tuple(row.tobytes().decode("latin-1").strip(" \0") for row in edges)
                axes.insert(0, Axis(names[0].lower(), length, labels=texts))
            stride *= length
        return tuple(axes) if axes and stride == self.count else (Axis("band", self.count),)

    def planes(self, variable: str, names: Sequence[str]) -> list[Plane] | None:
        """Return a plane for each column name, or None unless they are consecutive channels, one for each band."""
        numbers = [int(match[2]) for name in names if (match := _CHANNEL_NAME.fullmatch(name.upper()))]
        is_consecutive = bool(numbers) and numbers == list(range(numbers[0], numbers[0] + len(names)))
        return planes_of(variable, self.axes) if len(names) == self.count and is_consecutive else None

    def rows_of(self, columns: list[Column]) -> list[int] | None:
        """Return the table row that matches each column's plane, or None if any column has no such row."""
        rows = []
        for column in columns:
            plane = column.plane
            if plane is None or [axis.name for axis in plane.axes] != [axis.name for axis in self.axes]:
                return None
            index = list(map(_index_on_table_axis, self.axes, plane.axes, plane.index))
            if min(index) < 0:
                return None
            rows.append(int(np.ravel_multi_index(index, [axis.length for axis in self.axes])))
        return rows

    def collapsed(self, rows_to_combine: Indices, new_axis: Axis) -> AuxiliaryTable:
        """Return the table after an axis was collapsed. Each row of `rows_to_combine` lists rows that become one."""
        rows = self.table.rows()[rows_to_combine[:, 0]]
        names = next(names for names in self._axis_columns().values() if _axis_name(names[0]) == new_axis.name)
        stem = _EDGE_SUFFIX.sub("", names[0])
        # gammapy writes the edges too where the planes are nodes, and the centre where they are bands.
        edges = names if len(names) == 2 else (f"{stem}_MIN", f"{stem}_MAX")
        changes: dict[str, Array] = {
            name: extreme(values[rows_to_combine], axis=1)
            for name, extreme in zip(edges, (np.min, np.max), strict=True)
            if (values := self.column(name)) is not None
        }
        if new_axis.values is not None:
            changes |= dict.fromkeys((stem, new_axis.name.upper()), new_axis.values)
        for name, values in changes.items():
            if position := self._numeric_columns.get(name):
                scaling = self._scaling(position)
                _column_view(rows, position)[:] = (values - scaling.zero) / scaling.scale
        if (texts := self._text_column(names[0], rows)) is not None:
            width = texts.shape[1]
            texts[:] = np.frombuffer(new_axis.collapsed_by.encode().ljust(width)[:width], np.uint8)
        return self.table.with_rows(rows)

    def _scaling(self, position: FieldPosition) -> Scaling:
        return read_scaling(self.table.keywords, f"TSCAL{position.number}", f"TZERO{position.number}")

    def with_constant_columns(self, values: dict[str, int]) -> AuxiliaryTable:
        """Return the table with each named integer column, if present, set to one value (0 if that does not fit)."""
        rows = self.table.rows()
        for name, value in values.items():
            if (position := self._numeric_columns.get(name)) and position.code in INTEGER_CODES:
                _column_view(rows, position)[:] = value if value <= np.iinfo(DTYPES[position.code]).max else 0
        return self.table.with_rows(rows)

    @cached_property
    def _numeric_columns(self) -> dict[str, FieldPosition]:
        positions = row_layout(self.table.keywords)
        return {column.name.upper(): column for column in positions if column.code in "BIJKED" and column.repeat == 1}

    def _text_column(self, name: str, rows: Array) -> Array | None:
        """Return a view of the bytes of a text column in `rows`, or None if the table has no such column."""
        for column in row_layout(self.table.keywords):
            if column.name.upper() == name and column.code == "A":
                return rows[:, column.offset : column.offset + column.repeat]
        return None

    def _axis_columns(self) -> dict[int, Sequence[str]]:
        """Return the names of the columns that define each axis, by the axis's number."""
        stated: dict[int, Sequence[str]] = {}
        for number in range(10):
            if text := self.table.keywords.word(f"AXCOLS{number}"):
                stated[number] = [name.strip() for name in text.split(",")]
        defaults = [names for names in _DEFAULT_AXIS_COLUMNS if set(names) <= set(self._numeric_columns)]
        return stated or ({1: defaults[0]} if defaults else {})

    def _numeric_axis(self, column_name: str, edges: Array, spacing: str) -> Axis:
        """Return an axis from `edges`, which has for each band either its two edges or only its centre."""
        name = _axis_name(column_name)
        unit = self.table.keywords.text(f"TUNIT{self._numeric_columns[column_name].number}")
        unit = unit or _DEFAULT_UNITS.get(self.table.name.upper(), "")
        attributes = {}
        if name.startswith("time") and unit and (epoch := read_epoch(self.table.keywords)):
            unit = f"{unit} since {epoch.isoformat()}"
            attributes = {"TIMESYS": scale} if (scale := self.table.keywords.word("TIMESYS")) else {}
        has_bounds = edges.shape[1] == 2
        centres = edges.mean(axis=1)
        if has_bounds and (name.startswith("energy") or spacing == "LOG") and (edges > 0).all():
            centres = np.sqrt(edges[:, 0] * edges[:, 1])
        return Axis(name, len(edges), centres, unit, edges if has_bounds else None, attributes)


def _axis_name(column_name: str) -> str:
    stem = _EDGE_SUFFIX.sub("", column_name)
    return "energy" if stem in ("E", "ENERG") else stem.lower()


def _column_view(rows: Array, position: FieldPosition) -> Array:
    dtype = DTYPES[position.code]
    return rows[:, position.offset : position.offset + dtype.itemsize].view(dtype)[:, 0]


def _index_on_table_axis(table_axis: Axis, axis: Axis, index: int) -> int:
    """Return the index on `table_axis` of plane `index` of `axis`, which may be a part of it. Return -1 if absent."""
    is_same_length = table_axis.length == axis.length
    if table_axis.values is None or axis.values is None:
        if is_same_length:
            return index
        return axis.first + index if axis.first + index < table_axis.length else -1
    matches = np.flatnonzero(np.isclose(table_axis.values, axis.values[index], rtol=1e-6, atol=0))
    if is_same_length and index in matches:
        return index
    return int(matches[0]) if matches.size else -1


def is_channel(name: str) -> bool:
    """Return whether a column is named like a plane of a gamma-ray cube, such as CHANNEL3 or ENERGY_12."""
    return _CHANNEL_NAME.fullmatch(name.upper()) is not None


def cube_name(keywords: Keywords) -> str:
    """Return the name of the variable that a table's channel columns form together."""
    return next((str(card.value).strip() for card in keywords.cards if card.keyword == "EXTNAME"), "") or "CHANNEL"


def with_band_planes(sky: SkyMap) -> SkyMap:
    """Give the axes of the map's bands table to channel columns that have no axes yet, as in some images."""
    channels = [i for i, column in enumerate(sky.columns) if is_channel(column.name) and not column.plane]
    columns = list(sky.columns)
    if channels and (bands := Bands.of(sky)):
        planes = bands.planes(cube_name(Keywords(sky.name, sky.table_cards)), [columns[i].name for i in channels])
        for i, plane in zip(channels, planes or [], strict=False):
            columns[i] = replace(columns[i], plane=plane)
    return replace(sky, columns=columns)


def with_collapsed_bands(before: SkyMap, sky: SkyMap, axis: Axis) -> SkyMap:
    """Give `sky` the bands table that results from collapsing `axis` of the map `before`."""
    bands = Bands.of(before)
    planes = next((each for each in before.variables() if bands and bands.rows_of(each)), None)
    if not (bands and planes and planes[0].plane and axis in planes[0].plane.axes):
        return sky
    axes = planes[0].plane.axes
    rows = np.reshape(bands.rows_of(planes) or [], [each.length for each in axes])
    groups = np.moveaxis(rows, axes.index(axis), -1).reshape(-1, axis.length)
    new_axis = next(each for each in sky.axes if each.name == axis.name)
    table = (
        bands.collapsed(groups, new_axis)
        if axis.is_described
        else bands.table.with_rows(bands.table.rows()[groups[:, 0]])
    )
    return replace(sky, auxiliary_tables=[table if old is bands.table else old for old in sky.auxiliary_tables])


def with_bands_to_match(sky: SkyMap, *, rows: int | None = None) -> SkyMap:
    """Update the map's bands table: keep the rows of the remaining planes, and set NSIDE. `rows` is the new NPIX."""
    if (bands := Bands.of(sky)) is None:
        return replace(sky, table_cards=[card for card in sky.table_cards if card.keyword != "BANDSHDU"])
    if bands.table.keywords.count("PCOUNT", 0):
        return sky
    counts = {"NSIDE": sky.nside} if rows is None else {"NSIDE": sky.nside, "NPIX": rows}
    table = bands.with_constant_columns({} if sky.is_image else counts)
    replacements = [table]
    axis_names = [axis.name for axis in bands.axes]
    if kept := next(filter(None, map(bands.rows_of, sky.variables())), None):
        replacements = [table.with_rows(table.rows()[kept])]
        if len(axis_names) == 1 and kept != list(range(kept[0], kept[0] + len(kept))):
            sky = sky.with_notes(
                "The chosen bands do not follow each other in sequence, but gammapy assumes that they do."
            )
    elif any(column.plane and [axis.name for axis in column.plane.axes] == axis_names for column in sky.columns):
        replacements = []
        sky = replace(sky, table_cards=[card for card in sky.table_cards if card.keyword != "BANDSHDU"])
        sky = sky.with_notes(f"Left out the table {table.name}, because its bands no longer match the planes.")
    elif bands.count > 1 and (any(is_channel(column.name) for column in sky.columns) or axis_names == ["energy"]):
        sky = sky.with_notes(
            f"The table {table.name} is kept unchanged, but its {bands.count} bands are not the columns."
        )
    tables = [new for old in sky.auxiliary_tables for new in (replacements if old is bands.table else [old])]
    return replace(sky, auxiliary_tables=tables)
