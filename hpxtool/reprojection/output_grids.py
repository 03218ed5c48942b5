"""Choosing the WCS and the size of an output image of the whole sky or of a disc, in any projection."""

import math

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.fits.cards import Card, make_card
from hpxtool.geometry.placement import Window
from hpxtool.headers.frames import axis_names, system_cards
from hpxtool.model.skymap import SkyFrame
from hpxtool.reprojection.coarse_grid import map_lattice
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import CYLINDRICAL
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.discs import Disc, Discs
from hpxtool.sky.pixel_grid import pixel_centres
from hpxtool.sky.shapes import BoxRegion
from hpxtool.types import Array

_CONIC = ("COP", "COE", "COD", "COO")
ZENITHAL = ("TAN", "ZEA", "SIN", "ARC", "STG", "AZP", "SZP", "ZPN", "AIR")
PROJECTIONS = (
    *ZENITHAL,
    *CYLINDRICAL,
    "MOL",
    "AIT",
    "SFL",
    "PAR",
    *_CONIC,
    "BON",
    "PCO",
    "TSC",
    "CSC",
    "QSC",
    "HPX",
    "XPH",
)

_EQUAL_AREA = ("ZEA", "CEA", "MOL", "AIT", "SFL", "PAR", "COE", "BON", "QSC", "HPX", "XPH")
# PV2_1 for the projections that have no default for it.
_PARAMETER = dict.fromkeys((*_CONIC, "BON"), 45.0) | {"ZPN": 1.0}
# The distance from the reference point, in degrees, at which a projection diverges.
_MAX_RADIUS = dict.fromkeys(("TAN", "AZP", "SZP", "COP"), 90) | {"STG": 180, "AIR": 180, "COO": 135}
_WIDEST_TAN = 60
_MERCATOR_LIMIT = 85.0511287798  # the latitude at which the whole map is square
_MAX_PIXELS = 1 << 40  # along a side


def check_projection(code: str) -> str:
    if code.upper() not in PROJECTIONS:
        raise OptionError(f"--projection is {code!r}, but must be one of {', '.join(PROJECTIONS)}.")
    return code.upper()


class ProjectedField:
    """A projection, and the rectangle of its plane that holds a disc, a box or the whole sky."""

    def __init__(
        self, projection: str | None, frame: SkyFrame, disc: Disc | None, box: BoxRegion | None = None
    ) -> None:
        """With a `box`, `disc` is the disc around it."""
        default = "CAR" if box or disc is None else "TAN" if disc[2] <= _WIDEST_TAN else "ZEA"
        code = default if projection is None else check_projection(projection)
        self.projection, self._frame = code, frame
        lon, lat, radius = disc or (0, 90 if code == "XPH" else 45 if code in _CONIC else 0, 180)
        if radius >= _MAX_RADIUS.get(code, 360):
            raise OptionError(
                f"{code} cannot show {'a disc so wide' if disc else 'the whole sky'}. "
                f"Give a --region with a radius below {_MAX_RADIUS[code]} degrees, or use ZEA or MOL."
            )
        if box and (code not in ZENITHAL or box.width <= 180):
            lon, lat = box.centre()
        # A cylindrical projection keeps its reference point on the equator, so that its rows are parallels.
        self._reference = (lon % 360, 0 if code in CYLINDRICAL else lat)
        self._limits = self._limits_of(lon, lat, radius, box)
        highest = max(box.north, -box.south) if box and not box.rotation else abs(lat) + radius
        is_cut = (code == "SIN" and radius > 90) or (code == "MER" and highest > _MERCATOR_LIMIT)
        shown = "one hemisphere" if code == "SIN" else "latitudes up to 85 degrees"
        self.notes = [f"{code} shows only {shown}."] if is_cut else []

    @property
    def width(self) -> float:
        """The longer side, in degrees of the plane."""
        return max(high - low for low, high in self._limits)

    @property
    def spans_all_longitudes(self) -> bool:
        low, high = self._limits[1]
        return self.projection in CYLINDRICAL and high - low > 360 - 1e-6

    def grid(self, pixel_size: float, *, round_up: bool) -> WcsGrid:
        """Return the image's grid. Its size is rounded up, except for a zenithal projection without `round_up`."""
        round_up = round_up or self.projection not in ZENITHAL
        counts = (min((high - low) / pixel_size, _MAX_PIXELS) for low, high in self._limits)
        height, width = (max(math.ceil(count - 1e-4) if round_up else round(count), 1) for count in counts)
        y, x = (round(-(low + high) / 2 / pixel_size, 6) for low, high in self._limits)
        return WcsGrid.of_cards(
            "The output", self._cards(pixel_size, y + (height + 1) / 2, x + (width + 1) / 2), (height, width)
        )

    def _cards(self, step: float, y: float, x: float) -> list[Card]:
        return projection_cards(self.projection, self._frame, self._reference, step, y, x)

    def _limits_of(self, lon: float, lat: float, radius: float, box: BoxRegion | None) -> list[tuple[float, float]]:
        """Return the range of y and the range of x, in degrees from the reference point."""
        plane = WcsGrid.of_cards("The output", self._cards(1, 0.5, 0.5), (1 << 10, 1 << 10))
        # Every projection has its extremes on the disc's rim, or next to its own poles and seams.
        lons, lats = np.meshgrid(np.linspace(-180, 180, 73), np.linspace(-90, 90, 181))
        own = Directions.of_degrees(lon + lons * (1 - 1e-12), lats * (1 - 1e-12)).vectors().reshape(3, -1)
        if box:
            # In the box's own frame, its lattice has all the extremes.
            inner = own[:, box.contains(Directions.of_vectors(own))] if box.rotation else own[:, :0]
            vectors = np.hstack([inner, box.lattice()])
        else:
            own = own[:, separation(own, Directions.of_degrees(lon, lat).vectors()[:, None]) <= math.radians(radius)]
            vectors = np.hstack([own, _disc_points(lon, lat, min(radius, 180 - 1e-4))])
        if self.projection == "MER":
            vectors[2] = np.clip(vectors[2], *np.sin(np.radians([-_MERCATOR_LIMIT, _MERCATOR_LIMIT])))
            vectors[:2] *= np.sqrt(1 - vectors[2] ** 2) / np.maximum(np.hypot(*vectors[:2]), 1e-300)
        return [
            (float(np.nanmin(each)), float(np.nanmax(each))) for each in plane.points(Directions.of_vectors(vectors))
        ]


