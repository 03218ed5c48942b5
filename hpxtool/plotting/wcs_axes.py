"""The pixels of astropy's `WCSAxes`, onto which a map is resampled."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpxtool.errors import OptionError
from hpxtool.headers.image_wcs import frame_of_wcs, quiet_astropy
from hpxtool.objects import WCS
from hpxtool.plotting import scenes
from hpxtool.plotting.scenes import Scene
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.reprojection.wcs_transforms import WcslibTransform, WcsTransform
from hpxtool.types import Array


class _WindowTransform(WcsTransform):
    """The WCS of a rectangle that begins at the pixel `origin`, (y, x), and whose pixels are `step` times as wide."""

    def __init__(self, whole: WcsTransform, origin: tuple[int, int], step: int) -> None:
        self._whole, (self._y, self._x), self._step = whole, origin, step
        self.projection, self.steps = whole.projection, whole.steps * step
        y, x = whole.reference_pixel
        self.reference_pixel = ((y - self._y) / step, (x - self._x) / step)
        self.reference_longitude, self.reference_latitude = whole.reference_longitude, whole.reference_latitude
        self.is_distorted, self.has_lookup_tables = whole.is_distorted, whole.has_lookup_tables
        self.is_upright, self.is_graticule = whole.is_upright, whole.is_graticule
        self.has_true_longitudes = whole.has_true_longitudes

    def to_sky(self, ys: Array, xs: Array) -> tuple[Array, Array]:
        return self._whole.to_sky(ys * self._step + self._y, xs * self._step + self._x)

    def to_pixels(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        ys, xs = self._whole.to_pixels(lon, lat)
        return (ys - self._y) / self._step, (xs - self._x) / self._step


@dataclass(frozen=True)
class WcsView:
    """The part of its WCS that a `WCSAxes` shows."""

    grid: WcsGrid
    to_page: Array
    """A 3 x 3 affine matrix from the pixels of `grid` to those of the axes."""
    limits: list[tuple[float, float]]
    """The limits of x and of y."""

    @classmethod
    def of(cls, axes: Any) -> "WcsView":
        if not (isinstance(axes.wcs, WCS) and axes.wcs.has_celestial):
            raise OptionError(
                "ax is a WCSAxes whose projection is not an astropy.wcs.WCS with a longitude and a latitude. "
                "Make the axes with projection=wcs.celestial."
            )
        with quiet_astropy():
            wcs = axes.wcs.deepcopy() if axes.wcs.naxis == 2 else axes.wcs.celestial
            wcs.wcs.set()
        limits = _limits(axes, wcs)
        (left, right), (low, high) = ((math.floor(min(each) + 0.5), math.ceil(max(each) + 0.5)) for each in limits)
        step = math.ceil(max(right - left, high - low) / scenes.MAX_SIDE)
        # The shape says only where a distortion is worth inverting.
        whole = WcslibTransform(wcs, (max(high, high - low), max(right, right - left)))
        shape = (math.ceil((high - low) / step), math.ceil((right - left) / step))
        grid = WcsGrid(_WindowTransform(whole, (low, left), step), shape, frame=frame_of_wcs(wcs))
        to_page = np.array([[step, 0, left + (step - 1) / 2], [0, step, low + (step - 1) / 2], [0, 0, 1]])
        _check_axes_order(axes, wcs)
        return cls(grid, to_page, limits)

    def placed(self, scene: Scene) -> Scene:
        """Return a scene on `grid`, with the pixels of the axes as its page."""
        return replace(scene, panels=[replace(scene.panels[0], to_page=self.to_page)], is_cut_out=True)


def _limits(axes: Any, wcs: Any) -> list[tuple[float, float]]:
    """Return the limits that the user set, or else those of the WCS's shape, or else those of what is drawn."""
    limits = [axes.get_xlim(), axes.get_ylim()]
    for number, is_automatic in enumerate((axes.get_autoscalex_on(), axes.get_autoscaley_on())):
        if is_automatic and wcs.pixel_shape and wcs.pixel_shape[number]:
            limits[number] = (-0.5, wcs.pixel_shape[number] - 0.5)
        elif is_automatic and not axes.has_data():
            raise OptionError(
                "ax is a WCSAxes without limits, and its WCS has no shape, so the size of the picture is unknown. "
                "Call ax.set_xlim and ax.set_ylim first, or set wcs.pixel_shape."
            )
    return limits


def _check_axes_order(axes: Any, wcs: Any) -> None:
    """Raise OptionError if the argument `slices` of the axes, which they do not keep, exchanged or replaced an axis."""
    pixels = wcs.wcs.crpix + np.array([[0.3, -0.6], [-0.7, 0.2], [-1.2, -1.9]])
    with quiet_astropy():
        shown = axes.get_transform("world").inverted().transform(axes.transData.transform(pixels))
        expected = wcs.all_pix2world(pixels, 0)
    if shown.shape != expected.shape or not np.allclose(shown, expected, rtol=0, atol=1e-9, equal_nan=True):
        raise OptionError(
            "ax is a WCSAxes whose x and y are not the two celestial axes of its WCS, in that order. "
            "Make the axes with projection=wcs.celestial, and without slices."
        )
