"""The metadata that restores a map from its HiPS: the declaration of its column, and its FITS headers."""

import re
from dataclasses import replace

import numpy as np

from hpxtool.fits.cards import CARD_SIZE, parse_cards
from hpxtool.fits.tables import code_of
from hpxtool.formats.hips.description import shown_name
from hpxtool.formats.hips.properties import Properties
from hpxtool.formats.hips.tiling import Tiling
from hpxtool.headers.user_keywords import map_cards
from hpxtool.io.folders import Folder
from hpxtool.model.guessing import RECORD_PARTS, record_of
from hpxtool.model.skymap import Field, SkyMap
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array, DType

HEADER_PATH = "metadata.txt"

_END = b"END"
# These keywords refer to tables and planes that the HiPS does not hold.
_OF_OTHER_PLANES = re.compile(r"BANDSHDU|AXCOLS\d*|INTERP\d*|HPX_CONV")


def roundtrip_properties(sky: SkyMap, tiling: Tiling, tiles: RangeSet) -> dict[str, object]:
    """Return hpxtool's own properties. `tiles` are the deepest tiles that have data."""
    column = sky.columns[0]
    field, source = column.field, column.source
    code = field.code if field.is_integer and field.scaling == column.scaling else code_of(source.dtype)
    as_read = replace(
        column, field=replace(field, name=shown_name(column), width=1, extension="", code=code), plane=None
    )
    return {
        **{f"hpxtool_{part}": text for part, text in record_of(as_read, sky.frame, ()).items()},
        "hpxtool_tform": code,
        "hpxtool_tnull": field.null if code == field.code else None,
        "hpxtool_ordering": sky.ordering,
        "hpxtool_index": sky.index and sky.index.name,
        "hpxtool_lists_blanks": 1 if sky.lists_blanks else None,
        "hpxtool_bad_data": sky.bad_data,
        "hpxtool_empty_tiles": None if sky.index else _blank_bits(sky, tiling, tiles),
    }


def header_file(sky: SkyMap) -> bytes:
    """Return the primary header and the table's header as text, with one card on each line."""
    table = sky.further_tables.get(sky.columns[0].field.extension, sky.table_cards)
    lines = []
    for cards in (sky.primary_cards, table):
        images = "".join(card.image for card in cards if not _OF_OTHER_PLANES.fullmatch(card.keyword)).encode()
        lines += [images[at : at + CARD_SIZE].rstrip() for at in range(0, len(images), CARD_SIZE)] + [_END]
    return b"\n".join([*lines, b""])


def restore_metadata(sky: SkyMap, properties: Properties, folder: Folder) -> SkyMap:
    """Add the recorded metadata to a map that was read like any other HiPS."""
    column = sky.columns[0]
    code = properties.text("hpxtool_tform")
    field = replace(column.field, name=properties.text("hpxtool_column") or column.field.name)
    if code in ("B", "I", "J", "K", "L") and field.is_integer:
        field = replace(field, code=code, null=properties.integer("hpxtool_tnull"))
    field = replace(field, record={part: text for part in RECORD_PARTS if (text := properties.text(f"hpxtool_{part}"))})
    index = properties.text("hpxtool_index")
    lines = (folder.read(HEADER_PATH) or b"").splitlines() if folder.has_optional(HEADER_PATH) else []
    end = lines.index(_END) if _END in lines else 0
    primary, table = (parse_cards(line for line in part if line != _END)[0] for part in (lines[:end], lines[end:]))
    return replace(
        sky,
        columns=[replace(column, field=field)],
        ordering="ring" if properties.text("hpxtool_ordering") == "ring" else "nested",
        index=Field(index, "K") if index else None,
        lists_blanks=bool(properties.text("hpxtool_lists_blanks")),
        bad_data=next(iter(properties.numbers("hpxtool_bad_data")), None),
        primary_cards=map_cards(primary, is_image=False),
        table_cards=map_cards(table, is_image=False),
    )


def blank_of_empty_tiles(properties: Properties, dtype: DType) -> Array | None:
    text = properties.text("hpxtool_empty_tiles")
    if dtype.kind != "f" or not re.fullmatch(f"[0-9a-f]{{{2 * dtype.itemsize}}}", text):
        return None
    blank = np.frombuffer(bytes.fromhex(text), dtype)
    return blank if np.isnan(blank).all() else None


def _blank_bits(sky: SkyMap, tiling: Tiling, tiles: RangeSet) -> str | None:
    """Return the bits of the NaN in the first omitted tile, which show whether the table had UNSEEN or NaN there."""
    source = sky.columns[0].source
    if source.dtype.kind != "f" or tiles.sky_fraction == 1:
        return None
    first = 0 if tiles.starts[0] else int(tiles.stops[0])
    return source.read(next(tiling.box(tiling.order, first).tiles(1))).tobytes().hex()
