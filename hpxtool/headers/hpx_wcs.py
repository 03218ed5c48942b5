"""The WCS of an image in the HPX or XPH projection: writing it for a panel, and recognising the panel from it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.hdus import Hdu, is_empty
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.charts import Aspect, Chart, Matrix
from hpxtool.geometry.facets import is_power_of_two
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Placement, Window
from hpxtool.headers.axis_cards import AxisWcs
from hpxtool.headers.frames import axis_names, described_frame, frame_of_axis, system_cards
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import Array

_REFERENCE_LATITUDE = {"equator": 0.0, "north": 90.0, "south": -90.0}
_MAX_SCALE_ERROR = 5e-4  # the relative error of a number that was rounded to four digits
_MAX_OFFSET = 0.1  # how far an image pixel may lie from its HEALPix pixel, in pixels


def panel_cards(panel: Panel, frame: SkyFrame, *, key: str = "", centred: bool = False) -> list[Card]:
    """Return the celestial WCS cards of a panel. `key` is the letter of an alternate WCS.

    `centred` moves the reference point to the middle of an HPX panel, which must then lie in the equatorial zone.
    """
    chart, window = panel.chart, panel.window
    x, y = chart.reference
    lon = float(chart.center)
    if centred and chart.aspect == "equator":
        middle = (window.xs[0] + window.xs[-1]) / 2
        x, lon = middle, lon - (middle - x) * 45 / chart.nside
    return celestial_cards(
        frame,
        crpix=(x - window.xs.start + 1, y - window.ys.start + 1),
        crval=(round(lon), _REFERENCE_LATITUDE[chart.aspect]),
        cdelt=(-chart.scale, chart.scale),
        pc=chart.rotation,
        h=4 if chart.aspect == "equator" else None,
        key=key,
    )


def celestial_cards(
    frame: SkyFrame,
    *,
    crpix: tuple[float, float],
    crval: tuple[float, float],
    cdelt: tuple[float, float],
    pc: Matrix,
    h: int | None,
    key: str = "",
) -> list[Card]:
    """Return the WCS cards of an HPX projection with `h` facets around the equator, or of XPH if `h` is None."""
    cards = []
    for axis, name in enumerate(axis_names(frame.name)):
        wcs = AxisWcs(f"{name}-{'HPX' if h else 'XPH'}", "deg", crval[axis], cdelt[axis], crpix[axis])
        cards += wcs.cards(axis + 1, key)
    if pc != ((1, 0), (0, 1)):
        cards += [make_card(f"PC{i + 1}_{j + 1}{key}", float(pc[i][j])) for i in (0, 1) for j in (0, 1)]
    if h:
        cards += [
            make_card(f"PV2_1{key}", h, "H: facets round the equator"),
            make_card(f"PV2_2{key}", 3, "K: tiers of facets"),
        ]
    else:
        cards.append(make_card(f"LONPOLE{key}", 180.0))
    return cards + system_cards(frame, key)


def is_grid_image(hdu: Hdu) -> bool:
    """Return whether an HDU is an image in the HPX or XPH projection, or a stack of facets."""
    keywords = hdu.keywords
    is_on_grid = projection_of(keywords) in ("HPX", "XPH") or keywords.word("CTYPE3") == "FACET"
    return hdu.is_image and len(hdu.axes) > 1 and not is_empty(hdu) and is_on_grid


def projection_of(keywords: Keywords) -> str:
    """Return the three-letter projection code in CTYPE1, or an empty string if there is none."""
    match = re.fullmatch(r"....-(\w{3})(-\w+)?", keywords.word("CTYPE1"))
    return match[1] if match else ""


def image_frame(keywords: Keywords) -> SkyFrame:
    """Return the frame of an HPX or XPH image."""
    lon_axis, _ = _celestial_axes(keywords)
    return described_frame(frame_of_axis(keywords.word(f"CTYPE{lon_axis}")[:4]), keywords)


@dataclass(frozen=True)
class PlacedPanel:
    """The panel that an image plane shows, and how it lies in the file, where it may be flipped or transposed."""

    panel: Panel
    to_file: Placement
    """Takes a pixel `[y, x]` of the panel's chart to its position in the file."""

    @classmethod
    def as_written(cls, panel: Panel) -> "PlacedPanel":
        """Return the panel placed as hpxtool writes it: upright, and starting at the first pixel of the file."""
        return cls(panel, Placement((-panel.window.xs.start, -panel.window.ys.start), (0, 1), (1, 0)))

    @property
    def file_window(self) -> Window:
        """The pixels of the file that the panel covers."""
        return self.to_file.window_of(self.panel.window.ys, self.panel.window.xs)


