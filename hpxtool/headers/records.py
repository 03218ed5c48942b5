"""The HPX keywords that record what an image's table looked like. `ungrid` also works without them."""

import re
from dataclasses import dataclass, replace
from typing import cast, get_args

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, comment_cards, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES, INTEGER_CODES
from hpxtool.geometry.charts import Chart
from hpxtool.sources.skymap import Column, Field, Scaling, SkyMap
from hpxtool.vocabulary import Facet4, Fill, Frame, Kind, Ordering

FORMAT_VERSION = 2
MAX_COLUMNS = 9999  # what the keywords have room to number


@dataclass(frozen=True)
class MapRecord:
    is_ours: bool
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


@dataclass(frozen=True)
class ColumnRecord:
    field: Field
    element: int
    position: int
    further_table: int | None = None
    """The number of the luggage that has the header of its table."""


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
        is_ours=version is not None,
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


def column_record_cards(sky: SkyMap, number: int, column: Column, position: int) -> list[Card]:
    """`number` counts within the HDU, and `position` within the map. Both begin at 1."""
    field, further = column.field, list(sky.further_tables)
    cards = [
        make_card(f"HPXC{number}", position, "column's position in the map"),
        make_card(f"HPXN{number}", field.name, field.comment),
        make_card(f"HPXT{number}", field.form, "its TFORM, for one pixel per row"),
    ]
    optional: list[tuple[str, str | float | None, str]] = [
        ("HPXE", column.element + 1 if field.width > 1 else None, "which of its values per pixel this is"),
        ("HPXU", field.unit or None, "its TUNIT"),
        ("HPXB", field.null, "its TNULL"),
        ("HPXS", field.scaling.scale if field.scaling else None, "its TSCAL"),
        ("HPXZ", field.scaling.zero if field.scaling else None, "its TZERO"),
        ("HPXM", field.kind, "what its values mean"),
        ("HPXX", field.extension or None, "the further table that it is in"),
        ("HPXH", further.index(field.extension) + 1 if field.extension in further else None, "that table's HPXFn"),
    ]
    return cards + [make_card(f"{stem}{number}", value, note) for stem, value, note in optional if value is not None]


def read_column_record(keywords: Keywords, number: int, cards: list[Card]) -> ColumnRecord | None:
    form = re.fullmatch(r"([1-9]\d{0,3})?([LBIJKEDCM])", keywords.word(f"HPXT{number}"))
    if form is None or f"HPXN{number}" not in keywords:
        return None
    field = Field(
        name=keywords.text(f"HPXN{number}"),
        code=form[2],
        width=int(form[1] or 1) * (2 if form[2] in COMPLEX_CODES else 1),
        unit=keywords.text(f"HPXU{number}"),
        comment=keywords.comment(f"HPXN{number}"),
        scaling=Scaling(keywords.real(f"HPXS{number}", 1), keywords.real(f"HPXZ{number}", 0)),
        null=keywords.integer(f"HPXB{number}"),
        extension=keywords.text(f"HPXX{number}"),
        kind=cast(Kind | None, _choice(keywords, f"HPXM{number}", Kind)),
    )
    position = keywords.count(f"HPXC{number}", number)
    element = keywords.count(f"HPXE{number}", 1) - 1
    return ColumnRecord(replace(field, cards=cards), element, position, keywords.integer(f"HPXH{number}"))


def _choice(keywords: Keywords, keyword: str, choices: object) -> str | None:
    word = keywords.text(keyword).lower()
    choice: str | None = next((each for each in get_args(choices) if each.lower() == word), None)
    if word and choice is None:
        raise InputError(f"{keywords.owner} has {keyword} = {keywords.text(keyword)!r}, which hpxtool never writes.")
    return choice
