"""The HPX keywords that record what an image's table looked like. `ungrid` also works without them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast, get_args

from hpxtool.choices import Facet4, Fill, Frame, Kind, Ordering
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, comment_cards, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES, INTEGER_CODES
from hpxtool.geometry.charts import Chart
from hpxtool.headers.axis_records import PlaneRecord, place_cards, read_places
from hpxtool.headers.user_keywords import UserCards
from hpxtool.model.skymap import Axis, Column, Field, Scaling, SkyMap, element_name

FORMAT_VERSION = 2
MAX_COLUMNS = 9999  # what the keywords have room to number
MAX_PLANES = 12 * MAX_COLUMNS


@dataclass(frozen=True)
class MapRecord:
    version: int | None
    nside: int | None
    ordering: Ordering | None
    frame: Frame | None
    facet4: Facet4 | None
    index: Field | None
    bad_data: float | None
    column_count: int | None
    companion_count: int
    resampled_to: str
    fill: Fill | None

    @property
    def is_ours(self) -> bool:
        return self.version is not None


@dataclass(frozen=True)
class ColumnRecord:
    field: Field
    element: int
    position: int
    further_table: int | None = None
    """The number of the luggage that has the header of its table."""
    place: PlaneRecord | None = None
    rank: int = 0
    """Its order among the planes of an image that has no records."""

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)


def map_record_cards(sky: SkyMap, chart: Chart | None) -> list[Card]:
    cards = [
        make_card("HPXVER", FORMAT_VERSION, "hpxtool format version"),
        make_card("HPXNSIDE", sky.nside, "nside of the map"),
        make_card("HPXORDER", sky.ordering.upper(), "ordering of its table"),
        make_card("HPXNCOL", len(sky.columns), "its columns in this file"),
    ]
    if sky.companions:
        cards.append(make_card("HPXNTAB", len(sky.companions), "its companion tables in this file"))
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


def resampled_cards(scheme: str, resolution: int) -> list[Card]:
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
        ordering=cast(Ordering | None, _choice(keywords, "HPXORDER", Ordering)),
        frame=cast(Frame | None, _choice(keywords, "HPXFRAME", Frame)),
        facet4=cast(Facet4 | None, _choice(keywords, "HPXFACE4", Facet4)),
        index=index if index.name else None,
        bad_data=keywords.number("HPXBAD"),
        column_count=keywords.integer("HPXNCOL"),
        companion_count=keywords.count("HPXNTAB", 0),
        resampled_to=keywords.text("HPXRESAM"),
        fill=cast(Fill | None, _choice(keywords, "HPXFILL", Fill)),
    )


def column_record_cards(
    sky: SkyMap, members: Mapping[int, Column], axis_numbers: Mapping[Axis, int]
) -> tuple[list[Card], UserCards]:
    """For the columns of an HDU, by their position in the map. One record serves a run of a field's values."""
    runs = list(_runs(members))
    if len(runs) > MAX_COLUMNS:
        raise InputError(f"{sky.name} has more than the {MAX_COLUMNS} columns that a cube can name. Omit --cube.")
    cards = []
    for number, (position, count) in enumerate(runs, 1):
        column = members[position]
        cards += _run_cards(sky, number, column, position, count)
        cards += place_cards(number, column.plane, axis_numbers) if column.plane else []
    return cards, {f"COLUMN {number}": members[position].field.cards for number, (position, _) in enumerate(runs, 1)}


def _runs(members: Mapping[int, Column]) -> Iterator[tuple[int, int]]:
    """The first position and the length of each."""
    start, count = next(iter(members)), 0
    for position, column in members.items():
        if count and not (position == start + count and _follows(members[position - 1], column)):
            yield start, count
            start, count = position, 0
        count += 1
    yield start, count


def _follows(last: Column, column: Column) -> bool:
    if column.element != last.element + 1 or (column.field is not last.field and column.field != last.field):
        return False
    if last.plane is None or column.plane is None:
        return last.plane is column.plane
    is_alike = (last.plane.variable, last.plane.axes) == (column.plane.variable, column.plane.axes)
    return is_alike and column.plane.flat_index == last.plane.flat_index + 1


def _run_cards(sky: SkyMap, number: int, column: Column, position: int, count: int) -> list[Card]:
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
        ("HPXM", field.kind, "what its values mean"),
        ("HPXX", field.extension or None, "the further table that it is in"),
        ("HPXH", further.index(field.extension) + 1 if field.extension in further else None, "that table's HPXFn"),
    ]
    return cards + [make_card(f"{stem}{number}", value, note) for stem, value, note in optional if value is not None]


def read_column_records(keywords: Keywords, luggage: UserCards) -> list[ColumnRecord]:
    """One for each plane as written, or for each stack of faces."""
    comments = {card.keyword: card.comment for card in keywords.cards}
    records: list[ColumnRecord] = []
    for number in range(1, MAX_COLUMNS + 1):
        form = re.fullmatch(r"([1-9]\d{0,8})?([LBIJKEDCM])", keywords.word(f"HPXT{number}"))
        count = keywords.count(f"HPXR{number}", 1)
        if form is None or f"HPXN{number}" not in keywords or len(records) + count > MAX_PLANES:
            break
        field = Field(
            name=keywords.text(f"HPXN{number}"),
            code=form[2],
            width=int(form[1] or 1) * (2 if form[2] in COMPLEX_CODES else 1),
            # A unit that the user has given the image overrides the table's.
            unit=keywords.text("BUNIT") or keywords.text(f"HPXU{number}"),
            comment=comments.get(f"HPXN{number}", ""),
            scaling=Scaling(keywords.real(f"HPXS{number}", 1), keywords.real(f"HPXZ{number}", 0)),
            null=keywords.integer(f"HPXB{number}"),
            cards=luggage.get(f"COLUMN {number}", []),
            extension=keywords.text(f"HPXX{number}"),
            kind=cast(Kind | None, _choice(keywords, f"HPXM{number}", Kind)),
        )
        position, element = keywords.count(f"HPXC{number}", number), keywords.count(f"HPXE{number}", 1) - 1
        table, places = keywords.integer(f"HPXH{number}"), read_places(keywords, number, count)
        records += [
            ColumnRecord(field, element + at, position + at, table, places[at] if places else None)
            for at in range(count)
        ]
    return records


def _choice(keywords: Keywords, keyword: str, choices: object) -> str | None:
    word = keywords.text(keyword).lower()
    choice: str | None = next((each for each in get_args(choices) if each.lower() == word), None)
    if word and choice is None:
        raise InputError(f"{keywords.owner} has {keyword} = {keywords.text(keyword)!r}, which hpxtool never writes.")
    return choice
