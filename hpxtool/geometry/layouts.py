"""Layouts: the part of a chart that an image shows, and the sets of six and twelve faces."""

from dataclasses import dataclass, replace
from math import prod

from hpxtool.choices import Facet4, LayoutName
from hpxtool.geometry.charts import Chart
from hpxtool.geometry.facets import FACETS
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.placement import Window


@dataclass(frozen=True)
class Panel:
    """One 2-D image: a window on a chart."""

    chart: Chart
    window: Window

    @property
    def is_whole(self) -> bool:
        return self.window & self.chart.window == self.chart.window


def named_chart(name: LayoutName, nside: int, center: int = 0, facet4: Facet4 = "duplicate") -> Chart:
    """Return the chart for the values of `--layout`, `--center` and `--facet4`."""
    if name == "north" or name == "south":
        return Chart(nside, name, center)
    if name == "upright":
        return Chart(nside, center=center, doubled=True)
    return Chart(nside, center=center, facet4="join" if facet4 == "join-lower-left" else facet4)


def layout_name(chart: Chart) -> LayoutName:
    if chart.aspect != "equator":
        return chart.aspect
    return "upright" if chart.doubled else "diagonal"


def smallest_panel(footprint: Footprint, charts: list[Chart]) -> Panel:
    """Return the smallest cut-out that holds `footprint`. In a tie, the earlier chart is used."""
    panels = (Panel(chart, footprint.window_in(chart)) for chart in charts)
    return min(panels, key=lambda panel: prod(panel.window.shape))


def six_faces(nside: int) -> list[Panel]:
    """Return the faces of the pseudo-quadcube: north, those centred on longitudes 45, 135, 225 and 315, and south."""
    n = nside
    belt = Chart(n, center=180, doubled=True)
    sides = [Panel(belt, replace(belt.gapless_window, xs=range(at * n, (at + 2) * n + 1))) for at in (6, 4, 2, 0)]
    north, south = Chart(n, "north", doubled=True), Chart(n, "south", doubled=True)
    return [Panel(north, north.gapless_window), *sides, Panel(south, south.gapless_window)]


def twelve_faces(nside: int) -> list[Panel]:
    """Return a panel for each facet, oriented as in the diagonal layout, on a chart that does not cut it."""
    panels = []
    for facet in FACETS:
        chart = Chart(nside, center=180 if Chart(nside).is_cut_by_edge(facet) else 0)
        (piece,) = (piece for piece in chart.pieces() if piece.facet == facet)
        panels.append(Panel(chart, piece.placement.window_of(range(nside), range(nside))))
    return panels


def faces(count: int, nside: int) -> list[Panel]:
    return six_faces(nside) if count == 6 else twelve_faces(nside)
