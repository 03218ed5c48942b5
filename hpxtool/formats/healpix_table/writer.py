"""Write a map as HEALPix binary tables, with one pixel per row."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import EMPTY_PRIMARY, Card, cards_of, table_structure
from hpxtool.fits.tables import DTYPES
from hpxtool.formats.healpix_table import output_header
from hpxtool.formats.healpix_table.axes import record_axes, update_vector_wcs
from hpxtool.formats.healpix_table.column_types import TableColumn, table_columns
from hpxtool.formats.registry import WriteTarget
from hpxtool.geometry.facets import pixel_count
from hpxtool.headers.bands import with_bands_to_match
from hpxtool.headers.meaning_cards import TABLE_KEYWORDS, meaning_cards
from hpxtool.io import buffers
from hpxtool.io.descriptors import Chunk
from hpxtool.limits import MAX_TABLE_COLUMNS
from hpxtool.model.blanks import LOGICAL_NULL, UNSEEN, image_to_table
from hpxtool.model.skymap import AuxiliaryTable, Column, Field, SkyMap
from hpxtool.model.source import TypeOnly
from hpxtool.types import Array
from hpxtool.writing.partial_pixels import Rows, list_pixels, pixels_to_visit
from hpxtool.writing.plans import PART_BYTES, Job, Plan, plan_auxiliary_table, raw_bytes
from hpxtool.writing.table_order import Reader, full_sky_parts

_INDEX_WORK_BYTES = 96  # the memory per pixel that computing and sorting pixel numbers takes
_RUN_PIXELS = 1 << 20  # a part that is one run gains nothing from being large, and a small one stays in the CPU cache


def write_tables(sky: SkyMap, target: WriteTarget, *, partial: bool) -> int:
    """Write the map and its auxiliary tables, and return the size in bytes. `partial` lists only pixels with data."""
    could_be_partial = sky.index is not None and not partial
    advice = f"For a smaller output, use {'--partial or ' if could_be_partial else ''}a lower --nside."
    # Refuse a huge output now, because planning reads the whole map.
    sources = [column.source for column in sky.columns]
    if not partial:
        row_size = sum(DTYPES[column.field.code].itemsize for column in sky.columns)
        target.output.check_size(pixel_count(sky.nside) * row_size, advice)
    elif (pixels := pixels_to_visit(sources)) > target.output.max_size:
        row_size = 8 + sum(source.dtype.itemsize for source in sources)
        target.output.check_size(pixels * row_size, advice)

    sky = output_header.add_convention_if_needed(output_header.drop_bad_data_if_in_use(sky))
    columns_by_extension: dict[str, list[Column]] = {}
    for column in sky.columns:
        columns_by_extension.setdefault(column.field.extension, []).append(column)
    tables = {name: _MapTable(sky, columns, partial=partial) for name, columns in columns_by_extension.items()}
    first_table = next(iter(tables.values()))
    row_count = first_table.row_count
    sky = with_bands_to_match(output_header.drop_outdated_region(sky, row_count, partial=partial), rows=row_count)
    plans = [Plan.of_hdu(cards_of(EMPTY_PRIMARY) + output_header.update_cards(sky.primary_cards, first_table.healpix))]
    plans += [table.plan(sky.further_tables.get(name, sky.table_cards)) for name, table in tables.items()]
    plans += map(plan_auxiliary_table, sky.auxiliary_tables + first_table.axis_tables)
    notes = [*sky.notes, *(note for table in tables.values() for note in table.notes)]
    return target.write_plan(Plan.joined(plans), notes, advice)


class _MapTable:
    """One binary table of the output. `notes` and `axis_tables` are complete once `plan` has been called."""

    def __init__(self, sky: SkyMap, columns: list[Column], *, partial: bool) -> None:
        self.notes: list[str] = []
        self.axis_tables: list[AuxiliaryTable] = []
        self._sky, self._map_columns = sky, columns
        sources = [column.source for column in columns]
        self._column_groups = {source.group for source in sources if source.group}
        self._listed_pixels = list_pixels(sources, sky.ordering, lists_blanks=sky.lists_blanks) if partial else None
        self._index_fields = [_index_field(sky)] if partial else []
        # gammapy would read UNSEEN as an ordinary number.
        self._float_blank = np.nan if sky.index and output_header.is_gamma_ray(sky) else UNSEEN
        self.row_count = self._listed_pixels.rows if self._listed_pixels else pixel_count(sky.nside)
        self.healpix = output_header.healpix_values(sky, self.row_count, partial=partial)
        self._columns = table_columns(columns, self.row_count, self.notes)
        if len(self._index_fields) + len(self._columns) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"{sky.name} has more columns than the {MAX_TABLE_COLUMNS} that a FITS table allows. "
                "Select fewer with --column."
            )
        types = [(DTYPES[field.code], 1) for field in self._index_fields]
        types += [(column.sources[0].dtype, column.field.width) for column in self._columns]
        self._row_dtype = np.dtype([(f"f{number}", dtype, (width,)) for number, (dtype, width) in enumerate(types)])

    def plan(self, cards: list[Card]) -> Plan:
        """Return the plan for this HDU. `cards` are the preserved cards of its header."""
        declared_nulls = {column.field.null for column in self._map_columns}
        has_new_null = any(column.field.null not in declared_nulls for column in self._columns)
        is_partial, has_blanks = self._listed_pixels is not None, self._sky.index is not None or has_new_null
        cards, notes = output_header.declare_integer_blanks(
            cards, self._columns, partial=is_partial, has_blanks=has_blanks
        )
        self.notes += notes
        fields = self._index_fields + [column.field for column in self._columns]
        cards, fields = output_header.update_units(cards, fields)
        first_planes, first_number = [column.first for column in self._columns], len(self._index_fields) + 1
        axis_cards, self.axis_tables = record_axes(self._sky, first_planes, first_number)
        cards = [*update_vector_wcs(cards, first_planes, first_number), *axis_cards]
        has_bad_data = any(card.keyword == "BAD_DATA" and isinstance(card.value, bool) for card in cards)
        for number, column in enumerate(self._columns, first_number):
            # A reader sees the table's declaration, and only BAD_DATA tells it of the absent pixels of a mask.
            source = column.first.source if has_bad_data else TypeOnly(column.sources[0].dtype, None)
            cards += meaning_cards(
                replace(column.first, field=column.field, source=source), self._sky, TABLE_KEYWORDS, number
            )
        structure = table_structure(self._row_dtype.itemsize, self.row_count, len(fields))
        header = cards_of(structure) + output_header.table_cards(fields, cards, self.healpix)
        # Ring ordering is built in steps so short that a second thread would only compete for the GIL.
        workers = 2 if self._column_groups or (self._sky.ordering == "nested" and not self._listed_pixels) else 1
        return Plan.of_hdu(header, Plan(self.row_count * self._row_dtype.itemsize, self._jobs(), workers))

    def _jobs(self) -> Iterable[Job]:
        """Return jobs that each encode a run of consecutive rows."""
        bytes_per_pixel = self._row_dtype.itemsize
        if self._listed_pixels:
            bytes_per_pixel += _INDEX_WORK_BYTES
        elif len(self._map_columns) > 1:
            bytes_per_pixel += 8  # one column's values, before they are copied into the rows
        pixels = min([PART_BYTES // bytes_per_pixel, *(group.pixels_at_once for group in self._column_groups)])
        if self._listed_pixels:
            return (partial(self._encode_listed_rows, part) for part in self._listed_pixels.parts(pixels))
        if all(column.source.run_ordering == self._sky.ordering for column in self._map_columns):
            pixels = min(pixels, _RUN_PIXELS)
        parts = full_sky_parts(self._sky.nside, self._sky.ordering, pixels)
        return (partial(self._encode_full_sky_rows, read) for read in parts)

    def _encode_listed_rows(self, list_rows: Rows) -> list[Chunk]:
        indices, read = list_rows()
        return self._encode_rows(read, indices) if indices.size else []

    def _encode_full_sky_rows(self, read: Reader) -> list[Chunk]:
        for group in self._column_groups:
            group.start_shared_read()
        return self._encode_rows(read, None)

    def _encode_rows(self, read: Reader, indices: Array | None) -> list[Chunk]:
        rows = None
        for number, column in enumerate(self._columns, len(self._index_fields)):
            for element, source in enumerate(column.sources):
                values = self._encode_values(column, read(source))
                if values.itemsize == self._row_dtype.itemsize:
                    return [raw_bytes(values)]  # the only value in each row, so no copy is needed
                if rows is None:
                    rows = buffers.empty(values.shape, self._row_dtype)
                rows[f"f{number}"][:, element] = values
        assert rows is not None
        if indices is not None:
            rows["f0"][:, 0] = indices
        return [raw_bytes(rows)]

    def _encode_values(self, column: TableColumn, values: Array) -> Array:
        """Return the values as a table stores them: float blanks as the table's marker, and logicals as T and F."""
        if values.dtype.kind == "f":
            image_to_table(values.dtype, self._sky.bad_data, self._float_blank)(values)
        elif column.field.code == "L":
            letters = np.where(values, np.uint8(ord("T")), np.uint8(ord("F")))
            return np.where(values == LOGICAL_NULL, np.uint8(0), letters)
        return values


def _index_field(sky: SkyMap) -> Field:
    """Return the declaration of the column of pixel numbers."""
    index = sky.index or Field("PIXEL", "K")
    if not sky.lists_blanks and output_header.is_gamma_ray(sky):
        index = replace(index, name="PIX")  # the name that gammapy expects
    while any(column.field.name.upper() == index.name.upper() for column in sky.columns):
        index = replace(index, name=f"{index.name}_INDEX")
    # A narrow type that held the input's few pixel numbers may not hold those of an edited image.
    return index if pixel_count(sky.nside) - 1 <= np.iinfo(DTYPES[index.code]).max else replace(index, code="K")
