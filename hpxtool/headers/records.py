"""The HPX keywords that record the map behind an image, so that `ungrid` can rebuild its table exactly.

A *map record* describes the map as a whole, and every image of a file has a copy. A *column record* is a set of
numbered keywords (HPXCn, HPXNn, HPXTn and so on) that describes one table column. `ungrid` also reads images that have
neither, from their WCS alone.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast, get_args

from hpxtool.choices import Facet4, Fill, Frame, Ordering
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, comment_cards, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES, INTEGER_CODES
from hpxtool.geometry.charts import Chart
from hpxtool.headers.axis_records import PlaneRecord, plane_record_cards, read_plane_records
from hpxtool.headers.meaning_cards import GRID_KEYWORDS, meaning_cards, read_meaning
from hpxtool.headers.user_keywords import UserCards
from hpxtool.limits import MAX_COLUMNS, MAX_IMAGE_PLANES
from hpxtool.model.axes import Axis
from hpxtool.model.skymap import Column, Field, Scaling, SkyMap, element_name

FORMAT_VERSION = 2


@dataclass(frozen=True)
class MapRecord:
    """What an image's header says about the whole map. A value is None if its keyword is absent."""

    version: int | None
    nside: int | None
    ordering: Ordering | None
    frame: Frame | None
    facet4: Facet4 | None
    index: Field | None
    """The column of pixel numbers, if the map was partial."""
    bad_data: float | None
    column_count: int | None
    auxiliary_table_count: int
    resampled_to: str
    """The scheme of the cells, if `resample` wrote the image."""
    fill: Fill | None

    @property
    def is_by_hpxtool(self) -> bool:
        return self.version is not None


@dataclass(frozen=True)
class ColumnRecord:
    """The table column that one plane of an image, or one stack of faces, came from."""

    field: Field
    element: int
    """Which of the field's values per pixel this is, counted from 0."""
    position: int
    """The column's position in the map, counted from 1, or 0 if the header does not record it."""
    further_table: int | None = None
    """The n of the HPXFn marker that precedes the header of the column's table, unless that is the first table."""
    plane: PlaneRecord | None = None
    rank: int = 0
    """The sort key among the planes of an image that has no column records."""

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)


def map_record_cards(sky: SkyMap, chart: Chart | None) -> list[Card]:
    """Return the map record. `chart` is the layout of the image, or None for a set of faces."""
    cards = [
        make_card("HPXVER", FORMAT_VERSION, "hpxtool format version"),
        make_card("HPXNSIDE", sky.nside, "nside of the map"),
        make_card("HPXORDER", sky.ordering.upper(), "ordering of its table"),
        make_card("HPXNCOL", len(sky.columns), "its columns in this file"),
    ]
    if sky.auxiliary_tables:
        cards.append(make_card("HPXNTAB", len(sky.auxiliary_tables), "its companion tables in this file"))
    if sky.frame.name:
        cards.append(make_card("HPXFRAME", sky.frame.name, "its frame"))
    if sky.index:
        cards.append(make_card("HPXINDEX", sky.index.name, "it is partial, with this index column"))
        cards.append(make_card("HPXITYPE", sky.index.code, "of this type"))
    if sky.bad_data is not None:
        cards.append(make_card("HPXBAD", sky.bad_data, "its mark for no data, NaN here"))
    if chart and chart.aspect == "equator" and not chart.doubled:
        cards.append(make_card("HPXFACE4", chart.facet4, "where the facet cut by the edge lies"))
    return cards


def resampled_record_cards(scheme: str, resolution: int) -> list[Card]:
    """Return the cards that mark an image as written by `resample`."""
    return [
        make_card("HPXVER", FORMAT_VERSION, "hpxtool format version"),
        make_card("HPXRESAM", scheme, "resampled: not the map's exact values"),
        make_card("HPXRESOL", resolution, "resolution of these cells"),
        *comment_cards("Resampled from HEALPix: each pixel is the area-weighted mean in a cell."),
        *comment_cards("The original values are not kept exactly, and cannot be recovered."),
    ]


def read_map_record(keywords: Keywords) -> MapRecord:
    version = keywords.integer("HPXVER")
    if version is not None and version > FORMAT_VERSION:
        raise InputError(f"{keywords.owner} has format version {version}. Upgrade hpxtool to read it.")
    index_code = keywords.word("HPXITYPE")
    index = Field(keywords.text("HPXINDEX"), index_code if index_code in INTEGER_CODES else "K")
    return MapRecord(
        version=version,
        nside=keywords.integer("HPXNSIDE"),
        ordering=cast(Ordering | None, _read_choice(keywords, "HPXORDER", Ordering)),
        frame=cast(Frame | None, _read_choice(keywords, "HPXFRAME", Frame)),
        facet4=cast(Facet4 | None, _read_choice(keywords, "HPXFACE4", Facet4)),
        index=index if index.name else None,
        bad_data=keywords.number("HPXBAD"),
        column_count=keywords.integer("HPXNCOL"),
        auxiliary_table_count=keywords.count("HPXNTAB", 0),
        resampled_to=keywords.text("HPXRESAM"),
        fill=cast(Fill | None, _read_choice(keywords, "HPXFILL", Fill)),
    )


