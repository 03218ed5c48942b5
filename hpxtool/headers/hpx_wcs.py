"""The WCS cards that describe a panel.

Finding from its WCS alone how an image lies on the HEALPix grid.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.choices import MAX_NSIDE
from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card
from hpxtool.fits.hdus import Hdu, is_empty
from hpxtool.fits.keywords import Keywords
from hpxtool.geometry.charts import Aspect, Chart, Matrix
from hpxtool.geometry.facets import is_power_of_two
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Placement, Window
from hpxtool.headers.frames import axis_names, described_frame, frame_of_axis, system_cards
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import Array

_REFERENCE_LATITUDE = {"equator": 0.0, "north": 90.0, "south": -90.0}


def panel_cards(panel: Panel, frame: SkyFrame, *, key: str = "", centred: bool = False) -> list[Card]:
    """`key` names an alternate description.

    `centred` moves the reference point to the middle of an HPX window, which must be clear of the polar zones.
    """
    chart, window = panel.chart, panel.window
    x, y = chart.reference
    lon = float(chart.center)
    if centred and chart.aspect == "equator":
        middle = (window.xs[0] + window.xs[-1]) / 2
        x, lon = middle, lon - (middle - x) * 45 / chart.nside
    return celestial_cards(
        frame,
        reference_pixel=(x - window.xs.start + 1, y - window.ys.start + 1),
        reference_point=(round(lon), _REFERENCE_LATITUDE[chart.aspect]),
        steps=(-chart.scale, chart.scale),
        matrix=chart.rotation,
        facets=4 if chart.aspect == "equator" else None,
        key=key,
    )


def celestial_cards(
    frame: SkyFrame,
    *,
    reference_pixel: tuple[float, float],
    reference_point: tuple[float, float],
    steps: tuple[float, float],
    matrix: Matrix,
    facets: int | None,
    key: str = "",
) -> list[Card]:
    """`facets` is the H of an HPX projection, or None for XPH."""
    cards = []
    for axis, name in enumerate(axis_names(frame.name)):
        number = f"{axis + 1}{key}"
        cards += [
            make_card(f"CTYPE{number}", f"{name}-{'HPX' if facets else 'XPH'}"),
            make_card(f"CUNIT{number}", "deg"),
            make_card(f"CRPIX{number}", float(reference_pixel[axis])),
            make_card(f"CRVAL{number}", float(reference_point[axis])),
            make_card(f"CDELT{number}", float(steps[axis])),
        ]
    if matrix != ((1, 0), (0, 1)):
        cards += [make_card(f"PC{i + 1}_{j + 1}{key}", float(matrix[i][j])) for i in (0, 1) for j in (0, 1)]
    if facets:
        cards += [
            make_card(f"PV2_1{key}", facets, "H: facets round the equator"),
            make_card(f"PV2_2{key}", 3, "K: tiers of facets"),
        ]
    else:
        cards.append(make_card(f"LONPOLE{key}", 180.0))
    return cards + system_cards(frame, key)


def counting_axis_cards(axis: int, name: str, first: float, step: float = 1.0, *, key: str = "") -> list[Card]:
    """An axis that numbers the planes of a stack."""
    return [
        make_card(f"CTYPE{axis}{key}", name),
        make_card(f"CRPIX{axis}{key}", 1.0),
        make_card(f"CRVAL{axis}{key}", float(first)),
        make_card(f"CDELT{axis}{key}", float(step)),
    ]


_ROUNDING = 5e-4  # the relative error of a number cut to four digits
_MAX_DRIFT = 0.1  # pixels


@dataclass(frozen=True)
class RecognisedPanel:
    """An image plane as a panel, and where the `[y, x]` of the panel's chart stand in the file."""

    panel: Panel
    to_file: Placement

    @classmethod
    def of(cls, panel: Panel) -> "RecognisedPanel":
        return cls(panel, Placement((-panel.window.xs.start, -panel.window.ys.start), (0, 1), (1, 0)))


def projection_of(keywords: Keywords) -> str:
    """The three-letter code of the first axis, or nothing if it has none."""
    match = re.fullmatch(r"....-(\w{3})(-\w+)?", keywords.word("CTYPE1"))
    return match[1] if match else ""


