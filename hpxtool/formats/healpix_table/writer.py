"""HEALPix binary tables, with one pixel per row."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card
from hpxtool.fits.tables import DTYPES
from hpxtool.formats.healpix_table import output_header
from hpxtool.formats.healpix_table.axes import axis_records, without_stale_wcs
from hpxtool.formats.healpix_table.column_types import TableColumn, table_columns
from hpxtool.formats.healpix_table.output_header import TableFacts
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.bands import with_bands_to_match
from hpxtool.io import buffers
from hpxtool.io.descriptors import Chunk
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, image_to_table
from hpxtool.model.skymap import AuxiliaryTable, Column, Field, SkyMap
from hpxtool.types import Array
from hpxtool.writing.partial_pixels import Rows, listing
from hpxtool.writing.plans import PART_BYTES, Job, Plan, plan_auxiliary_table, raw
from hpxtool.writing.table_order import Reader, full_sky_parts

_MAX_FIELDS = 999
_INDEX_WORK_BYTES = 96  # what indexing and sorting take for each pixel


def plan_tables(sky: SkyMap, *, partial: bool) -> tuple[Plan, list[str]]:
    """The plan and its notes: the map's table, any further ones, and the tables that travel with it."""
    sky = output_header.with_named_convention(output_header.without_false_bad_data(sky))
    groups: dict[str, list[Column]] = {}
    for column in sky.columns:
        groups.setdefault(column.field.extension, []).append(column)
    tables = {name: _Table(sky, columns, partial=partial) for name, columns in groups.items()}
    first = next(iter(tables.values())).facts
    sky = with_bands_to_match(output_header.with_true_region(sky, first.rows, partial=partial), rows=first.rows)
    plans = [Plan.of_hdu(first.primary_header(sky.primary_cards))]
    plans += [table.plan(sky.further_tables.get(name, sky.table_cards)) for name, table in tables.items()]
    notes = [*sky.notes, *(note for table in tables.values() for note in table.notes)]
    return Plan.joined(
        [*plans, *map(plan_auxiliary_table, sky.companions + next(iter(tables.values())).axis_tables)]
    ), notes


class _Table:
    def __init__(self, sky: SkyMap, columns: list[Column], *, partial: bool) -> None:
        self.notes: list[str] = []
        self.axis_tables: list[AuxiliaryTable] = []
        self._sky, self._columns = sky, columns
        sources = [column.source for column in columns]
        self._bundles = {source.bundle for source in sources if source.bundle}
        self._listing = listing(sources, sky.ordering, lists_blanks=sky.lists_blanks) if partial else None
        self._index = _index_field(sky) if partial else None
        self._gap = np.nan if sky.index and output_header.is_gamma_ray(sky) else UNSEEN
        self.facts = TableFacts(
            sky.nside, sky.ordering, self._listing.rows if self._listing else pixel_count(sky.nside), partial
        )
        self._typed = table_columns(columns, self.facts.rows, self.notes)
        if len(self._typed) + partial > _MAX_FIELDS:
            raise InputError(
                f"{sky.name} has more columns than the {_MAX_FIELDS} of a FITS table. Choose with --column."
            )
        cells = [(column.sources[0].dtype, (column.field.width,)) for column in self._typed]
        cells = ([(DTYPES[self._index.code], (1,))] if self._index else []) + cells
        self._row = np.dtype([(f"f{number}", *cell) for number, cell in enumerate(cells)])

    def plan(self, cards: list[Card]) -> Plan:
        declared = {column.field.null for column in self._columns}
        has_gaps = self._sky.index is not None or any(column.field.null not in declared for column in self._typed)
        cards, notes = output_header.with_integer_gaps(
            cards, self._typed, partial=self.facts.is_partial, has_gaps=has_gaps
        )
        self.notes += notes
        fields = ([self._index] if self._index else []) + [column.field for column in self._typed]
        cards, fields = output_header.with_true_units(cards, fields)
        firsts, start = [each.first for each in self._typed], 1 + bool(self._index)
        records, self.axis_tables = axis_records(self._sky, firsts, start)
        header = self.facts.table_header(fields, self._row.itemsize, without_stale_wcs(cards, firsts, start) + records)
        # Rings are made in steps so short that a second thread would only contend for the GIL.
        workers = 2 if self._bundles or (self._sky.ordering == "nested" and not self._listing) else 1
        return Plan.of_hdu(header, Plan(self.facts.rows * self._row.itemsize, self._jobs(), workers))

    def _jobs(self) -> Iterable[Job]:
        work = _INDEX_WORK_BYTES if self._listing else 8 * (len(self._columns) > 1)
        pixels = min([PART_BYTES // (self._row.itemsize + work), *(bundle.pixels_at_once for bundle in self._bundles)])
        if self._listing:
            return (partial(self._listed_rows, rows) for rows in self._listing.parts(pixels))
        return (partial(self._rows, read) for read in full_sky_parts(self._sky.nside, self._sky.ordering, pixels))

    def _listed_rows(self, rows: Rows) -> list[Chunk]:
        indices, read = rows()
        return self._rows(read, indices) if indices.size else []

    def _rows(self, read: Reader, indices: Array | None = None) -> list[Chunk]:
        for bundle in self._bundles if indices is None else ():
            bundle.start_turn()
        rows = None
        for number, column in enumerate(self._typed, indices is not None):
            for element, source in enumerate(column.sources):
                values = self._encoded(column, read(source))
                if values.itemsize == self._row.itemsize:
                    return [raw(values)]
                rows = buffers.empty(values.shape, self._row) if rows is None else rows
                rows[f"f{number}"][:, element] = values
        assert rows is not None
        if indices is not None:
            rows["f0"][:, 0] = indices
        return [raw(rows)]

    def _encoded(self, column: TableColumn, values: Array) -> Array:
        if values.dtype.kind == "f":
            image_to_table(values.dtype, self._sky.bad_data, self._gap)(values)
        elif column.field.code == "L":
            letters = np.where(values, np.uint8(ord("T")), np.uint8(ord("F")))
            return np.where(values == LOGICAL_NULL, np.uint8(0), letters)
        return values


def _index_field(sky: SkyMap) -> Field:
    index = sky.index or Field("PIXEL", "K")
    if not sky.lists_blanks and output_header.is_gamma_ray(sky):
        index = replace(index, name="PIX")
    while any(column.field.name.upper() == index.name.upper() for column in sky.columns):
        index = replace(index, name=f"{index.name}_INDEX")
    # The narrow type that once held a few pixel numbers may not hold those of an edited image.
    return index if pixel_count(sky.nside) - 1 <= np.iinfo(DTYPES[index.code]).max else replace(index, code="K")
