"""Small TAN images of a map at many positions. All share one grid of offsets, which is rotated to each position."""

from collections.abc import Iterator
from math import prod

import numpy as np

from hpxtool.choices import Method
from hpxtool.errors import InputError
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split
from hpxtool.io import buffers
from hpxtool.io.stopping import check_stop
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.reprojection.flux_conserving import AreaAccumulator
from hpxtool.reprojection.interpolation import WORKERS, locate
from hpxtool.reprojection.output_grids import projection_cards
from hpxtool.reprojection.overlap import OverlapFinder
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.sampling import PointSampler
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import WcsTransform
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.discs import Discs
from hpxtool.sky.frames import qu_factors_towards, rotate_qu
from hpxtool.sky.pixel_grid import PixelGrid, pixel_centres
from hpxtool.types import Array

_PIXELS_AT_ONCE = 1 << 16
_VALUES_AT_ONCE = 1 << 21
_MIN_WIDTH_FOR_THREADS = 256  # in pixels of the finer grid


class _TangentPlane(WcsTransform):
    """The TAN projection with north up and east to the left, or on the Earth to the right."""

    projection = "TAN"
    is_graticule = False

    def __init__(self, axes: Array, centre: tuple[float, float], pixel_size: float, frame: SkyFrame) -> None:
        """`axes` are those of `stamp_axes`, and `centre` is the y and x of the stamp's position."""
        self.steps = np.diag([pixel_size if frame.name == "earth" else -pixel_size, pixel_size])
        self.reference_pixel, self.reference_longitude, self._axes = centre, 0, axes

    def offsets(self, ys: Array, xs: Array) -> Array:
        """Return unit vectors whose components are towards the east, the north and the centre."""
        east, north = (
            np.radians(self.steps[0, 0] * (xs - self.reference_pixel[1])),
            np.radians(self.steps[1, 1] * (ys - self.reference_pixel[0])),
        )
        return np.asarray(np.broadcast_arrays(east, north, 1) / np.sqrt(1 + east * east + north * north))

    def vectors(self, ys: Array, xs: Array) -> Array:
        offsets = self.offsets(ys, xs)
        vectors: Array = self._axes.T @ offsets.reshape(3, -1)
        return vectors.reshape(offsets.shape)

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return Directions.of_vectors(self.vectors(ys, xs)).degrees()

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        return self.points(Directions.of_degrees(lon, lat).vectors())

    def points(self, vectors: Array) -> tuple[Array, Array]:
        east, north, centre = (self._axes @ vectors.reshape(3, -1)).reshape(vectors.shape)
        scale = np.degrees(1 / np.where(centre > 0, centre, np.nan))
        y, x = self.reference_pixel
        return north * scale / self.steps[1, 1] + y, east * scale / self.steps[0, 0] + x


class _StampGrid(WcsGrid):
    """The grid of a stamp, or of some of its rows. Thousands are made, so it avoids the general case's work."""

    transform: _TangentPlane
    has_off_sky_pixels = False

    def directions(self, ys: Array, xs: Array) -> Directions:
        return Directions.of_vectors(self.transform.vectors(ys, xs))

    def points(self, directions: Directions) -> tuple[Array, Array]:
        return self.transform.points(directions.vectors())

    def disc(self) -> Discs:
        """Return a disc around the grid."""
        ys, xs = np.array([(0.5, 0, 0, 1, 1), (0.5, 0, 1, 0, 1)]) * np.array(self.shape)[:, None]
        centre, corners = np.split(self.transform.vectors(ys, xs), [1], axis=1)
        return Discs(centre, 1.01 * separation(corners, centre).max(keepdims=True))


def stamp_axes(lon: Array, lat: Array) -> Array:
    """Return the unit vectors towards the east, the north and the centre of each stamp, in the shape (3, 3, n)."""
    return np.array(
        [Directions.of_degrees(*each).vectors() for each in ((lon + 90, 0 * lat), (lon, lat + 90), (lon, lat))]
    )


class OffsetGrid(WcsGrid):
    """The grid of a stack, or of stamps at several positions. Its pixels have offsets, but no place on the sky."""

    def __init__(self, at_origin: WcsGrid, first: WcsGrid | None, refusal: str) -> None:
        """`first` is the grid of the first stamp, if that has a position."""
        super().__init__(at_origin.transform, at_origin.shape, frame=at_origin.frame)
        self.at_origin, self.first, self._refusal = at_origin, first, refusal

    def areas(self, ys: Array, xs: Array) -> Array:
        return self.at_origin.areas(ys, xs)

    # Every step that relates the pixels to the sky uses one of these two methods.

    def directions(self, ys: Array, xs: Array) -> Directions:
        raise InputError(self._refusal)

    def points(self, directions: Directions) -> tuple[Array, Array]:
        raise InputError(self._refusal)


