"""The region and the layout that a plot shows by default."""

from math import prod
from typing import get_args

import numpy as np

from hpxtool.choices import Center
from hpxtool.geometry.facets import CENTRE_RING, EQUATORIAL_FACETS
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.layouts import Panel, named_chart, smallest_panel
from hpxtool.geometry.placement import Window
from hpxtool.model.masks import true_pixels
from hpxtool.model.skymap import SkyMap
from hpxtool.sky.credible import mark_coarse_credible_region

ZOOM_FRACTION = 0.99

_POLAR_REACH = 1.25  # in units of N rings: latitude 30
_MARGIN = 0.12
_WORTH_ZOOMING = 0.25  # of the whole image's area


def area_of_interest(sky: SkyMap, *, must_zoom: bool = False) -> Footprint | None:
    """Return the pixels of a partial map, or those with most of a probability.

    To find the pixels with data in any other map, all of it must be read. That is done only with `must_zoom`.
    """
    footprint, column = Footprint(sky.nside), sky.columns[0]
    if shows_probability(sky):
        mark_coarse_credible_region(footprint, sky, ZOOM_FRACTION)
    elif sky.is_partial:
        column.source.add_to_footprint(footprint)
    elif must_zoom:
        # Counts and masks have zeros for the rest of the sky.
        has_zeros = column.meaning.kind == "counts" or column.meaning.is_mask
        (true_pixels(column) if has_zeros else column.source).add_to_footprint(footprint)
    return footprint or None


def shows_probability(sky: SkyMap) -> bool:
    """Return whether the area of interest is a credible region, and not all pixels with data."""
    return sky.columns[0].meaning.is_probability and not sky.is_partial


def best_view(nside: int, footprint: Footprint | None, *, may_zoom_out: bool) -> Panel:
    """Return an upright panel, unless it would split a region that a polar layout keeps together."""
    whole = named_chart("upright", nside)
    if footprint is None:
        return Panel(whole, whole.window)
    rings = np.concatenate([CENTRE_RING[facet] * nside + cols - rows for facet, rows, cols in footprint])
    is_split = sum(facet not in EQUATORIAL_FACETS for facet, _, _ in footprint) > 1
    charts = [named_chart("upright", nside, center) for center in get_args(Center)]
    if is_split and rings.max() <= _POLAR_REACH * nside:
        charts = [named_chart("north", nside)]
    elif is_split and rings.min() >= (4 - _POLAR_REACH) * nside:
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


def is_split_by_gaps(footprint: Footprint, panel: Panel) -> bool:
    """Return whether the gaps between the polar facets of an upright panel run through a footprint."""
    if panel.chart.aspect != "equator":
        return False
    nside, eastern_edges, western_edges = panel.chart.nside, set(), set()
    for facet, rows, cols in footprint:
        if facet not in EQUATORIAL_FACETS:
            # A gap runs along the two edges of a facet that meet at the pole.
            east, west = (cols == 0, rows == nside - 1) if facet < 4 else (rows == 0, cols == nside - 1)
            if east.any():
                eastern_edges.add(facet)
            if west.any():
                western_edges.add(facet)
    return any(facet - facet % 4 + (facet + 1) % 4 in western_edges for facet in eastern_edges)
