"""HEALPix binary tables, with one pixel per row."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.tables import DTYPES
from hpxtool.formats.fits_maps.column_types import TableColumn, table_columns
from hpxtool.geometry.facets import Box, check_ordering, enclosing, is_power_of_two, pixel_count, whole_facets
from hpxtool.headers.structure import ALWAYS_WRITTEN
from hpxtool.numerics import buffers
from hpxtool.numerics.types import Array
from hpxtool.sources.blanks import LOGICAL_NULL, image_to_table, is_plain_nan
from hpxtool.sources.skymap import Field, SkyMap
from hpxtool.sources.source import BLOCK_SIDE, Source
from hpxtool.streams.output import Chunk
from hpxtool.writing.pipeline import PART_BYTES, Job, Plan, raw
from hpxtool.writing.runs import Part, Reader, full_sky_parts, partial_parts

_MAX_FIELDS = 999
_INDEX_WORK_BYTES = 96  # what indexing and sorting take for each pixel


class TableWriter:
    def __init__(self, sky: SkyMap, *, partial: bool, keeps_listed_blanks: bool) -> None:
        """`keeps_listed_blanks` is for a map that was partial before: its own NaN and UNSEEN rows stay."""
        check_ordering(sky.name, sky.nside, sky.ordering)
        self.notes: list[str] = []
        self._sky = sky
        self._keeps_listed_blanks = keeps_listed_blanks
        self._index = _index_field(sky) if partial else None
        self.rows = self._count_listed() if partial else pixel_count(sky.nside)
        self.columns = table_columns(sky.columns, self.rows, self.notes)
        if len(self.columns) + partial > _MAX_FIELDS:
            raise InputError(f"{sky.name} has more columns than the {_MAX_FIELDS} of a FITS table. Choose with --hdu.")
        cells = [(column.sources[0].dtype, (column.field.width,)) for column in self.columns]
        cells = ([(DTYPES[self._index.code], (1,))] if self._index else []) + cells
        self._row = np.dtype([(f"f{number}", *cell) for number, cell in enumerate(cells)])

    def plan(self) -> Plan:
        primary = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
        return Plan.joined(
            [
                Plan.of_hdu(_cards(primary) + self._refreshed(self._sky.primary_cards)),
                Plan.of_hdu(self._table_cards(), Plan(self.rows * self._row.itemsize, self._jobs())),
            ]
        )

    def _jobs(self) -> Iterable[Job]:
        sky, row_size = self._sky, self._row.itemsize
        if self._index is None:
            pixels = PART_BYTES // (row_size if len(sky.columns) == 1 else row_size + 8)
            return (partial(self._full_rows, read) for read in full_sky_parts(sky.nside, sky.ordering, pixels))
        pixels = PART_BYTES // (row_size + _INDEX_WORK_BYTES)
        return (
            partial(self._listed_rows, part) for part in partial_parts(sky.nside, sky.ordering, self._boxes(), pixels)
        )

    def _full_rows(self, read: Reader) -> list[Chunk]:
        return [raw(self._rows(read, None))]

    def _listed_rows(self, part: Part) -> list[Chunk]:
        listed = np.flatnonzero(self._is_listed(part.read))
        if not listed.size:
            return []
        indices = part.indices()[listed]
        order = np.argsort(indices)
        return [raw(self._rows(lambda source: part.read(source)[listed[order]], indices[order]))]

    def _rows(self, read: Reader, indices: Array | None) -> Array:
        rows = None
        for number, column in enumerate(self.columns, indices is not None):
            for element, source in enumerate(column.sources):
                values = self._encoded(column, read(source))
                if values.itemsize == self._row.itemsize:
                    return values
                rows = buffers.empty(values.shape, self._row) if rows is None else rows
                rows[f"f{number}"][:, element] = values
        assert rows is not None
        if indices is not None:
            rows["f0"][:, 0] = indices
        return rows

    def _encoded(self, column: TableColumn, values: Array) -> Array:
        if values.dtype.kind == "f":
            image_to_table(values.dtype, self._sky.bad_data)(values)
        elif column.field.code == "L":
            return np.where(
                values == LOGICAL_NULL, np.uint8(0), np.where(values, np.uint8(ord("T")), np.uint8(ord("F")))
            )
        return values

    def _is_listed(self, read: Reader) -> Array:
        def has_row(source: Source) -> Array:
            values = read(source)
            is_float = values.dtype.kind == "f"
            return ~is_plain_nan(values) if is_float and self._keeps_listed_blanks else source.has_data(values)

        return reduce(np.logical_or, (has_row(column.source) for column in self._sky.columns))

    def _count_listed(self) -> int:
        tiles = (tile for box in self._boxes() for tile in box.tiles(BLOCK_SIDE))
        return sum(int(np.count_nonzero(self._is_listed(partial(Source.read, box=tile)))) for tile in tiles)

    def _boxes(self) -> list[Box]:
        """For each facet, a box round all that any column holds of it."""
        boxes = []
        for facet in whole_facets(self._sky.nside):
            boxes += enclosing([part for column in self._sky.columns for part in column.source.occupied(facet)])
        return boxes

    def _table_cards(self) -> list[Card]:
        fields = ([self._index] if self._index else []) + [column.field for column in self.columns]
        structure: dict[str, str | int] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
        structure |= {
            "NAXIS1": self._row.itemsize,
            "NAXIS2": self.rows,
            "PCOUNT": 0,
            "GCOUNT": 1,
            "TFIELDS": len(fields),
        }
        own = self._refreshed([card for card in self._sky.table_cards if card.keyword not in ALWAYS_WRITTEN])
        needed = ALWAYS_WRITTEN + (() if any(card.keyword == "OBJECT" for card in own) else ("OBJECT",))
        facts = {keyword: value for keyword, value in self._facts().items() if keyword in needed and value is not None}
        described = [card for number, field in enumerate(fields, 1) for card in _field_cards(number, field)]
        return _cards(structure) + described + _cards(facts) + own

    def _facts(self) -> dict[str, str | int | None]:
        """The true value of each keyword that describes a map, or None where there is none."""
        sky, is_partial = self._sky, self._index is not None
        return {
            "PIXTYPE": "HEALPIX",
            "ORDERING": sky.ordering.upper(),
            "NSIDE": sky.nside,
            "INDXSCHM": "EXPLICIT" if is_partial else "IMPLICIT",
            "FIRSTPIX": None if is_partial else 0,
            "LASTPIX": None if is_partial else self.rows - 1,
            "OBJECT": "PARTIAL" if is_partial else "FULLSKY",
            "NPIX": pixel_count(sky.nside),
            "OBS_NPIX": self.rows,
            "GRAIN": int(is_partial),
            "ORDER": sky.nside.bit_length() - 1 if is_power_of_two(sky.nside) else -1,
            "NEST": sky.ordering == "nested",
            "NESTED": sky.ordering == "nested",
        }

    def _refreshed(self, cards: list[Card]) -> list[Card]:
        """The user's cards, with those that describe the map made true of this table."""
        facts = self._facts()
        refreshed = []
        for card in cards:
            keyword, old = card.keyword, card.value
            is_users_own = (keyword == "OBJECT" and str(old).strip().upper() not in ("FULLSKY", "PARTIAL")) or (
                keyword == "ORDER" and not isinstance(old, int)
            )
            if keyword not in facts or is_users_own or facts[keyword] == old:
                refreshed.append(card)
            elif (value := facts[keyword]) is not None:
                refreshed.append(make_card(keyword, value, card.comment))
        return refreshed


def _index_field(sky: SkyMap) -> Field:
    index = sky.index or Field("PIXEL", "K")
    while any(column.field.name.upper() == index.name.upper() for column in sky.columns):
        index = replace(index, name=f"{index.name}_INDEX")
    # The narrow type that once held a few pixel numbers may not hold those of an edited image.
    return index if pixel_count(sky.nside) - 1 <= np.iinfo(DTYPES[index.code]).max else replace(index, code="K")


def _field_cards(number: int, field: Field) -> list[Card]:
    optional: dict[str, str | float | None] = {"TUNIT": field.unit or None, "TNULL": field.null}
    if field.scaling:
        optional |= {"TSCAL": field.scaling.scale, "TZERO": field.scaling.zero}
    return [
        make_card(f"TTYPE{number}", field.name, field.comment),
        make_card(f"TFORM{number}", field.form),
        *(make_card(f"{stem}{number}", value) for stem, value in optional.items() if value is not None),
        *(card.renamed(f"{card.keyword}{number}") for card in field.cards),
    ]


def _cards(values: Mapping[str, str | int]) -> list[Card]:
    return [make_card(keyword, value) for keyword, value in values.items()]