def column_record_cards(
    sky: SkyMap, columns: Mapping[int, Column], axis_numbers: Mapping[Axis, int]
) -> tuple[list[Card], UserCards]:
    """Return the column records of an HDU, and the user's own keywords of those columns.

    `columns` are keyed by their position in the map. Consecutive elements of one table column share a record, so that
    the header does not grow with the number of planes.
    """
    runs: dict[int, int] = {}  # the length of each run of consecutive elements, by its first position
    for position, column in columns.items():
        if position - 1 not in columns or not _is_next_element(columns[position - 1], column):
            start = position
        runs[start] = position - start + 1
    if len(runs) > MAX_COLUMNS:
        raise InputError(f"{sky.name} has more than the {MAX_COLUMNS} columns that a cube can name. Omit --cube.")
    cards, user_cards = [], {}
    for number, (position, count) in enumerate(runs.items(), 1):
        column = columns[position]
        cards += _run_cards(sky, number, column, position, count)
        if column.plane:
            cards += plane_record_cards(number, column.plane, axis_numbers)
        user_cards[f"COLUMN {number}"] = column.field.cards
    return cards, user_cards


def _is_next_element(previous: Column, column: Column) -> bool:
    is_same_field = column.field is previous.field or column.field == previous.field
    if column.element != previous.element + 1 or not is_same_field:
        return False
    if previous.plane is None or column.plane is None:
        return previous.plane is column.plane
    is_same_variable = (previous.plane.variable, previous.plane.axes) == (column.plane.variable, column.plane.axes)
    return is_same_variable and column.plane.flat_index == previous.plane.flat_index + 1


def _run_cards(sky: SkyMap, number: int, column: Column, position: int, count: int) -> list[Card]:
    """Return column record `number`, for a run of `count` elements that begins with `column`."""
    field, further = column.field, list(sky.further_tables)
    cards = [
        make_card(f"HPXC{number}", position, "column's position in the map"),
        make_card(f"HPXN{number}", field.name, field.comment),
        make_card(f"HPXT{number}", field.form, "its TFORM, for one pixel per row"),
    ]
    optional: list[tuple[str, str | float | None, str]] = [
        ("HPXE", column.element + 1 if field.width > 1 else None, "which of its values per pixel this is"),
        ("HPXR", count if count > 1 else None, "planes in this run of its values"),
        ("HPXU", field.unit or None, "its TUNIT"),
        ("HPXB", field.null, "its TNULL"),
        ("HPXS", field.scaling.scale if field.scaling else None, "its TSCAL"),
        ("HPXZ", field.scaling.zero if field.scaling else None, "its TZERO"),
        ("HPXX", field.extension or None, "the further table that it is in"),
        ("HPXH", further.index(field.extension) + 1 if field.extension in further else None, "that table's HPXFn"),
    ]
    cards += [make_card(f"{stem}{number}", value, comment) for stem, value, comment in optional if value is not None]
    return cards + meaning_cards(column, sky, GRID_KEYWORDS, number)


def read_column_records(keywords: Keywords, user_cards: UserCards) -> list[ColumnRecord]:
    """Return a record for each plane that the image had when it was written. A stack of faces counts as one plane."""
    comments = {card.keyword: card.comment for card in keywords.cards}
    records: list[ColumnRecord] = []
    for number in range(1, MAX_COLUMNS + 1):
        tform = re.fullmatch(r"([1-9]\d{0,8})?([LBIJKEDCM])", keywords.word(f"HPXT{number}"))
        count = keywords.count(f"HPXR{number}", 1)
        if tform is None or f"HPXN{number}" not in keywords or len(records) + count > MAX_IMAGE_PLANES:
            break
        field = Field(
            name=keywords.text(f"HPXN{number}"),
            code=tform[2],
            width=int(tform[1] or 1) * (2 if tform[2] in COMPLEX_CODES else 1),
            # A unit that the user has given to the image overrides the table's unit.
            unit=keywords.text("BUNIT") or keywords.text(f"HPXU{number}"),
            comment=comments.get(f"HPXN{number}", ""),
            scaling=Scaling(keywords.real(f"HPXS{number}", 1), keywords.real(f"HPXZ{number}", 0)),
            null=keywords.integer(f"HPXB{number}"),
            cards=user_cards.get(f"COLUMN {number}", []),
            extension=keywords.text(f"HPXX{number}"),
            record=read_meaning(keywords, GRID_KEYWORDS, number),
        )
        position, element = keywords.count(f"HPXC{number}", number), keywords.count(f"HPXE{number}", 1) - 1
        further_table, planes = keywords.integer(f"HPXH{number}"), read_plane_records(keywords, number, count)
        records += [
            ColumnRecord(field, element + i, position + i, further_table, planes[i] if planes else None)
            for i in range(count)
        ]
    return records


def _read_choice(keywords: Keywords, keyword: str, literal_type: object) -> str | None:
    """Return the value of `literal_type` that a keyword holds in any case, or None if the keyword is absent."""
    word = keywords.text(keyword).lower()
    choice: str | None = next((value for value in get_args(literal_type) if value.lower() == word), None)
    if word and choice is None:
        raise InputError(
            f"{keywords.owner} has {keyword} = {keywords.text(keyword)!r}, "
            f"but it must be one of {', '.join(get_args(literal_type))}."
        )
    return choice