class Stamper:
    """Computes stamps of `size` by `size` pixels in `frame`. Any thread may call `read`."""

    def __init__(
        self, sky: SkyMap, source: PixelGrid, frame: SkyFrame, size: int, pixel_size: float, method: Method | None
    ) -> None:
        self._source, self._frame, self._size, self._pixel_size = source, frame, size, pixel_size
        self._plane = _TangentPlane(stamp_axes(np.zeros(1), np.zeros(1))[..., 0], (size / 2,) * 2, pixel_size, frame)
        cards = projection_cards("TAN", frame, (0, 0), pixel_size, (size + 1) / 2, (size + 1) / 2)
        self.grid = WcsGrid(self._plane, (size, size), frame=frame, cards=cards)
        """The grid of a stamp at longitude 0 and latitude 0."""
        self.plan = RegriddingPlan(sky, source, self.grid, method, is_partial=True, always_rotates_qu=True)
        pixels = min(_PIXELS_AT_ONCE, _VALUES_AT_ONCE // len(sky.columns))
        self.bands = list(split(range(size), max(pixels // size, 1)))
        """The rows of a stamp that are read at a time. A small stamp has one band."""
        self._batch_size = max(pixels // size**2, 1)
        is_narrow = size * max(pixel_size / source.pixel_size, 1) < _MIN_WIDTH_FOR_THREADS
        self.workers = 1 if is_narrow and any(each.method == "area" for each in self.plan.methods) else WORKERS
        """How many threads to use. The overlaps of a small stamp are small arrays, on which threads only wait."""
        buffers.retain_freed_memory()

    def batches(self, count: int) -> Iterator[range]:
        """Divide `count` stamps into batches for `read`."""
        return split(range(count), self._batch_size)

    def read(self, centres: Array, rows: range) -> list[Array]:
        """Return each column's stored values in some rows of stamps, in the shape (n, rows, size).

        Each row of `centres` is a longitude and a latitude. The stamp of a NaN centre is blank.
        """
        plan, axes = self.plan, stamp_axes(*centres.T)
        methods, to_source = dict(enumerate(plan.methods)), plan.rotation.inverse
        offsets = self._plane.offsets(*pixel_centres(Window(rows, range(self._size))))
        vectors = np.matmul(axes.transpose(1, 2, 0), offsets.reshape(3, -1))
        # Q and U are rotated from the local north to the stamp's y axis, whose lines all meet in the direction `north`.
        north = axes[1][..., None]
        results = self._by_area(axes, rows)
        for q, u in (pair for pair in plan.pairs if pair[0] in results):
            factors = qu_factors_towards(north, Directions.of_vectors(vectors), plan.convention)
            results[q], results[u] = rotate_qu(results[q], results[u], factors)
        if len(results) < len(methods):
            directions = Directions.of_vectors(to_source.rotate_vectors(vectors))
            results |= PointSampler(locate(self._source, directions), [methods]).values(
                methods,
                plan.pairs,
                lambda: qu_factors_towards(to_source.rotate_vectors(north), directions, plan.convention),
            )
        with np.errstate(over="ignore"):
            return [
                results[at].astype(column.source.dtype).reshape(-1, len(rows), self._size)
                for at, column in enumerate(plan.results)
            ]

    def _by_area(self, axes: Array, rows: range) -> dict[int, Array]:
        """Return the values of the columns whose method is `area`. Each stamp has overlaps of its own."""
        plan, shape = self.plan, (len(rows), self._size)
        methods = {at: method for at, method in enumerate(plan.methods) if method.method == "area"}
        outputs = {at: method.reduction.output for at, method in methods.items()}
        results = {at: np.full((axes.shape[-1], prod(shape)), each.blank, each.dtype) for at, each in outputs.items()}
        pairs = [pair for pair in plan.pairs if pair[0] in methods]
        centre = self._size / 2 - rows.start, self._size / 2
        for stamp in np.flatnonzero(~np.isnan(axes).any(axis=(0, 1))).tolist() if methods else ():
            plane = _TangentPlane(axes[..., stamp], centre, self._pixel_size, self._frame)
            grid = _StampGrid(plane, shape, frame=self._frame)
            finder = OverlapFinder(self._source, plan.rotation, grid)
            sums = AreaAccumulator(finder, methods, pairs, plan.convention, None, has_edges=False)
            for _ in sums.accumulate(grid.disc().rotate(plan.rotation.inverse), threads=False):
                check_stop()
            for at, values in sums.read(grid.window):
                results[at][stamp] = values.reshape(-1)
        return results
