"""The part of a map, and the layout, that a picture shows when the user does not say."""

from dataclasses import replace
from math import prod
from typing import get_args

import numpy as np

from hpxtool.choices import Center
from hpxtool.geometry.facets import CENTRE_RING, EQUATORIAL_FACETS, whole_facets
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.layouts import Panel, named_chart, smallest_panel
from hpxtool.geometry.placement import Window
from hpxtool.model.change_nside import rescaled
from hpxtool.model.converted import as_floats
from hpxtool.model.meaning import is_probability
from hpxtool.model.skymap import SkyMap
from hpxtool.sky.directions import Directions
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import Rotation
from hpxtool.sky.regions import Disc

ZOOM_SHARE = 0.99

_SURVEY_NSIDE = 256
_POLAR_REACH = 1.25  # in units of N rings: latitude 30
_MARGIN = 0.12
_WORTH_ZOOMING = 0.25  # of the whole image's area


def area_of_interest(sky: SkyMap) -> Footprint | None:
    """The pixels worth looking at, if they may be much less than the sky."""
    footprint = Footprint(sky.nside)
    if sky.index is not None:
        sky.columns[0].source.mark(footprint)
    elif is_probability(sky.columns[0]):
        _mark_most_probable(sky, footprint)
    return footprint or None


def enclosing_disc(footprint: Footprint, rotation: Rotation) -> Disc:
    """In the frame that `rotation` leads to."""
    parts = [Discs.of_cells(footprint.nside, np.full(len(rows), facet), rows, cols) for facet, rows, cols in footprint]
    disc = Discs.joined(parts).enclosing()
    lon, lat = rotation(Directions.of_vectors(disc.centres)).degrees()
    return lon.item(), lat.item(), min(np.degrees(disc.radii).item(), 180)


def best_view(nside: int, footprint: Footprint | None, *, may_zoom_out: bool) -> Panel:
    """Upright, because north is then up, unless that tears a subject that a polar layout keeps together."""
    whole = named_chart("upright", nside)
    if footprint is None:
        return Panel(whole, whole.window)
    rings = np.concatenate([CENTRE_RING[facet] * nside + cols - rows for facet, rows, cols in footprint])
    is_torn = sum(facet not in EQUATORIAL_FACETS for facet, _, _ in footprint) > 1
    charts = [named_chart("upright", nside, center) for center in get_args(Center)]
    if is_torn and rings.max() <= _POLAR_REACH * nside:
        charts = [named_chart("north", nside)]
    elif is_torn and rings.min() >= (4 - _POLAR_REACH) * nside:
        charts = [named_chart("south", nside)]
    panel = smallest_panel(footprint, charts)
    if not may_zoom_out:
        return panel
    if prod(panel.window.shape) > _WORTH_ZOOMING * prod(panel.chart.window.shape):
        return Panel(whole, whole.window)
    longest = max(panel.window.shape)
    margins = (max(round(_MARGIN * longest), (longest * 4 // 5 - side) // 2, 2) for side in panel.window.shape)
    ys, xs = (
        range(span.start - margin, span.stop + margin)
        for span, margin in zip((panel.window.ys, panel.window.xs), margins, strict=True)
    )
    return Panel(panel.chart, Window(ys, xs) & panel.chart.window)


def _mark_most_probable(sky: SkyMap, footprint: Footprint) -> None:
    nside = sky.nside
    while nside > _SURVEY_NSIDE and nside % 2 == 0:
        nside //= 2
    if nside > 2 * _SURVEY_NSIDE:
        return
    source = as_floats(rescaled(replace(sky, columns=sky.columns[:1]), nside, "mean").columns[0]).source
    values = np.nan_to_num([source.read(box).astype(np.float64) for box in whole_facets(nside)], posinf=0, neginf=0)
    descending = np.sort(values, axis=None)[::-1]
    if descending[0] > 0 and descending[-1] >= 0:
        totals = np.cumsum(descending / descending[0])
        threshold = descending[np.searchsorted(totals, ZOOM_SHARE * totals[-1])]
        for facet, plane in enumerate(values):
            rows, cols = np.nonzero(plane >= threshold)
            footprint.add_squares(facet, rows, cols, sky.nside // nside)
