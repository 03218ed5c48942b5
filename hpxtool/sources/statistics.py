"""What `info --stats` measures."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.facets import is_power_of_two, pixel_count
from hpxtool.numerics.types import Array, Indices
from hpxtool.sources.fullsky import FullSkySource
from hpxtool.sources.skymap import Scaling
from hpxtool.vocabulary import Ordering

_PROBE_NSIDE = 32
_LEAST_DIFFERING_PAIRS = 30
_FAR_ROUGHER = 2.0


@dataclass
class Statistics:
    """The range and the mean are those of the finite values."""

    valid_pixels: int = 0
    infinite_pixels: int = 0
    min: float | None = None
    max: float | None = None
    mean: float | None = None


def measure(samples: Iterable[tuple[Array, int]], scaling: Scaling) -> Statistics:
    found = Statistics()
    limits: list[float] = []
    mean = 0.0
    for values, weight in samples:
        finite = values[np.isfinite(values)]
        found.valid_pixels += values.size * weight
        found.infinite_pixels += (values.size - finite.size) * weight
        if finite.size:
            stored = (finite.min().item(), finite.max().item())
            limits += [scaling.zero + scaling.scale * each for each in stored]
            share = finite.size * weight / (found.valid_pixels - found.infinite_pixels)
            # Dividing first keeps the largest floats from overflowing.
            mean = mean * (1 - share) + share * float((scaling.apply(finite) / finite.size).sum())
    if limits and np.isfinite([*map(float, limits), mean]).all():
        found.min, found.max, found.mean = min(limits), max(limits), min(max(mean, min(limits)), max(limits))
    return found


def is_smoother_in_other_ordering(source: FullSkySource, ordering: Ordering) -> bool:
    """Compare neighbours at a few thousand places, on the edges of large nested squares, which a mix-up tears."""
    if source.nside < 4 or not is_power_of_two(source.nside):
        return False
    import healpy  # slow to import, and no conversion of a full-sky map needs it

    coarse = min(max(source.nside // 4, 4), _PROBE_NSIDE)
    corners = np.arange(pixel_count(coarse)) * (source.nside // coarse) ** 2
    south_west, south_east = healpy.get_all_neighbours(source.nside, corners, nest=True)[[0, 6]]
    pairs = np.array([np.r_[corners, corners], np.r_[south_west, south_east]])
    as_nested, as_ring = _values_at(source, pairs), _values_at(source, healpy.nest2ring(source.nside, pairs))
    declared, other = (as_ring, as_nested) if ordering == "ring" else (as_nested, as_ring)
    if np.count_nonzero(declared[0] != declared[1]) < _LEAST_DIFFERING_PAIRS or not other.size:
        return False
    # Ranks, so that a few bright sources do not decide.
    pool = np.sort(np.r_[declared.ravel(), other.ravel()])
    ranks = [pool.searchsorted(each, "left") + pool.searchsorted(each, "right") for each in (declared, other)]
    rough, smooth = (np.mean((each[0] - each[1]) ** 2.0) for each in ranks)
    return bool(rough > _FAR_ROUGHER * smooth)


def _values_at(source: FullSkySource, pairs: Indices) -> Array:
    """The values of those pairs that have data on both sides."""
    values = source.values.read_runs(pairs.reshape(-1), 1).reshape(pairs.shape)
    return values[:, source.has_data(values).all(axis=0)]
