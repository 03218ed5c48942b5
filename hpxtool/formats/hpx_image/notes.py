"""Notes that prevent a misuse of an image: sums that count pixels twice, and lossy compression."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from hpxtool.errors import short_list
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.tables import read_fields
from hpxtool.geometry.facets import Box, whole_facets
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.writing.canvas import Canvas

_NOTICEABLE_FRACTION = 1e-3
_MAX_CHECKED_COLUMNS = 3


def notes_on_sums(sky: SkyMap, canvas: Canvas) -> list[str]:
    """Return a note if the layout shows some pixels of an extensive column more than once."""
    firsts = (variable[0] for variable in sky.variables())
    extensive = [each for each in firsts if each.meaning.rule == "sum"]
    chart, window = canvas.panels[0].chart, canvas.panels[0].window
    if not extensive or len(canvas.panels) == 12:
        return []
    if chart.doubled:
        crosses_its_edge = len(window.xs) == len(chart.window.xs)
        if canvas.fill == "blank" and len(canvas.panels) == 1 and not crosses_its_edge:
            return []
        excess = (
            "repeats the pixels on its edges" if canvas.fill == "blank" else "adds a point between every two pixels"
        )
        remedy = "grid --facet4 join" if len(canvas.panels) == 1 else "--faces 12"
        name = extensive[0].variable
        return [
            f"{name} is extensive (a total per pixel), but this layout {excess}, so a sum over the image is too "
            f"large. For sums, use {remedy}."
        ]
    if chart.aspect != "equator" or chart.facet4 != "duplicate":
        return []
    copies = [piece.box_in(window) for piece in chart.pieces() if chart.is_cut_by_edge(piece.facet)]
    twice = [first & second for first, second in combinations(copies, 2) if first & second]
    for column in extensive[:_MAX_CHECKED_COLUMNS] if twice else []:
        if _has_noticeable_part(column, twice):
            return [
                f"Part of {column.variable} lies in the facet that is drawn twice, so a sum over the image counts it "
                "twice. For sums, pass --facet4 join."
            ]
    return []


def _has_noticeable_part(column: Column, boxes: list[Box]) -> bool:
    part = _total(column, boxes)
    if not part or column.meaning.is_probability:
        return part > _NOTICEABLE_FRACTION  # a probability sums to 1, which saves a pass over the map
    whole = 0.0
    for facet in whole_facets(column.source.nside):
        if (whole := whole + _total(column, [facet])) * _NOTICEABLE_FRACTION > part:
            return False
    return True


def _total(column: Column, boxes: Iterable[Box]) -> float:
    source, total = column.source, 0.0
    with np.errstate(all="ignore"):
        for block in source.blocks(boxes):
            values = source.read(block)
            total += float(np.abs(column.scaling.apply(values)).sum(where=source.has_data(values)))
    return total


def note_on_compression(hdus: list[Hdu]) -> str:
    """Return a note if any of the images was compressed with loss, and otherwise an empty string."""
    lossy = [hdu.title for hdu in hdus if _is_lossy(hdu)]
    if not lossy:
        return ""
    which = f"HDU {short_list(lossy, 3)} of {hdus[0].owner}"
    return (
        f"The compression of {which} was lossy, so its values are not exactly the map's. `fpack -g2 -q 0` is lossless."
    )


def _is_lossy(hdu: Hdu) -> bool:
    keywords = hdu.keywords
    if not hdu.is_compressed:
        # funpack leaves fpack's HISTORY cards in the header.
        history = (str(card.value) for card in keywords.cards if card.keyword == "HISTORY")
        return any("compressed by CFITSIO using scaled integer quantization" in line for line in history)
    settings = {keywords.word(f"ZNAME{number}"): f"ZVAL{number}" for number in range(1, 10)}
    if keywords.word("ZCMPTYPE") == "HCOMPRESS_1" and keywords.real(settings.get("SCALE", "ZVAL1"), 0):
        return True
    if keywords.real("ZBITPIX", 0) > 0:
        return False
    scales = [field.flattened() for field in read_fields(hdu) if field.name.upper() == "ZSCALE" and field.is_numeric]
    return "ZSCALE" in keywords or any(each.read(range(each.size)).any() for each in scales)
