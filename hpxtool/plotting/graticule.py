"""Lines of longitude and latitude across a panel, with breaks where the projection is interrupted, and its edges."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpxtool.geometry.projection import TRANSITION_LATITUDE
from hpxtool.plotting.projected import ProjectedPanel
from hpxtool.plotting.scenes import PlotPanel, Scene
from hpxtool.types import Array

Notation = Literal["degrees", "hours", "compass", "offsets"]
"""Decimal degrees; hours and degrees with their minutes and seconds; degrees east, west, north and south; or signed
degrees, arcminutes or arcseconds."""

_POINTS = 1441
_LINES = 7
_BESIDE_SEAM = 1e-9
_ROUND_STEPS = [60, 30, 20, 10] + [digit * 10.0**-power for power in range(9) for digit in (5, 2, 1)]
_SIXTIETHS = [parts / 60**power for power in (1, 2) for parts in (30, 20, 10, 5, 2, 1)]
_SIXTIETHS += [step / 3600 for step in _ROUND_STEPS[7:19]]
_DECLINATION_STEPS = [*_ROUND_STEPS[:7], *_SIXTIETHS]
_HOUR_STEPS = [15 * hours for hours in (4, 2, 1, *_SIXTIETHS)]
_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Line:
    is_meridian: bool
    angle: float
    label: str
    pixels: Array
    """The rows x and y, with NaN at every break and outside the panel."""


def whole_sky_lines(panel: PlotPanel, notation: Notation = "degrees") -> list[Line]:
    return _lines(panel, (0, 360), (-90, 90), (30, 30), notation)


def cut_out_lines(panel: PlotPanel, notation: Notation) -> list[Line]:
    height, width = panel.shape
    x, y = np.meshgrid(np.linspace(-0.5, width - 0.5, 101), np.linspace(-0.5, height - 0.5, 101))
    lon, lat = panel.pixels_to_sky(x.ravel(), y.ravel())
    lon, lat = np.sort(lon[np.isfinite(lon)] % 360), lat[np.isfinite(lat)]
    if not lon.size:
        return []
    # The longitudes in view begin after the widest gap between them.
    gaps = np.diff(lon, prepend=lon[-1] - 360)
    west, span, rise = lon[gaps.argmax()], 360 - gaps.max(), np.ptp(lat)
    lons = (0, 360) if span > 300 else (west - span / 20, west + span * 21 / 20)
    lats = (max(lat.min() - rise / 20, -90), min(lat.max() + rise / 20, 90))
    if span > 300:
        # A pole is in view, or soon would be.
        lats = (-90 if lats[0] < rise / 10 - 90 else lats[0], 90 if lats[1] > 90 - rise / 10 else lats[1])
    in_sixtieths = {"hours": (_HOUR_STEPS, _DECLINATION_STEPS), "offsets": (_DECLINATION_STEPS, _DECLINATION_STEPS)}
    choices = in_sixtieths.get(notation, (_ROUND_STEPS, _ROUND_STEPS))
    steps = (30 if span > 300 else _round_step(span, choices[0]), _round_step(rise, choices[1]))
    return _lines(panel, lons, lats, steps, notation)


def seams(panel: PlotPanel) -> list[Array]:
    """Return the edges of the sky in the projection, as lines in pixel coordinates."""
    count = 4
    if not panel.chart_panel:
        count = int(next(value for _, number, value in panel.transform.wcs.wcs.get_pv() if number == 1))
    edge = panel.transform.reference_longitude + 180
    caps = np.r_[np.linspace(-90, -TRANSITION_LATITUDE, 50), np.nan, np.linspace(TRANSITION_LATITUDE, 90, 50)]
    aspect = panel.chart_panel.chart.aspect if panel.chart_panel else "equator"
    edges = []
    for number in range(count):
        lat = np.linspace(-90, 90, _POINTS) if number == 0 or aspect != "equator" else caps
        if aspect != "equator":
            lat = np.linspace(-90, TRANSITION_LATITUDE, _POINTS) * (1 if aspect == "north" else -1)
        for side in (-_BESIDE_SEAM, _BESIDE_SEAM):
            edges.append(_traced(panel, np.full(len(lat), edge + 360 / count * number + side), lat))
    return edges


def page_limits(scene: Scene) -> Array:
    """Return the lower left and the upper right corner of the picture."""
    corners = np.hstack([panel.pixels_to_page(extent(panel)) for panel in scene.panels])
    return np.array([corners.min(axis=1), corners.max(axis=1)])


def extent(panel: PlotPanel) -> Array:
    """Return points that bound the panel's sky: its corners or, if it is sheared, the edge of the projection."""
    if panel.chart_panel is None and not isinstance(panel, ProjectedPanel):
        edge = np.hstack(seams(panel))
        return edge[:, np.isfinite(edge[0])]
    height, width = panel.shape
    return np.array([[-0.5, width - 0.5], [-0.5, height - 0.5]])