def image_frame(keywords: Keywords) -> SkyFrame:
    return described_frame(frame_of_axis(keywords.word(f"CTYPE{_celestial_axes(keywords)[0]}")[:4]), keywords)


def recognise(keywords: Keywords, width: int, height: int, *, nside_hint: int | None, turn: int = 0) -> RecognisedPanel:
    """`turn` is added to the reference longitude. Raises if pixel centres are not those of HEALPix."""
    lon, lat = _celestial_axes(keywords)
    aspect, center = _orientation(keywords, lon, lat)
    matrix = np.array([_degrees_per_pixel(keywords, axis) for axis in (lon, lat)])
    reference = np.array([keywords.real(f"CRPIX{axis}", 0) - 1 for axis in (1, 2)], float)
    image = _Image(matrix, reference, Window(range(height), range(width)), (center + turn) % 360)
    for doubled in (False, True):
        for chart, is_vouched_for in image.candidates(Chart(1, aspect, doubled=doubled), nside_hint):
            if view := image.view_on(chart, is_vouched_for):
                return view
    raise _off_grid(keywords, "its pixel size, rotation or reference point does not fit any nside")


@dataclass(frozen=True)
class _Image:
    matrix: Array
    reference: Array
    window: Window
    center: float

    def candidates(self, unit: Chart, hint: int | None) -> list[tuple[Chart, bool]]:
        """Charts whose scale is near, and whether more than the scale speaks for each."""
        with np.errstate(all="ignore"):
            estimate = float(unit.scale / np.sqrt(abs(np.linalg.det(self.matrix))))
        if not 0.5 < estimate < 1.5 * MAX_NSIDE:
            return []
        nearest = round(estimate)
        power = 1 << max(round(np.log2(estimate)), 0)
        likely = [nearest] if abs(estimate - nearest) < 1e-4 or is_power_of_two(nearest) else [power, nearest]
        by_width = max(self.window.shape) // (8 if unit.doubled else len(unit.window.xs)) or 1
        vouched = [hint] if hint and 0 < hint <= MAX_NSIDE else []
        if sorted(replace(unit, nside=by_width).window.shape) == sorted(self.window.shape):
            vouched.append(by_width)
        return [(replace(unit, nside=nside), nside in vouched) for nside in vouched + likely if nside <= MAX_NSIDE]

    def view_on(self, chart: Chart, is_vouched_for: bool) -> RecognisedPanel | None:
        ideal = np.diag([-chart.scale, chart.scale]) @ np.array(chart.rotation)
        measured = np.linalg.solve(ideal, self.matrix)
        steps = np.rint(measured)
        error = np.abs(measured - steps).max()
        reach = np.abs(self.reference).max() + max(self.window.shape)
        if error > _ROUNDING or reach > 16 * MAX_NSIDE or not np.array_equal(steps @ steps.T, np.eye(2)):
            return None
        if not is_vouched_for and error * np.abs(self._corners() - self.reference).max() > _MAX_DRIFT:
            return None
        # On HPX, a reference longitude between two quadrants only slides the equatorial zone along.
        center = round(self.center / 90) * 90
        slide = np.linalg.solve(ideal, [self.center - center, 0])
        origin = np.array(chart.reference) + slide - steps @ self.reference
        if np.abs(origin - np.rint(origin)).max() > _MAX_DRIFT:
            return None
        (x, y), ((x_by_x, x_by_y), (y_by_x, y_by_y)) = (
            np.rint(origin).astype(int).tolist(),
            steps.astype(int).tolist(),
        )
        to_chart = Placement((x, y), down=(x_by_y, y_by_y), across=(x_by_x, y_by_x))
        panel = Panel(replace(chart, center=center % 360), to_chart.window_of(self.window.ys, self.window.xs))
        if np.abs(slide).max() > _MAX_DRIFT and not _is_in_belt(panel):
            return None
        return RecognisedPanel(panel, to_chart.inverse())

    def _corners(self) -> Array:
        return np.array([[0, 0], [self.window.xs[-1], self.window.ys[-1]]])


