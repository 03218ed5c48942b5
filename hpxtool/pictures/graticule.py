"""Lines of longitude and latitude across a tile, broken wherever the projection is."""

from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.projection import TRANSITION_LATITUDE
from hpxtool.numerics.types import Array
from hpxtool.pictures.scenes import Tile

_POINTS = 1441
_LINES = 7
_BESIDE_SEAM = 1e-9
_ROUND_STEPS = [60, 30, 20, 10] + [digit * 10.0**-power for power in range(9) for digit in (5, 2, 1)]


@dataclass(frozen=True)
class Line:
    is_meridian: bool
    angle: float
    label: str
    pixels: Array
    """Rows x and y, with NaN at every break and beyond the tile."""


def whole_sky_lines(tile: Tile) -> list[Line]:
    return _lines(tile, (0, 360), (-90, 90), 30, 30)


def cut_out_lines(tile: Tile) -> list[Line]:
    height, width = tile.shape
    x, y = np.meshgrid(np.linspace(-0.5, width - 0.5, 101), np.linspace(-0.5, height - 0.5, 101))
    lon, lat = tile.pixels_to_sky(x.ravel(), y.ravel())
    lon, lat = np.sort(lon[np.isfinite(lon)] % 360), lat[np.isfinite(lat)]
    if not lon.size:
        return []
    # The longitudes in view begin after the widest gap between them.
    gaps = np.diff(lon, prepend=lon[-1] - 360)
    west, span, rise = lon[gaps.argmax()], 360 - gaps.max(), np.ptp(lat)
    lons = (0, 360) if span > 300 else (west - span / 20, west + span * 21 / 20)
    lats = (max(lat.min() - rise / 20, -90), min(lat.max() + rise / 20, 90))
    return _lines(tile, lons, lats, _round_step(span), _round_step(rise))


def seams(tile: Tile) -> list[Array]:
    """The edges of the sky in the projection, as pixels."""
    count = 4 if tile.panel else int(next(value for _, number, value in tile.wcs.wcs.get_pv() if number == 1))
    edge = tile.wcs.wcs.crval[0] + 180
    caps = np.r_[np.linspace(-90, -TRANSITION_LATITUDE, 50), np.nan, np.linspace(TRANSITION_LATITUDE, 90, 50)]
    aspect = tile.panel.chart.aspect if tile.panel else "equator"
    edges = []
    for number in range(count):
        lat = np.linspace(-90, 90, _POINTS) if number == 0 or aspect != "equator" else caps
        if aspect != "equator":
            lat = np.linspace(-90, TRANSITION_LATITUDE, _POINTS) * (1 if aspect == "north" else -1)
        for side in (-_BESIDE_SEAM, _BESIDE_SEAM):
            edges.append(_traced(tile, np.full(len(lat), edge + 360 / count * number + side), lat))
    return edges


def _lines(
    tile: Tile, lons: tuple[float, float], lats: tuple[float, float], lon_step: float, lat_step: float
) -> list[Line]:
    lines = []
    for lon in _multiples(lons[0], min(lons[1], lons[0] + 360 - lon_step / 2), lon_step):
        # A meridian on a seam runs along both its sides.
        along = np.r_[np.linspace(*lats, _POINTS), np.nan, np.linspace(*lats, _POINTS)]
        sides = np.repeat([lon + _BESIDE_SEAM, np.nan, lon - _BESIDE_SEAM], [_POINTS, 1, _POINTS])
        lines.append(Line(True, lon % 360, _label(lon % 360, lon_step), _traced(tile, sides, along)))
    for lat in _multiples(max(lats[0], lat_step / 2 - 90), min(lats[1], 90 - lat_step / 2), lat_step):
        label = ("+" if lat > 0 else "\N{MINUS SIGN}" if lat < 0 else "") + _label(abs(lat), lat_step)
        along = np.linspace(lons[0] + _BESIDE_SEAM, lons[1] - _BESIDE_SEAM, 2 * _POINTS)
        lines.append(Line(False, lat, label, _traced(tile, along, np.full(len(along), lat))))
    return lines


def _traced(tile: Tile, lon: Array, lat: Array) -> Array:
    pixels = tile.sky_to_pixels(np.nan_to_num(lon), np.nan_to_num(lat))
    pixels[:, np.isnan(lat)] = np.nan
    strides = np.hypot(*np.diff(pixels))
    # At an interruption, one stride is far longer than the strides on either side of it.
    neighbours = np.fmax(np.r_[np.nan, strides[:-1]], np.r_[strides[1:], np.nan])
    pixels = np.insert(pixels, np.flatnonzero(strides > 3 * neighbours) + 1, np.nan, axis=1)
    pixels[:, ~tile.holds(pixels)] = np.nan
    return pixels


def _round_step(span: float) -> float:
    return next((step for step in reversed(_ROUND_STEPS) if span / step <= _LINES), _ROUND_STEPS[0])


def _multiples(low: float, high: float, step: float) -> list[float]:
    return [round(count * step, 9) for count in range(int(np.ceil(low / step)), int(np.floor(high / step)) + 1)]


def _label(angle: float, step: float) -> str:
    return f"{angle:.{max(-int(np.floor(np.log10(step))), 0)}f}\N{DEGREE SIGN}"
