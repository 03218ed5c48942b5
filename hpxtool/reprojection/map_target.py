"""A reprojected HEALPix map.

Writers read a map in an order of their own, and some read it twice, so the whole map is computed first and stored.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from hpxtool.geometry.facets import Box, pixel_count, whole_facets
from hpxtool.io.cache import BlockCache
from hpxtool.io.progress import byte_progress
from hpxtool.io.threads import ordered_map
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.reprojection.finished_tiles import FinishedTiles
from hpxtool.reprojection.input_pieces import occupied_boxes
from hpxtool.reprojection.interpolation import WORKERS
from hpxtool.reprojection.output_grids import discs_of, sky_area
from hpxtool.reprojection.regridding import Regridder, RegriddingPlan
from hpxtool.reprojection.tile_store import StoredSource
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.discs import Disc, Discs, tiles_near
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, pixel_centres
from hpxtool.sky.shapes import BoxRegion, DiscRegion
from hpxtool.types import Array

_MAX_TILE_BYTES = 8 << 20
_SCATTERED_TILE_SIDE = 64
_MAX_TILE_SIDE = 256
_PROBE_NSIDE = 64


class MapTarget:
    """The part of the HEALPix `grid` that an input will fill, limited to the disc `region` if there is one."""

    def __init__(
        self, sky: SkyMap, source: PixelGrid, grid: HealpixGrid, region: Disc | None, box: BoxRegion | None
    ) -> None:
        """With a `box`, `region` is the disc around it."""
        self._grid, self._region, self._kept = grid, None, None
        if isinstance(source, WcsGrid):
            self.is_partial = not _covers_whole_sky(source)
            discs = discs_of(source, 32) if self.is_partial else Discs.whole_sky()
            sky_fraction = sky_area(source) / (4 * np.pi)
        elif sky.is_partial:
            self.is_partial = True
            boxes = occupied_boxes([column.source for column in sky.columns], sky.nside)
            discs = Discs.around_boxes(sky.nside, boxes)
            sky_fraction = sum(math.prod(box.shape) for box in boxes) / pixel_count(sky.nside)
        else:
            self.is_partial, discs, sky_fraction = False, Discs.whole_sky(), 1
        self._discs = discs.rotate(Rotation.between(source.frame, grid.frame, sky.name))
        if region is not None:
            self._region, self.is_partial = Discs.of_degrees(*region), True
            self._kept = (box or DiscRegion(Rotation(grid.frame, grid.frame), *region)).pixels(grid.nside)
            if (region_fraction := math.sin(self._region.radii.item() / 2) ** 2) < sky_fraction:
                self._discs, sky_fraction = box.discs() if box else self._region, region_fraction
        self.pixel_count = int(min(sky_fraction, 1) * pixel_count(grid.nside))
        """An estimate of the number of pixels that will be filled."""

    def compute(self, plan: RegriddingPlan, *, progress: bool) -> list[Column]:
        """Return the reprojected columns."""
        grid, outputs = self._grid, [column.source for column in plan.results]  # for their types and blanks
        # This disc holds the whole of every pixel whose centre is in the region.
        near = self._region and replace(self._region, radii=self._region.radii + math.radians(2 * grid.pixel_size))
        filled: dict[Box, None] = {}
        with ExitStack() as work:
            regridder = plan.start(work, progress=progress, near=near, pixel_count=self.pixel_count)
            batches = regridder.batches()
            side = self._tile_side(max(map(regridder.pixel_bytes, batches)))
            boxes = tiles_near(grid.nside, whole_facets(grid.nside), self._discs, side)
            size = sum(math.prod(box.shape) for box in boxes) * regridder.pixel_bytes(range(len(outputs)))
            store = FinishedTiles(grid.nside, side, outputs, size)
            advance = work.enter_context(byte_progress("Reprojecting", size, shown=progress))
            jobs = (partial(self._compute_tile, regridder, batch, box) for batch, box in product(batches, boxes))
            tiles = work.enter_context(closing(ordered_map(jobs, WORKERS)))
            for (batch, box), layers in zip(product(batches, boxes), tiles, strict=True):
                for index, values in zip(batch, layers, strict=True):
                    if not self.is_partial or outputs[index].has_data(values).any():
                        store.add(index, box, values)
                        filled[box] = None
                    advance(values.nbytes)
        plan.has_found_data &= bool(filled)  # the region may have removed all that was found
        occupied = list(filled) if self.is_partial else whole_facets(grid.nside)
        sources = (
            StoredSource(grid.nside, like.dtype, like.null, partial(store.read, index), occupied)
            for index, like in enumerate(outputs)
        )
        return [replace(column, source=source) for column, source in zip(plan.results, sources, strict=True)]

    def compute_later(self, plan: RegriddingPlan) -> list[Column]:
        """Return the same columns, but compute each variable only when its values are first needed."""

        def sources_of(variable: str) -> list[Source]:
            columns = [each if each.variable == variable else each.as_helper() for each in plan.sky.columns]
            return [
                each.source for each in self.compute(plan.for_map(replace(plan.sky, columns=columns)), progress=False)
            ]

        computed: BlockCache[str, list[Source]] = BlockCache(len(plan.results), size_of=len)
        columns, counts = [], Counter[str]()
        for column in plan.results:
            sources = partial(computed.get, column.variable, partial(sources_of, column.variable))
            source = _LaterSource(self._grid.nside, column.source, sources, counts[column.variable])
            columns.append(replace(column, source=source))
            counts[column.variable] += 1
        return columns

    def _tile_side(self, pixel_bytes: int) -> int:
        """Choose the side of a tile. Large tiles are quicker, but around scattered pixels they are nearly empty."""
        side, disc_radius = 16, self._discs.radii.max(initial=0) * self._grid.nside
        max_side = min(max(disc_radius, _SCATTERED_TILE_SIDE), _MAX_TILE_SIDE)
        while side < max_side and (2 * side) ** 2 * pixel_bytes <= _MAX_TILE_BYTES:
            side *= 2
        return side

    def _compute_tile(self, regridder: Regridder, batch: range, box: Box) -> list[Array]:
        layers = regridder.read(self._grid.window_of(box), batch)
        if self._kept:
            is_outside = self._kept.read(box) == 0
            for index, values in zip(batch, layers, strict=True):
                values[is_outside] = regridder.outputs[index].blank
        return layers


class _LaterSource(Source):
    """One of the sources that a function computes when it is first called."""

    def __init__(self, nside: int, like: Source, sources: Callable[[], list[Source]], number: int) -> None:
        super().__init__(nside, like.dtype, like.null)
        self._sources, self._number = sources, number

    def occupied(self, box: Box) -> Iterable[Box]:
        return self._sources()[self._number].occupied(box)

    def read_into(self, box: Box, out: Array) -> None:
        self._sources()[self._number].read_into(box, out)


def _covers_whole_sky(image: WcsGrid) -> bool:
    """Return whether the image holds every pixel centre of a coarse map."""
    probes = HealpixGrid(_PROBE_NSIDE)
    windows = (probes.window_of(facet) for facet in whole_facets(probes.nside))
    directions = (probes.directions(*pixel_centres(window)).flattened() for window in windows)
    return all(image.contains(*image.points(facet_directions)).all() for facet_directions in directions)