def _is_in_belt(panel: Panel) -> bool:
    is_upright = panel.chart.aspect == "equator" and panel.chart.doubled
    return is_upright and panel.window & panel.chart.gapless_window == panel.window


def _celestial_axes(keywords: Keywords) -> tuple[int, int]:
    """The numbers of the longitude and the latitude axis."""
    first, second = keywords.word("CTYPE1"), keywords.word("CTYPE2")
    if first[4:] == second[4:] and first[4:] in ("-HPX", "-XPH"):
        for axes, (lon, lat) in (((1, 2), (first[:4], second[:4])), ((2, 1), (second[:4], first[:4]))):
            if (lon, lat) == ("RA--", "DEC-") or (lon[1:], lat) == ("LON", f"{lon[0]}LAT"):
                return axes
    raise _off_grid(keywords, f"its axes are {first!r} and {second!r}")


def _orientation(keywords: Keywords, lon: int, lat: int) -> tuple[Aspect, float]:
    """The aspect, and the central longitude that a chart in that aspect would have."""
    longitude, latitude = keywords.real(f"CRVAL{lon}", 0), keywords.real(f"CRVAL{lat}", 0)
    is_polar = projection_of(keywords) == "XPH"
    native_pole = keywords.real(f"PV{lon}_3", keywords.real("LONPOLE", 180 if is_polar and latitude < 0 else 0))
    fiducial = (keywords.real(f"PV{lon}_1", 0), keywords.real(f"PV{lon}_2", 90 * is_polar))
    if fiducial != (0, 90 * is_polar):
        raise _off_grid(keywords, "its fiducial point is moved")
    if is_polar and _is_near(latitude, 90):
        return "north", longitude - native_pole + 180
    if is_polar and _is_near(latitude, -90):
        return "south", longitude + native_pole - 180
    facets, tiers = keywords.real(f"PV{lat}_1", 4), keywords.real(f"PV{lat}_2", 3)
    if not is_polar and (facets, tiers) != (4, 3):
        raise _off_grid(keywords, f"its projection has H = {facets} and K = {tiers}, not 4 and 3")
    is_upright = _is_near(native_pole, 0) and keywords.real(f"PV{lon}_4", keywords.real("LATPOLE", 90)) > 0
    if is_polar or not _is_near(latitude, 0) or not is_upright:
        raise _off_grid(keywords, f"its projection is oblique (reference latitude {latitude}, LONPOLE {native_pole})")
    return "equator", longitude


def _degrees_per_pixel(keywords: Keywords, axis: int) -> list[float]:
    """One row of the linear transformation, in whichever of the three FITS forms it is given."""
    if (unit := keywords.text(f"CUNIT{axis}")).upper() not in ("", "DEG", "DEGREE", "DEGREES"):
        raise _off_grid(keywords, f"its axes are in {unit!r}, not degrees")
    has_pc, has_cd = (any(f"{stem}{i}_{j}" in keywords for i in (1, 2) for j in (1, 2)) for stem in ("PC", "CD"))
    if has_pc:
        return [keywords.real(f"CDELT{axis}", 1) * keywords.real(f"PC{axis}_{j}", axis == j) for j in (1, 2)]
    if has_cd:
        return [keywords.real(f"CD{axis}_{j}", 0) for j in (1, 2)]
    angle = np.radians(keywords.real("CROTA2", 0))
    turned = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]][axis - 1]
    return [keywords.real(f"CDELT{j}", 1) * turned[j - 1] for j in (1, 2)]


def _is_near(angle: float, target: float) -> bool:
    return abs((angle - target + 180) % 360 - 180) < 1e-8


def _off_grid(keywords: Keywords, reason: str) -> InputError:
    return InputError(
        f"{keywords.owner} is an image, but not on a HEALPix grid: {reason}. `hpxtool reproject` can resample it."
    )


def is_grid_image(hdu: Hdu) -> bool:
    """Whether it looks like one of our images, rather than a map."""
    keywords = hdu.keywords
    is_on_grid = projection_of(keywords) in ("HPX", "XPH") or keywords.word("CTYPE3") == "FACET"
    return hdu.is_image and len(hdu.axes) > 1 and not is_empty(hdu) and is_on_grid
