"""The matplotlib transform from longitudes and latitudes to the page of a scene."""

import numpy as np
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Transform
from numpy.typing import ArrayLike

from hpxtool.plotting.scenes import PlotPanel, Scene
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import Rotation
from hpxtool.types import Array

_SLACK = 0.01  # of a pixel, so that rounding does not hide a point on the very edge
_TOLERANCE = 2e-4  # of the picture's size: how far a drawn line may be from the true curve
_LONGEST_PIECE = np.radians(3)
_SHORTEST_PIECE = 1e-8  # radians
_BESIDE_SEAM = np.array([[3e-9], [1e-9]])  # degrees of longitude and latitude
_MAX_EXTRA_POINTS = 1 << 18
_DISTORTION_REACH = 1.3  # times the distance from the centre of an image to its corners
_CURVE_UNITS = 1e4  # across a path


class SkyTransform(Transform):
    """Converts (longitude, latitude) in degrees to the data coordinates of the axes that show a scene.

    A point that the picture does not show becomes NaN, which matplotlib leaves out. A line follows the shorter great
    circle from each point to the next, and is broken wherever the picture is interrupted.
    """

    input_dims = output_dims = 2

    def __init__(self, scene: Scene, rotation: Rotation) -> None:
        """`rotation` leads from the frame of the positions to that of the scene."""
        super().__init__()
        self._panels, self._rotation = scene.panels, rotation
        corners = np.hstack([panel.pixels_to_page(_corners(panel)) for panel in scene.panels])
        self._low, self._high = corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True)
        self._centre, self._reach = _valid_disc(scene.panels[0])

    def transform_non_affine(self, values: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            page, is_shown = self._to_page(*self._rotated(*_positions(values)))
        return np.where(is_shown, page, np.nan).T.reshape(np.shape(values))

    def transform_path_non_affine(self, path: Path) -> Path:
        lon, lat, is_joined = _straight_segments(path)
        with np.errstate(all="ignore"):
            page, is_joined = self._traced(lon, lat, is_joined)
        pieces: list[Array] = []
        index_by_start: dict[bytes, int] = {}
        for piece in np.split(page.T, np.flatnonzero(~is_joined) + 1):
            if len(piece) < 2:
                continue
            # The two ends of a ring that a seam cuts make one piece, which can then be filled.
            if (index := index_by_start.pop(piece[-1].tobytes(), None)) is not None:
                pieces[index] = np.vstack([piece[:-1], pieces[index]])
            else:
                index_by_start[piece[0].tobytes()] = len(pieces)
                pieces.append(piece)
        paths = [Path(piece, closed=bool((piece[0] == piece[-1]).all())) for piece in pieces]
        return Path.make_compound_path(*paths)

    def _rotated(self, lon: Array, lat: Array) -> Array:
        """Return the longitudes and latitudes in the frame of the scene."""
        rotated, is_valid = np.full((2, len(lon)), np.nan), ~np.isnan(lon + lat)
        if is_valid.any():
            rotated[:, is_valid] = self._rotation.of_degrees(lon[is_valid], lat[is_valid])
        return rotated

    def _to_page(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Return the x and y of positions in the frame of the scene, and whether the picture shows each."""
        page, is_shown = np.full((2, len(lon)), np.nan), np.zeros(len(lon), bool)
        if self._reach < np.inf:
            distances = np.linalg.norm(Directions.of_degrees(lon, lat).vectors() - self._centre, axis=0)
            lon, lat = np.where(distances < self._reach, [lon, lat], np.nan)
        for panel in self._panels:
            places = _places(panel, lon, lat)
            if len(self._panels) == 1:
                # A line needs its points beyond the edge too. There the axes clip it, but not between faces.
                page = panel.pixels_to_page(places[0])
            for pixels in places:
                is_new = panel.holds(pixels, _SLACK) & ~is_shown
                page[:, is_new] = panel.pixels_to_page(pixels[:, is_new])
                is_shown |= is_new
        return page, is_shown

    def _traced(self, lon: Array, lat: Array, is_joined: Array) -> tuple[Array, Array]:
        """Return points on the page along a line, and whether each is joined to the next.

        Each segment is halved until it is straight on the page. One that never becomes straight crosses a seam.
        """

        def to_page(vectors: Array) -> Array:
            # Without the shift, rounding would send a line along a seam from one side to the other at random.
            lon, lat = Directions.of_vectors(vectors).degrees() + _BESIDE_SEAM
            return self._to_page(lon, np.minimum(lat, 90))[0]

        # No one great circle joins opposite points, such as the poles, so their coordinates are averaged.
        vectors = Directions.of_degrees(lon, lat).vectors()
        opposite = np.flatnonzero(is_joined & (np.linalg.norm(vectors[:, 1:] + vectors[:, :-1], axis=0) < 1e-9))
        lon, lat = (np.insert(each, opposite + 1, (each[opposite] + each[opposite + 1]) / 2) for each in (lon, lat))
        is_joined = np.insert(is_joined, opposite, True)

        vectors = Directions.of_degrees(*self._rotated(lon, lat)).vectors()
        page, tolerance = to_page(vectors), _TOLERANCE * (self._high - self._low).max()
        doubtful = np.flatnonzero(is_joined)
        while doubtful.size and page.shape[1] < len(lon) + _MAX_EXTRA_POINTS:
            middles = vectors[:, doubtful] + vectors[:, doubtful + 1]
            middles /= np.linalg.norm(middles, axis=0)
            lengths = np.linalg.norm(vectors[:, doubtful] - vectors[:, doubtful + 1], axis=0)
            points = np.array([page[:, doubtful], to_page(middles), page[:, doubtful + 1]])
            is_straight = np.hypot(*(points[1] - (points[0] + points[2]) / 2)) <= tolerance
            is_outside = ((points < self._low).all(axis=0) | (points > self._high).all(axis=0)).any(axis=0)
            is_good = (is_straight | is_outside) & np.isfinite(points).all(axis=(0, 1))
            is_absent = np.isnan(points).all(axis=(0, 1))
            is_near = np.linalg.norm(middles - self._centre, axis=0) < self._reach + lengths
            is_long = is_near & (lengths > min(_LONGEST_PIECE, self._reach / 8))
            is_halved = is_long | (~is_good & ~is_absent & (lengths > _SHORTEST_PIECE))
            is_joined[doubtful] = is_good

            halved = doubtful[is_halved]
            vectors = np.insert(vectors, halved + 1, middles[:, is_halved], axis=1)
            page = np.insert(page, halved + 1, points[1][:, is_halved], axis=1)
            is_joined = np.insert(is_joined, halved, False)
            doubtful = ((halved + np.arange(len(halved)))[:, None] + [0, 1]).ravel()
        return page, is_joined


def _positions(values: ArrayLike) -> Array:
    """Return the longitudes and latitudes of some points. Both are NaN for a point that is not on the sphere."""
    points: Array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    lon, lat = points.reshape(-1, 2).T
    return np.where(np.isfinite(lon) & (np.abs(lat) <= 90), [lon, lat], np.nan)


def _straight_segments(path: Path) -> tuple[Array, Array, Array]:
    """Return the longitudes and latitudes of a path's points, and whether each point is joined to the next."""
    vertices, codes = np.array(path.vertices, float), path.codes
    if codes is not None and np.isin(codes, (Path.CURVE3, Path.CURVE4)).any():
        # matplotlib flattens a curve to about one unit, which in degrees would be too coarse.
        scale = _CURVE_UNITS / (np.ptp(vertices, axis=0).max() or 1)
        flat = path.cleaned(Affine2D().scale(scale))
        vertices, codes = np.divide(flat.vertices, scale), flat.codes
    codes = np.full(len(vertices), Path.LINETO) if codes is None else np.asarray(codes)
    starts = np.maximum.accumulate(np.where(codes == Path.MOVETO, np.arange(len(codes)), 0))
    lon, lat = _positions(np.where((codes == Path.CLOSEPOLY)[:, None], vertices[starts], vertices))
    return lon, lat, np.isin(codes[1:], (Path.LINETO, Path.CLOSEPOLY)) & ~np.isnan(lon[1:] + lon[:-1])


def _corners(panel: PlotPanel) -> Array:
    height, width = panel.shape
    return np.asarray(np.array([[0, width, 0, width], [0, 0, height, height]]) - 0.5)


def _valid_disc(panel: PlotPanel) -> tuple[Array, float]:
    """Return the centre and the radius, as a unit vector and a chord, of the sky in which a panel's WCS is valid.

    Far from its image, a distortion polynomial gives positions at random.
    """
    if panel.transform.is_distorted:
        corners = _corners(panel)
        vectors = Directions.of_degrees(*panel.pixels_to_sky(*np.c_[corners.mean(axis=1), corners])).vectors()
        if np.isfinite(vectors).all():
            return vectors[:, :1], _DISTORTION_REACH * np.linalg.norm(vectors - vectors[:, :1], axis=0).max()
    return np.zeros((3, 1)), np.inf


def _places(panel: PlotPanel, lon: Array, lat: Array) -> list[Array]:
    """Return the pixels at which a panel may show some positions, with the preferred place first."""
    pixels, layout = panel.sky_to_pixels(lon, lat), panel.chart_panel
    if layout is None or layout.chart.doubled or layout.chart.aspect != "equator" or layout.chart.facet4 == "split":
        return [pixels]
    # The WCS splits one facet between two corners of the diagonal layout, but the image has that facet whole.
    nside = layout.chart.nside
    in_chart = pixels + np.array([[layout.window.xs.start], [layout.window.ys.start]]) + 0.5
    upwards = 4 * nside * (in_chart < nside).all(axis=0)
    downwards = -4 * nside * (in_chart > 4 * nside).all(axis=0)
    if layout.chart.facet4 == "duplicate":
        return [pixels, pixels + upwards + downwards]
    return [pixels + (upwards if layout.chart.facet4 == "join-upper-right" else downwards)]
