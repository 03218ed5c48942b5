"""The statistics of `info --stats`, and its check for a wrong ORDERING."""

import math
from dataclasses import dataclass

import numpy as np

from hpxtool.choices import Ordering
from hpxtool.geometry.facets import SKY_SQUARE_DEGREES, is_power_of_two, pixel_count
from hpxtool.model.cells import indices_to_pixels
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.skymap import Scaling
from hpxtool.types import Array, Indices

_PROBE_NSIDE = 32
_MIN_DIFFERING_PAIRS = 30
_ROUGHNESS_RATIO = 2.0


_USUAL_SENTINELS = (-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, -99, 99, -999, 999, -9999, 9999, -99999)
_OUTLIER_GAP = 100  # as a multiple of the range of all other values


@dataclass
class _Extreme:
    """The lowest value so far, the number of pixels that have it, and the next lowest value."""

    value: float = math.inf
    pixels: int = 0
    next: float = math.inf

    def add(self, value: float, pixels: int, following: float) -> None:
        lowest = min(self.value, value)
        self.next = min(each for each in (self.value, value, self.next, following, math.inf) if each > lowest)
        self.value, self.pixels = lowest, self.pixels * (self.value == lowest) + pixels * (value == lowest)


class Statistics:
    """Running statistics of one column. The range, the mean and the sum include only finite values."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._valid = self._infinite = 0
        self._area: float = 0  # in pixels, which is less than their number if some count only in part
        self._finite_area: float = 0
        self._mean = 0.0
        self._sum: float = 0
        self._low, self._high = _Extreme(), _Extreme()  # the second holds negated values

    def add(self, values: Array, weight: int, fractions: Array | None = None) -> None:
        """Add stored values that are not blank, each of which covers `weight` pixels, or a fraction of one."""
        values = values.astype(values.dtype.newbyteorder("="))
        is_finite = np.isfinite(values)
        finite = values if is_finite.all() else values[is_finite]
        self._valid += values.size * weight
        self._area += values.size * weight if fractions is None else float(fractions.sum())
        self._infinite += (values.size - finite.size) * weight
        if not finite.size:
            return
        low, high = finite.min().item(), finite.max().item()
        for end, sign, value, other in ((self._low, 1, low, high), (self._high, -1, high, low)):
            if sign * value < end.next:
                is_end = finite == value
                rest = np.where(is_end, finite.dtype.type(other), finite)
                following = (rest.min() if sign > 0 else rest.max()).item()
                end.add(sign * value, int(np.count_nonzero(is_end)) * weight, sign * following)
        area = finite.size * weight if fractions is None else float(fractions[is_finite].sum())
        self._finite_area += area
        with np.errstate(all="ignore"):
            # Dividing first keeps the largest floats from overflowing.
            if fractions is None:
                mean, total = float((self._scaling.apply(finite) / finite.size).sum()), self._total(finite) * weight
            else:
                mean = float((self._scaling.apply(finite) * (fractions[is_finite] / area)).sum())
                total = mean * area
        share = area / self._finite_area
        self._mean, self._sum = self._mean * (1 - share) + share * mean, self._sum + total

    def _total(self, stored: Array) -> float:
        """Return the sum of the physical values. For integers it is exact, and is a Python int."""
        if stored.dtype.kind == "f" or not self._scaling.keeps_integers:
            return float(self._scaling.apply(stored).sum())
        wide = stored.astype(np.int64)
        return (int((wide >> 32).sum()) << 32) + int((wide & 0xFFFFFFFF).sum()) + self._scaling.zero * stored.size

    def facts(self, pixels: float) -> dict[str, float | None]:
        """Return the statistics as `info` reports them, given how many pixels would cover the whole sky."""
        counts = {
            "coverage": min(self._area / pixels, 1.0),
            "valid_pixels": self._valid,
            "infinite_pixels": self._infinite,
            "area_deg2": self._area / pixels * SKY_SQUARE_DEGREES,
            "sum": finite_or_none(self._sum),
            "integral": finite_or_none(self._sum * 4 * math.pi / pixels),
        }
        low, high = sorted(map(self._physical, (self._low.value, -self._high.value)))
        if not np.isfinite([float(low), float(high), self._mean]).all():
            return {**counts, "min": None, "max": None, "mean": None}
        return {**counts, "min": low, "max": high, "mean": min(max(self._mean, low), high)}

    def likely_sentinel(self) -> tuple[float, int] | None:
        """Return a repeated value that lies far from all others, and so may mean "no data", with its pixel count."""
        for end, other, sign in ((self._low, self._high, 1), (self._high, self._low, -1)):
            gap, rest = end.next - end.value, -other.value - end.next
            if end.pixels > 1 and math.isfinite(gap):
                value = self._physical(sign * end.value)
                is_usual = value in _USUAL_SENTINELS or abs(value) >= 1e20
                if gap > rest * (1 if is_usual else _OUTLIER_GAP) and (is_usual or rest > 0):
                    return value, end.pixels
        return None

    def _physical(self, stored: float) -> float:
        return self._scaling.zero + self._scaling.scale * stored


def finite_or_none(number: float) -> float | None:
    """Return the number, or None if it is infinite or NaN, which JSON cannot hold."""
    return number if math.isfinite(number) else None


def is_smoother_in_other_ordering(source: FullSkySource, ordering: Ordering) -> bool:
    """Return whether the map looks much smoother in the other ordering, which suggests that ORDERING is wrong.

    Neighbours are compared across the edges of large nested squares, where a wrong ordering differs most.
    """
    if source.nside < 4 or not is_power_of_two(source.nside):
        return False
    import healpy  # slow to import, and no conversion of a full-sky map needs it

    coarse = min(max(source.nside // 4, 4), _PROBE_NSIDE)
    corners = np.arange(pixel_count(coarse)) * (source.nside // coarse) ** 2
    south_west, south_east = healpy.get_all_neighbours(source.nside, corners, nest=True)[[0, 6]]
    pairs = np.array([np.r_[corners, corners], np.r_[south_west, south_east]])
    as_nested, as_ring = _values_at(source, pairs), _values_at(source, healpy.nest2ring(source.nside, pairs))
    declared, other = (as_ring, as_nested) if ordering == "ring" else (as_nested, as_ring)
    if np.count_nonzero(declared[0] != declared[1]) < _MIN_DIFFERING_PAIRS or not other.size:
        return False
    # Ranks are compared, so that a few bright sources cannot dominate.
    pool = np.sort(np.r_[declared.ravel(), other.ravel()])
    ranks = [pool.searchsorted(each, "left") + pool.searchsorted(each, "right") for each in (declared, other)]
    rough, smooth = (np.mean((each[0] - each[1]) ** 2.0) for each in ranks)
    return bool(rough > _ROUGHNESS_RATIO * smooth)


def _values_at(source: FullSkySource, pairs: Indices) -> Array:
    """Return the values of the pairs of pixels in which both pixels have data."""
    values = source.take(*indices_to_pixels(source.nside, source.ordering, pairs.reshape(-1))).reshape(pairs.shape)
    return values[:, source.has_data(values).all(axis=0)]