def recognise_panel(
    keywords: Keywords, width: int, height: int, *, nside_hint: int | None, lon_offset: int = 0
) -> PlacedPanel:
    """Return the panel that an image's WCS describes. Raise InputError if its pixels are not on HEALPix centres.

    `nside_hint` is tried first. `lon_offset` is added to the reference longitude, in degrees.
    """
    lon_axis, lat_axis = _celestial_axes(keywords)
    aspect, center = _aspect_and_center(keywords, lon_axis, lat_axis)
    # Degrees of the projection plane per pixel, as in a CD matrix, and the reference pixel (x, y), counted from 0.
    matrix = np.array([_degrees_per_pixel(keywords, axis) for axis in (lon_axis, lat_axis)])
    reference = np.array([keywords.real(f"CRPIX{axis}", 0) - 1 for axis in (1, 2)], float)
    window, center = Window(range(height), range(width)), (center + lon_offset) % 360
    # A reference longitude that is not a multiple of 90 degrees merely shifts the equatorial zone of HPX.
    chart_center = round(center / 90) * 90
    reach = np.abs(reference).max() + max(width, height)
    to_corners = np.array([[0, 0], [width - 1, height - 1]]) - reference

    # Look for a chart whose pixels coincide with the image's.
    for chart, is_nside_confirmed in _candidate_charts(aspect, matrix, window, nside_hint):
        chart_matrix = np.diag([-chart.scale, chart.scale]) @ np.array(chart.rotation)
        # A step of one image pixel must be a step of one chart pixel, along either axis and in either direction.
        exact_steps = np.linalg.solve(chart_matrix, matrix)
        steps = np.rint(exact_steps)
        error = np.abs(exact_steps - steps).max()
        if error > _MAX_SCALE_ERROR or reach > 16 * MAX_NSIDE or not np.array_equal(steps @ steps.T, np.eye(2)):
            continue
        if not is_nside_confirmed and error * np.abs(to_corners).max() > _MAX_OFFSET:
            continue
        shift = np.linalg.solve(chart_matrix, [center - chart_center, 0])
        origin = np.array(chart.reference) + shift - steps @ reference
        if np.abs(origin - np.rint(origin)).max() > _MAX_OFFSET:
            continue
        x, y = np.rint(origin).astype(int).tolist()
        (x_per_x, x_per_y), (y_per_x, y_per_y) = steps.astype(int).tolist()
        to_chart = Placement((x, y), down=(x_per_y, y_per_y), across=(x_per_x, y_per_x))
        shown = to_chart.window_of(window.ys, window.xs)
        is_in_equatorial_zone = aspect == "equator" and chart.doubled and shown & chart.gapless_window == shown
        if np.abs(shift).max() > _MAX_OFFSET and not is_in_equatorial_zone:
            continue
        return PlacedPanel(Panel(replace(chart, center=chart_center % 360), shown), to_chart.inverse())
    raise _off_grid_error(keywords, "its pixel size, rotation or reference point does not fit any nside")


def _candidate_charts(
    aspect: Aspect, matrix: Array, window: Window, nside_hint: int | None
) -> Iterator[tuple[Chart, bool]]:
    """Yield a chart at each nside worth trying, and whether the hint or the image size confirms that nside."""
    for unit_chart in (Chart(1, aspect), Chart(1, aspect, doubled=True)):
        with np.errstate(all="ignore"):
            estimate = float(unit_chart.scale / np.sqrt(abs(np.linalg.det(matrix))))
        if not 0.5 < estimate < 1.5 * MAX_NSIDE:
            continue
        nearest = round(estimate)
        power_of_two = 1 << max(round(np.log2(estimate)), 0)
        from_scale = (
            [nearest] if abs(estimate - nearest) < 1e-4 or is_power_of_two(nearest) else [power_of_two, nearest]
        )
        confirmed = [nside_hint] if nside_hint and 0 < nside_hint <= MAX_NSIDE else []
        from_size = max(window.shape) // (8 if unit_chart.doubled else len(unit_chart.window.xs)) or 1
        if sorted(replace(unit_chart, nside=from_size).window.shape) == sorted(window.shape):
            confirmed.append(from_size)
        for nside in confirmed + from_scale:
            if nside <= MAX_NSIDE:
                yield replace(unit_chart, nside=nside), nside in confirmed


