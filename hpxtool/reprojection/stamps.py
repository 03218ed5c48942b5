"""Small TAN images of a map at many positions. All share one grid of offsets, which is rotated to each position."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from hpxtool.choices import Method
from hpxtool.errors import InputError
from hpxtool.geometry.ranges import split
from hpxtool.model.skymap import SkyFrame, SkyMap
from hpxtool.reprojection.interpolation import locate
from hpxtool.reprojection.output_grids import projection_cards
from hpxtool.reprojection.regridding import RegriddingPlan
from hpxtool.reprojection.sampling import PointSampler
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import WcsTransform
from hpxtool.sky.directions import Directions
from hpxtool.sky.frames import qu_factors_towards, rotate_qu
from hpxtool.sky.pixel_grid import PixelGrid, pixel_centres
from hpxtool.types import Array

_PIXELS_AT_ONCE = 1 << 16
_VALUES_AT_ONCE = 1 << 21


class _TangentPlane(WcsTransform):
    """The TAN projection with north up and east to the left, or on the Earth to the right."""

    projection = "TAN"
    is_graticule = False

    def __init__(self, lon: float, lat: float, size: int, pixel_size: float, frame: SkyFrame) -> None:
        self.steps = np.diag([pixel_size if frame.name == "earth" else -pixel_size, pixel_size])
        self.reference_pixel = (size / 2, size / 2)
        self.reference_longitude, self.reference_latitude = lon, lat
        self._axes = stamp_axes(np.array([lon]), np.array([lat]))[..., 0]

    def offsets(self, ys: Array, xs: Array) -> Array:
        """Return unit vectors whose components are towards the east, the north and the centre."""
        east, north = (
            np.radians(self.steps[0, 0] * (xs - self.reference_pixel[1])),
            np.radians(self.steps[1, 1] * (ys - self.reference_pixel[0])),
        )
        return np.asarray(np.broadcast_arrays(east, north, 1) / np.sqrt(1 + east * east + north * north))

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return Directions.of_vectors(np.tensordot(self._axes, self.offsets(ys, xs), (0, 0))).degrees()

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        east, north, centre = np.tensordot(self._axes, Directions.of_degrees(lon, lat).vectors(), 1)
        scale = np.degrees(1 / np.where(centre > 0, centre, np.nan))
        y, x = self.reference_pixel
        return north * scale / self.steps[1, 1] + y, east * scale / self.steps[0, 0] + x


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
        self._sky, self._source, self._frame = sky, source, frame
        self._size, self._pixel_size = size, pixel_size
        plane = _TangentPlane(0, 0, size, pixel_size, frame)
        cards = projection_cards("TAN", frame, (0, 0), pixel_size, (size + 1) / 2, (size + 1) / 2)
        self.grid = WcsGrid(plane, (size, size), frame=frame, cards=cards)
        """The grid of a stamp at longitude 0 and latitude 0."""
        self.plan = RegriddingPlan(sky, source, self.grid, method, is_partial=True, always_rotates_qu=True)
        self._offsets = plane.offsets(*pixel_centres(self.grid.window)).reshape(3, -1)

    def batches(self, count: int) -> list[range]:
        """Divide `count` stamps into batches for `read`."""
        pixels = min(_PIXELS_AT_ONCE, _VALUES_AT_ONCE // len(self._sky.columns))
        return list(split(range(count), max(pixels // self._size**2, 1)))

    def read(self, lon: Array, lat: Array) -> list[Array]:
        """Return each column's stored values at some centres, in the shape (n, size, size). A NaN centre is blank."""
        plan, axes = self.plan, stamp_axes(lon, lat)
        vectors, to_source = np.matmul(axes.transpose(1, 2, 0), self._offsets), plan.rotation.inverse
        # Q and U are rotated from the local north to the stamp's y axis, whose lines all meet in the direction `north`.
        north, methods = axes[1][..., None], dict(enumerate(plan.methods))
        directions = Directions.of_vectors(to_source.rotate_vectors(vectors))
        sampler = PointSampler(locate(self._source, directions), [methods])
        results = dict(
            sampler.values(
                methods,
                plan.pairs,
                lambda: qu_factors_towards(to_source.rotate_vectors(north), directions, plan.convention),
            )
        )
        if by_area := self._by_area(lon, lat):
            results |= by_area
            for q, u in (pair for pair in plan.pairs if pair[0] in by_area):
                factors = qu_factors_towards(north, Directions.of_vectors(vectors), plan.convention)
                results[q], results[u] = rotate_qu(results[q], results[u], factors)
        with np.errstate(over="ignore"):
            return [
                results[at].astype(column.source.dtype).reshape(-1, *self.grid.shape)
                for at, column in enumerate(plan.results)
            ]

    def _by_area(self, lon: Array, lat: Array) -> dict[int, Array]:
        """Reproject each stamp by itself, which is far slower than sampling it."""
        chosen = {at: method for at, method in enumerate(self.plan.methods) if method.method == "area"}
        if not chosen:
            return {}
        columns = [replace(each.column, field=replace(each.column.field, is_helper=False)) for each in chosen.values()]
        sky = replace(self._sky, columns=columns + [each.weight.as_helper() for each in chosen.values() if each.weight])
        outputs = [method.reduction.output for method in chosen.values()]
        results = [np.full((len(lon), self._size**2), output.blank, output.dtype) for output in outputs]
        for row in np.flatnonzero(~np.isnan(lon + lat)).tolist():
            plane = _TangentPlane(lon[row], lat[row], self._size, self._pixel_size, self._frame)
            grid = WcsGrid(plane, self.grid.shape, frame=self._frame)
            plan = RegriddingPlan(sky, self._source, grid, "area", always_rotates_qu=True)
            plan.rotation = self.plan.rotation  # so that its matrix is computed only once
            with ExitStack() as stack:
                for result, values in zip(results, plan.start(stack, progress=False).read(grid.window), strict=True):
                    result[row] = values.reshape(-1)
        return dict(zip(chosen, results, strict=True))