def projection_cards(
    code: str, frame: SkyFrame, reference: tuple[float, float], step: float, y: float, x: float
) -> list[Card]:
    """Return a WCS with square pixels and north up, whose `reference` position is at the FITS pixel (x, y)."""
    cards = []
    # The sky is seen from inside, and the Earth from outside.
    steps = (step if frame.name == "earth" else -step, step)
    for axis, name, pixel, value, own in zip((1, 2), axis_names(frame.name), (x, y), reference, steps, strict=True):
        values: dict[str, str | float] = {"CTYPE": f"{name}-{code}", "CUNIT": "deg"}
        values |= {"CRPIX": float(pixel), "CRVAL": float(value), "CDELT": float(own)}
        cards += [make_card(f"{stem}{axis}", card_value) for stem, card_value in values.items()]
    if code in _PARAMETER:
        cards.append(make_card("PV2_1", _PARAMETER[code]))
    if code in (*ZENITHAL, "XPH"):
        # At the north pole, the default would rotate the image by 180 degrees.
        cards.append(make_card("LONPOLE", 180.0))
    return cards + system_cards(frame)


def constant_area(grid: WcsGrid) -> float | None:
    """Return the area of a pixel in steradians, or None unless all pixels have the same area."""
    if grid.projection not in _EQUAL_AREA or grid.transform.is_distorted:
        return None
    areas = grid.areas(*grid.sample_points(16))
    return float(f"{np.median(areas[areas > 0]):.7g}") if (areas > 0).any() else None


def pixel_areas(grid: WcsGrid, window: Window) -> Array:
    """Return the area of each pixel in steradians, to a part in a thousand or better. It is 0 off the sky."""

    def relative_areas(ys: Array, xs: Array) -> tuple[Array, Array]:
        areas = grid.areas(ys, xs) / grid.mean_pixel_area
        return areas, areas

    ys, xs = pixel_centres(window)
    return np.asarray(np.nan_to_num(map_lattice(relative_areas, ys[:, 0], xs)[0]) * grid.mean_pixel_area)


def discs_of(grid: WcsGrid, count: int) -> Discs:
    """Return discs that cover an image, centred on a lattice with `count` points along each side."""
    vectors = grid.directions(*grid.sample_points(count)).vectors()
    gaps = np.full((2, count + 1, count + 1), np.nan)
    gaps[0, 1:-1, :-1], gaps[1, :-1, 1:-1] = (
        separation(vectors[:, 1:], vectors[:, :-1]),
        separation(vectors[:, :, 1:], vectors[:, :, :-1]),
    )
    radii = np.fmax.reduce([gaps[0, 1:, :-1], gaps[0, :-1, :-1], gaps[1, :-1, 1:], gaps[1, :-1, :-1]])
    if not np.isfinite(radii).all():
        return Discs.whole_sky()  # the area between the last point and the edge of the projection is unknown
    return Discs(vectors.reshape(3, -1), 1.25 * radii.reshape(-1))


def sky_area(grid: WcsGrid) -> float:
    """Estimate the area that an image covers, in steradians."""
    return float(np.nan_to_num(grid.areas(*grid.sample_points(32))).mean()) * math.prod(grid.shape)


def _disc_points(lon: float, lat: float, radius: float) -> Array:
    """Return unit vectors on circles around a position, out to `radius`."""
    bearings, distances = (
        np.radians(np.tile(np.arange(360), 37)),
        np.radians(np.repeat(np.linspace(0, radius, 37), 360)),
    )
    centre, east, north = (
        Directions.of_degrees(*each).vectors()[:, None] for each in ((lon, lat), (lon + 90, 0), (lon, lat + 90))
    )
    outwards = north * np.cos(bearings) + east * np.sin(bearings)
    points: Array = centre * np.cos(distances) + outwards * np.sin(distances)
    return points
