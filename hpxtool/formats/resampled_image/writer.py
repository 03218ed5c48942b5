"""Writing the area-weighted mean of a map in triangular or hexagonal cells, as a FITS image."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np

from hpxtool.choices import ImageScheme
from hpxtool.fits.cards import make_card
from hpxtool.geometry.facets import ring_start
from hpxtool.geometry.pixelisations.base import OFF_MAP
from hpxtool.geometry.pixelisations.overlaps import ImageCells, shared_areas, strips
from hpxtool.geometry.ranges import intersection, split
from hpxtool.headers.hpx_wcs import celestial_cards
from hpxtool.headers.image_cards import ImageHeaderBuilder
from hpxtool.headers.records import resampled_record_cards
from hpxtool.io.descriptors import Chunk
from hpxtool.model.converted import as_floats, with_absent_filled
from hpxtool.model.reduction import Reduction
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.types import Array
from hpxtool.writing.plans import Job, Plan, plan_auxiliary_table, raw_bytes
from hpxtool.writing.table_order import read_rings

_BAND_PIXELS = 1 << 20
_RINGS_AT_ONCE = 64


def plan_resampled(sky: SkyMap, scheme: ImageScheme, cells: ImageCells) -> Plan:
    lattice = cells.lattice
    height, width = lattice.shape
    cards = [
        *celestial_cards(sky.frame, crpix=lattice.crpix, crval=(0, 0), cdelt=lattice.cdelt, pc=lattice.pc, h=lattice.h),
        make_card("PIXAR_SR", 4 * np.pi / cells.cell_count, "[sr] true area of a cell"),
        *resampled_record_cards(scheme, cells.resolution),
    ]
    headers, plans = ImageHeaderBuilder(sky), []
    for column in (as_floats(with_absent_filled(each)) for each in sky.columns):
        data = Plan(height * width * column.source.dtype.itemsize, _jobs(column, cells), workers=2)
        plans.append(Plan.of_hdu(headers.image(column.name, [column], (width, height), cards), data))
    return Plan.joined([*plans, *map(plan_auxiliary_table, sky.auxiliary_tables)])


def _jobs(column: Column, cells: ImageCells) -> Iterator[Job]:
    height, width = cells.lattice.shape
    for rows in split(range(height), max(_BAND_PIXELS // width, 1)):
        yield partial(_band, column, cells, rows)


def _band(column: Column, cells: ImageCells, rows: range) -> list[Chunk]:
    image = cells.lattice_cells(rows.start, rows.stop)
    on_map = image != OFF_MAP
    wanted = range(image[on_map].min(), image[on_map].max() + 1)
    means = _means(column, cells, cells.lattice_heights(rows.start, rows.stop), wanted)
    pixels = np.full(image.shape, np.nan, column.source.dtype)
    pixels[on_map] = means[image[on_map] - wanted.start]
    return [raw_bytes(pixels)]


def _means(column: Column, cells: ImageCells, heights: range, wanted: range) -> Array:
    """Return the mean in each of the `wanted` cells, which lie between `heights`."""
    n, reduction = column.source.nside, Reduction(column, "mean")
    # An extra element at each end collects what belongs to other cells.
    totals, areas = np.zeros(len(wanted) + 2), np.zeros(len(wanted) + 2)
    least, greatest = np.inf, -np.inf
    with np.errstate(all="ignore"):
        for batch, batch_strips in groupby(
            strips(n, cells.resolution, heights), lambda strip: strip.ring // _RINGS_AT_ONCE
        ):
            rings = intersection(range(batch * _RINGS_AT_ONCE, (batch + 1) * _RINGS_AT_ONCE + 1), range(1, 4 * n))
            values = read_rings(rings, column.source).astype(column.float_dtype)
            first_pixel = ring_start(n, np.array(rings.start))
            least, greatest = np.fmin.reduce(values, initial=least), np.fmax.reduce(values, initial=greatest)
            for strip in batch_strips:
                pixels, indices, shared = shared_areas(n, cells, strip)
                terms, weights = reduction.terms(values[pixels - first_pixel], shared)
                places = np.where(shared > 0, np.clip(indices - wanted.start + 1, 0, len(wanted) + 1), 0)
                np.add.at(totals, places, terms)
                np.add.at(areas, places, weights)
        # Rounding must not move a mean outside the range of the values, so that a constant map stays constant.
        return np.clip(reduction.finish(totals[1:-1], areas[1:-1]), least, greatest)