def _celestial_axes(keywords: Keywords) -> tuple[int, int]:
    """Return the numbers of the longitude axis and the latitude axis."""
    first, second = keywords.word("CTYPE1"), keywords.word("CTYPE2")
    if first[4:] == second[4:] and first[4:] in ("-HPX", "-XPH"):
        for numbers, (lon, lat) in (((1, 2), (first[:4], second[:4])), ((2, 1), (second[:4], first[:4]))):
            if (lon, lat) == ("RA--", "DEC-") or (lon[1:], lat) == ("LON", f"{lon[0]}LAT"):
                return numbers
    raise _off_grid_error(keywords, f"its axes are {first!r} and {second!r}")


def _aspect_and_center(keywords: Keywords, lon_axis: int, lat_axis: int) -> tuple[Aspect, float]:
    """Return the aspect of the projection, and the central longitude of a chart in that aspect."""
    longitude, latitude = keywords.real(f"CRVAL{lon_axis}", 0), keywords.real(f"CRVAL{lat_axis}", 0)
    is_polar = projection_of(keywords) == "XPH"
    lonpole = keywords.real(f"PV{lon_axis}_3", keywords.real("LONPOLE", 180 if is_polar and latitude < 0 else 0))
    theta_0 = 90 if is_polar else 0
    if (keywords.real(f"PV{lon_axis}_1", 0), keywords.real(f"PV{lon_axis}_2", theta_0)) != (0, theta_0):
        raise _off_grid_error(keywords, f"PV{lon_axis}_1 or PV{lon_axis}_2 moves its fiducial point")
    if is_polar and _is_same_angle(latitude, 90):
        return "north", longitude - lonpole + 180
    if is_polar and _is_same_angle(latitude, -90):
        return "south", longitude + lonpole - 180
    h, k = keywords.real(f"PV{lat_axis}_1", 4), keywords.real(f"PV{lat_axis}_2", 3)
    if not is_polar and (h, k) != (4, 3):
        raise _off_grid_error(keywords, f"its projection has H = {h} and K = {k}, not 4 and 3")
    is_north_up = _is_same_angle(lonpole, 0) and keywords.real(f"PV{lon_axis}_4", keywords.real("LATPOLE", 90)) > 0
    if is_polar or not _is_same_angle(latitude, 0) or not is_north_up:
        raise _off_grid_error(keywords, f"its projection is oblique (reference latitude {latitude}, LONPOLE {lonpole})")
    return "equator", longitude


def _degrees_per_pixel(keywords: Keywords, axis: int) -> list[float]:
    """Return one row of the linear transformation, whether the header gives it by PC, CD or CROTA2."""
    if (unit := keywords.text(f"CUNIT{axis}")).upper() not in ("", "DEG", "DEGREE", "DEGREES"):
        raise _off_grid_error(keywords, f"its axes are in {unit!r}, not degrees")
    has_pc, has_cd = (any(f"{stem}{i}_{j}" in keywords for i in (1, 2) for j in (1, 2)) for stem in ("PC", "CD"))
    if has_pc:
        return [keywords.real(f"CDELT{axis}", 1) * keywords.real(f"PC{axis}_{j}", axis == j) for j in (1, 2)]
    if has_cd:
        return [keywords.real(f"CD{axis}_{j}", 0) for j in (1, 2)]
    angle = np.radians(keywords.real("CROTA2", 0))
    rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return [keywords.real(f"CDELT{j}", 1) * rotation[axis - 1][j - 1] for j in (1, 2)]


def _is_same_angle(first: float, second: float) -> bool:
    return abs((first - second + 180) % 360 - 180) < 1e-8


def _off_grid_error(keywords: Keywords, reason: str) -> InputError:
    return InputError(
        f"{keywords.owner} is an image, but not on a HEALPix grid: {reason}. Use `hpxtool reproject` to resample it."
    )
