"""The bands table of a gamma-ray cube: a row for each plane, with its energy and its nside."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import DTYPES, INTEGER_CODES, FieldPosition, row_layout
from hpxtool.headers.dates import stated_epoch
from hpxtool.headers.image_cards import read_scaling
from hpxtool.model.skymap import AuxiliaryTable, Axis, Column, Plane, SkyMap, planes_of
from hpxtool.types import Array

_USUAL_TABLES = {"EBOUNDS": "keV", "ENERGIES": "MeV", "BANDS": "", "CTHETABOUNDS": ""}  # with their usual units
_ENERGY_COLUMNS = (("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERG_LO", "ENERG_HI"), ("ENERGY",))
_CHANNEL = re.compile(r"(CHANNEL|ENERGY|BIN)_?(\d+)")
_EDGE = re.compile(r"_(MIN|MAX|LO|HI)$")


@dataclass(frozen=True)
class Bands:
    table: AuxiliaryTable

    @classmethod
    def among(cls, companions: Sequence[AuxiliaryTable], keywords: Keywords) -> "Bands | None":
        """`keywords` are those of the map."""
        tables = {each.name.upper(): each for each in companions if each.keywords.word("XTENSION") == "BINTABLE"}
        names = (keywords.word("BANDSHDU"), *_USUAL_TABLES)
        return next((cls(tables[name]) for name in names if name and name in tables), None)

    @classmethod
    def of(cls, sky: SkyMap) -> "Bands | None":
        return cls.among(sky.companions, Keywords(sky.name, sky.table_cards))

    @property
    def count(self) -> int:
        return self.table.keywords.count("NAXIS2")

    def column(self, name: str) -> Array | None:
        if (slot := self._slots.get(name)) is None:
            return None
        scaling = read_scaling(self.table.keywords, f"TSCAL{slot.number}", f"TZERO{slot.number}")
        return scaling.apply(self._cells(self.table.rows(), slot))

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The slowest first. The first that the table names runs fastest."""
        keywords, stride = self.table.keywords, 1
        axes: list[Axis] = []
        numbered = {number: text.split(",") for number in range(10) if (text := keywords.word(f"AXCOLS{number}"))}
        usual = [
            list(names) for names in (*_ENERGY_COLUMNS, ("CTHETA_MIN", "CTHETA_MAX")) if set(names) <= set(self._slots)
        ]
        for number, names in (numbered or dict(enumerate(usual[:1], 1))).items():
            columns = [each for name in names if (each := self.column(name.strip())) is not None]
            labels = self._labels(names[0].strip())
            if (len(columns) != len(names) and labels is None) or not self.count:
                break
            edges = np.stack(columns[:2], axis=1) if labels is None else labels
            length = len(np.unique(edges, axis=0)) if len(numbered) > 1 else self.count
            own = edges[: length * stride : stride]
            if len(own) < length or not np.array_equal(edges, own[np.arange(self.count) // stride % length]):
                break
            name, spacing = names[0].strip(), keywords.word(f"INTERP{number}")
            axes.insert(0, self._axis(name, own, spacing) if labels is None else Axis(name.lower(), length))
            stride *= length
        return tuple(axes) if axes and stride == self.count else (Axis("band", self.count),)

    def planes(self, variable: str, names: Sequence[str]) -> list[Plane] | None:
        """Those of the columns of these names, if they are the table's bands, all and in order."""
        matches = [match for name in names if (match := _CHANNEL.fullmatch(name.upper()))]
        numbers = [int(match[2]) for match in matches]
        is_run = len(matches) == len(names) > 0 and numbers == list(range(numbers[0], numbers[0] + len(names)))
        return planes_of(variable, self.axes) if len(names) == self.count and is_run else None

    def rows_of(self, columns: list[Column]) -> list[int] | None:
        """The row of each of these planes, found by its place on the axes."""
        rows = []
        for plane in (column.plane for column in columns):
            if plane is None or [axis.name for axis in plane.axes] != [axis.name for axis in self.axes]:
                return None
            index = [_place(own, axis, at) for own, axis, at in zip(self.axes, plane.axes, plane.index, strict=True)]
            if min(index) < 0:
                return None
            rows.append(int(np.ravel_multi_index(index, [axis.length for axis in self.axes])))
        return rows

    def with_counts(self, counts: dict[str, int]) -> AuxiliaryTable:
        """The table with these values in every row, in those of the columns that it has."""
        rows = self.table.rows()
        for name, count in counts.items():
            if (slot := self._slots.get(name)) and slot.code in INTEGER_CODES:
                self._cells(rows, slot)[:] = count if count <= np.iinfo(DTYPES[slot.code]).max else 0
        return self.table.with_rows(rows)

    @cached_property
    def _slots(self) -> dict[str, FieldPosition]:
        slots = row_layout(self.table.keywords)
        return {slot.name.upper(): slot for slot in slots if slot.code in "BIJKED" and slot.repeat == 1}

    def _cells(self, rows: Array, slot: FieldPosition) -> Array:
        dtype = DTYPES[slot.code]
        return rows[:, slot.offset : slot.offset + dtype.itemsize].view(dtype)[:, 0]

    def _labels(self, name: str) -> Array | None:
        """The bytes of a column of text."""
        slots = (slot for slot in row_layout(self.table.keywords) if (slot.name.upper(), slot.code) == (name, "A"))
        return next((self.table.rows()[:, slot.offset : slot.offset + slot.repeat] for slot in slots), None)

    def _axis(self, column: str, edges: Array, spacing: str) -> Axis:
        stem = _EDGE.sub("", column)
        is_energy = stem in ("E", "ENERG") or stem.startswith("ENERGY")
        unit = self.table.keywords.text(f"TUNIT{self._slots[column].number}")
        unit = unit or _USUAL_TABLES.get(self.table.name.upper(), "")
        if stem.startswith("TIME") and unit and (epoch := stated_epoch(self.table.keywords)):
            unit = f"{unit} since {epoch.isoformat()}"
        values = edges.mean(axis=1)
        if edges.shape[1] == 2 and (is_energy or spacing == "LOG") and (edges > 0).all():
            values = np.sqrt(edges[:, 0] * edges[:, 1])
        name = "energy" if stem in ("E", "ENERG") else stem.lower()
        return Axis(name, len(edges), values, unit, edges if edges.shape[1] == 2 else None)


def is_channel(name: str) -> bool:
    return _CHANNEL.fullmatch(name.upper()) is not None


def with_band_planes(sky: SkyMap) -> SkyMap:
    """Give the channels of an image that does not say their energies those of the bands table beside it."""
    places = [at for at, column in enumerate(sky.columns) if is_channel(column.name) and not column.plane]
    bands = Bands.of(sky) if places else None
    planes = bands and bands.planes(
        cube_name(Keywords(sky.name, sky.table_cards)), [sky.columns[at].name for at in places]
    )
    moved = dict(zip(places, planes or [], strict=False))
    return replace(sky, columns=[replace(each, plane=moved.get(at, each.plane)) for at, each in enumerate(sky.columns)])


def with_bands_to_match(sky: SkyMap, *, rows: int | None = None) -> SkyMap:
    """Make the bands table true of the planes that are left, their nside and, if given, their number of `rows`."""
    if (bands := Bands.of(sky)) is None or bands.table.keywords.count("PCOUNT", 0):
        return sky
    table = bands.with_counts({"NSIDE": sky.nside} | ({} if rows is None else {"NPIX": rows}))
    tables = [table]
    names = [axis.name for axis in bands.axes]
    if kept := next(filter(None, map(bands.rows_of, sky.variables())), None):
        tables = [table.with_rows(table.rows()[kept])]
        if len(names) == 1 and kept != list(range(kept[0], kept[0] + len(kept))):
            sky = sky.noting(
                "The bands that are left do not follow each other in order, which gammapy takes for granted."
            )
    elif any(each.plane and [axis.name for axis in each.plane.axes] == names for each in sky.columns):
        tables = []
        cards = [card for card in sky.table_cards if card.keyword != "BANDSHDU"]
        sky = replace(sky, table_cards=cards).noting(
            f"Left out the table {table.name}: the planes now have other values."
        )
    elif bands.count > 1 and (any(is_channel(each.name) for each in sky.columns) or names == ["energy"]):
        sky = sky.noting(
            f"The columns are not the {bands.count} bands of the table {table.name}, which is kept as it is."
        )
    return replace(
        sky, companions=[new for each in sky.companions for new in (tables if each is bands.table else [each])]
    )


def cube_name(keywords: Keywords) -> str:
    """What the channels of a table are called together."""
    return next((str(card.value).strip() for card in keywords.cards if card.keyword == "EXTNAME"), "") or "CHANNEL"


def _place(own: Axis, other: Axis, at: int) -> int:
    """Where plane `at` of `other`, which was cut from an axis like `own`, stands in `own`; or -1."""
    if own.values is None or other.values is None:
        return at if own.length == other.length else other.first + at if other.first + at < own.length else -1
    near = np.flatnonzero(np.isclose(own.values, other.values[at], rtol=1e-6, atol=0))
    return at if own.length == other.length and at in near else int(near[0]) if near.size else -1