def _lines(
    panel: PlotPanel,
    lons: tuple[float, float],
    lats: tuple[float, float],
    steps: tuple[float, float],
    notation: Notation,
) -> list[Line]:
    lines, (lon_step, lat_step) = [], steps
    for lon in _multiples(lons[0], min(lons[1], lons[0] + 360 - lon_step / 2), lon_step):
        # A meridian on a seam runs along both its sides.
        along = np.r_[np.linspace(*lats, _POINTS), np.nan, np.linspace(*lats, _POINTS)]
        sides = np.repeat([lon + _BESIDE_SEAM, np.nan, lon - _BESIDE_SEAM], [_POINTS, 1, _POINTS])
        lines.append(Line(True, lon % 360, _longitude(lon % 360, lon_step, notation), _traced(panel, sides, along)))
    for lat in _multiples(max(lats[0], lat_step / 2 - 90), min(lats[1], 90 - lat_step / 2), lat_step):
        along = np.linspace(lons[0] + _BESIDE_SEAM, lons[1] - _BESIDE_SEAM, 2 * _POINTS)
        lines.append(
            Line(False, lat, _latitude(lat, lat_step, notation), _traced(panel, along, np.full(len(along), lat)))
        )
    return lines


def _traced(panel: PlotPanel, lon: Array, lat: Array) -> Array:
    pixels = panel.sky_to_pixels(np.nan_to_num(lon), np.nan_to_num(lat))
    pixels[:, np.isnan(lat)] = np.nan
    strides = np.hypot(*np.diff(pixels))
    # At an interruption, one stride is far longer than the strides on either side of it.
    neighbours = np.fmax(np.r_[np.nan, strides[:-1]], np.r_[strides[1:], np.nan])
    pixels = np.insert(pixels, np.flatnonzero(strides > 3 * neighbours) + 1, np.nan, axis=1)
    pixels[:, ~panel.holds(pixels)] = np.nan
    return pixels


def _round_step(span: float, steps: list[float]) -> float:
    return next((step for step in reversed(steps) if span / step <= _LINES), steps[0])


def _multiples(low: float, high: float, step: float) -> list[float]:
    return [round(count * step, 12) for count in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]


def _longitude(lon: float, step: float, notation: Notation) -> str:
    if notation == "offsets":
        return _latitude(lon if lon < 180 else lon - 360, step, notation)
    if notation == "compass":
        return _degrees(min(lon, 360 - lon), step) + ("" if lon % 180 == 0 else "E" if lon < 180 else "W")
    return _in_sixtieths(lon / 15, step / 15, "ʰᵐˢ") if notation == "hours" else _degrees(lon, step)


def _latitude(lat: float, step: float, notation: Notation) -> str:
    if notation == "compass":
        return _degrees(abs(lat), step) + ("" if lat == 0 else "N" if lat > 0 else "S")
    size = _in_sixtieths(abs(lat), step, "°\N{PRIME}″") if notation == "hours" else _degrees(abs(lat), step)
    if notation == "offsets" and step < 1:
        parts, mark = (60, "\N{PRIME}") if step * 60 > 0.999 else (3600, "″")
        size = f"{round(abs(lat) * parts, 4):g}{mark}"
    return ("+" if lat > 0 else _MINUS if lat < 0 else "") + size


def _in_sixtieths(size: float, step: float, marks: str) -> str:
    """Format a sexagesimal number with as many parts as `step` needs."""
    decimals = max(-int(np.floor(np.log10(step * 3600.001))), 0)
    minutes, seconds = divmod(round(size * 3600, decimals), 60)
    parts = [f"{minutes // 60:.0f}", f"{minutes % 60:02.0f}", f"{seconds:0{2 + decimals + bool(decimals)}.{decimals}f}"]
    count = 1 if step > 0.999 else 2 if step * 60 > 0.999 else 3
    return "".join(part + mark for part, mark in zip(parts[:count], marks, strict=False))


def _degrees(angle: float, step: float) -> str:
    return f"{angle:.{max(-int(np.floor(np.log10(step))), 0)}f}\N{DEGREE SIGN}"
