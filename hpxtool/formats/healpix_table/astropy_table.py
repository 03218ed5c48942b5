"""The pixels of a map that have data, as an astropy Table. `formats/fits_objects.py` reads such a table back."""

from dataclasses import replace

import numpy as np
from astropy.table import Column as TableColumn
from astropy.table import MaskedColumn, Table
from astropy.units import Unit

from hpxtool.errors import InputError
from hpxtool.formats.fits_objects import TABLE_POSITIONS, column_label
from hpxtool.headers.frames import with_frame
from hpxtool.io.output import Output
from hpxtool.model.guessing import record_of
from hpxtool.model.skymap import SkyMap
from hpxtool.model.source import TypeOnly
from hpxtool.sky.healpix_grid import centres_in_degrees
from hpxtool.types import Array
from hpxtool.writing.partial_pixels import list_pixels, pixels_to_visit

_PIXELS_AT_ONCE = 1 << 20
_OWN_ROW_BYTES = 24  # PIXEL, lon and lat
_ADVICE = "For a smaller table, lower the nside or choose a region."


def table_of(sky: SkyMap, output: Output) -> Table:
    """Return a row for each pixel where any column has data. The planes of a variable share one column."""
    sources = [column.source for column in sky.columns]
    if taken := {"PIXEL", *TABLE_POSITIONS} & {column.variable for column in sky.columns}:
        raise InputError(f"{sky.name} has a column {taken.pop()}, but the table needs that name. Leave it out.")
    if (pixels := pixels_to_visit(sources)) > output.max_size:  # even counting them would take too long
        output.check_size(pixels * _OWN_ROW_BYTES, _ADVICE)
    listed = list_pixels(sources, sky.ordering, lists_blanks=False)
    output.check_size(listed.rows * (_OWN_ROW_BYTES + sum(source.dtype.itemsize for source in sources)), _ADVICE)

    indices, positions, start = np.empty(listed.rows, np.int64), np.empty((2, listed.rows)), 0
    stored = {id(column): np.empty(listed.rows, column.source.dtype) for column in sky.columns}
    for list_rows in listed.parts(_PIXELS_AT_ONCE):
        numbers, read = list_rows()
        if numbers.size:
            rows = slice(start, start := start + len(numbers))
            indices[rows], positions[:, rows] = numbers, centres_in_degrees(sky.nside, sky.ordering, sky.frame, numbers)
            for column in sky.columns:
                stored[id(column)][rows] = read(column.source)

    columns = [TableColumn(indices, "PIXEL", copy=False)]
    columns += [TableColumn(each, name, unit="deg") for each, name in zip(positions, TABLE_POSITIONS, strict=True)]
    for planes in sky.variables():
        first = planes[0]
        lengths = [axis.length for axis in first.plane.axes if axis.length > 1] if first.plane else []

        def by_row(arrays: list[Array], lengths: list[int] = lengths) -> Array:
            return np.stack(arrays, axis=-1).reshape(listed.rows, *lengths)

        values = by_row([each.decode(stored[id(each)]) for each in planes])
        is_blank = ~by_row([each.source.has_data(stored.pop(id(each))) for each in planes])
        # A table has no blank that stands for the absent pixels of a mask, so that too must be recorded.
        record = record_of(replace(first, source=TypeOnly(first.source.dtype, None)), sky.frame, sky.weight_names)
        settings = {"unit": Unit(first.field.unit, parse_strict="silent") if first.field.unit else None}
        settings["name"] = name = first.variable if first.plane else first.name
        settings["meta"] = {"hpxtool": record | {"column": column_label(name, values.dtype)}} if record else None
        if values.dtype.kind == "f":
            values[is_blank] = np.nan
        elif is_blank.any() and first.meaning.absent is None:
            settings["mask"] = is_blank
        elif is_blank.any():
            values[is_blank] = first.meaning.absent
        columns.append((MaskedColumn if "mask" in settings else TableColumn)(values, copy=False, **settings))

    keywords = {"PIXTYPE": "HEALPIX", "ORDERING": sky.ordering.upper(), "NSIDE": sky.nside, "INDXSCHM": "EXPLICIT"}
    keywords |= {card.keyword: card.value for card in with_frame(sky.frame, [], [])[1]}
    keywords |= {card.keyword: card.value for card in sky.keywords.all if card.keyword == "POLCCONV"}
    return Table(columns, meta=keywords, copy=False)
