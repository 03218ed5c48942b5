"""A reprojected HEALPix map. Writers read a map in their own order, some twice, so it is made first and kept."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from hpxtool.geometry.facets import Box, pixel_count, whole_facets
from hpxtool.io.progress import byte_progress
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.reprojection.computing import computed
from hpxtool.reprojection.output_grids import discs_of, sky_area
from hpxtool.reprojection.regridding import Regridding
from hpxtool.reprojection.tile_store import TileStore
from hpxtool.reprojection.wcs_grid import WcsGrid
from hpxtool.sky.directions import Directions, separation
from hpxtool.sky.discs import Discs, tiles_near
from hpxtool.sky.frames import Rotation
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid, centres
from hpxtool.sky.regions import Disc
from hpxtool.types import Array

_TILE_BYTES = 8 << 20
_PROBE_NSIDE = 64


class MapTarget:
    """The part of a HEALPix grid that an input, or a disc of it, will fill."""

    def __init__(self, sky: SkyMap, source: PixelGrid, grid: HealpixGrid, disc: Disc | None) -> None:
        self._grid, self._disc = grid, None
        self.has_data = False
        if isinstance(source, WcsGrid):
            self.is_partial = not _covers_the_sky(source)
            discs = discs_of(source, 32) if self.is_partial else Discs.whole_sky()
            share = sky_area(source) / (4 * np.pi)
        else:
            self.is_partial = sky.index is not None
            sources = [column.source for column in sky.columns]
            filled = {part for each in sources for facet in whole_facets(sky.nside) for part in each.occupied(facet)}
            discs = Discs.of_boxes(sky.nside, filled) if self.is_partial else Discs.whole_sky()
            share = sum(math.prod(box.shape) for box in filled) / pixel_count(sky.nside) if self.is_partial else 1
        self._discs = Discs(Rotation.between(source.frame, grid.frame, sky.name).of_vectors(discs.centres), discs.radii)
        if disc is not None:
            self._disc = Discs(Directions.of_degrees(*disc[:2]).vectors()[:, None], np.radians([disc[2]]))
            self.is_partial, disc_share = True, math.sin(math.radians(disc[2]) / 2) ** 2
            self._discs, share = (self._disc, disc_share) if disc_share < share else (self._discs, share)
        self.pixel_count = int(min(share, 1) * pixel_count(grid.nside))
        """About how many it will have."""

    def filled(self, sky: SkyMap, regridding: Regridding, stack: ExitStack, *, progress: bool) -> list[Column]:
        """The columns of `sky`, which describes the result, with their new values."""
        grid, sources = self._grid, [column.source for column in sky.columns]
        store = TileStore([(source.dtype, source.blank) for source in sources], stack)
        side = store.side
        # Large tiles are quicker, but round scattered pixels they would be nearly empty.
        widest = max(self._discs.radii.max(initial=0) * grid.nside, side)
        while side < min(256, widest) and 4 * side * side * regridding.pixel_bytes <= _TILE_BYTES:
            side *= 2
        boxes, filled = tiles_near(grid.nside, whole_facets(grid.nside), self._discs, side), []
        jobs = (partial(self._tile, regridding, sources, box) for box in boxes)
        size = sum(math.prod(box.shape) for box in boxes) * regridding.pixel_bytes
        with ExitStack() as work:
            regridding.prepare(work, progress=progress, near=self._reach)
            tiles = work.enter_context(computed(jobs))
            advance = work.enter_context(byte_progress("Reprojecting", size, shown=progress))
            for box, layers in zip(boxes, tiles, strict=True):
                if any(source.has_data(values).any() for source, values in zip(sources, layers, strict=True)):
                    store.write(grid.window_of(box), layers)
                    filled.append(box)
                    self.has_data = True
                advance(sum(values.nbytes for values in layers))
        return [
            replace(
                column, source=_StoredSource(grid, column.source, store, layer, filled if self.is_partial else None)
            )
            for layer, column in enumerate(sky.columns)
        ]

    @property
    def _reach(self) -> Discs | None:
        """Round every pixel whose centre is in the disc."""
        return self._disc and Discs(self._disc.centres, self._disc.radii + math.radians(2 * self._grid.pixel_size))

    def _tile(self, regridding: Regridding, sources: list[Source], box: Box) -> list[Array]:
        window = self._grid.window_of(box)
        layers = regridding.read(window)
        if self._disc is not None:
            vectors = self._grid.directions(*centres(window)).vectors()
            is_outside = separation(vectors, self._disc.centres[:, None]) > self._disc.radii
            for source, values in zip(sources, layers, strict=True):
                values[is_outside] = source.blank
        return layers


class _StoredSource(Source):
    def __init__(self, grid: HealpixGrid, like: Source, store: TileStore, layer: int, filled: list[Box] | None) -> None:
        super().__init__(grid.nside, like.dtype, like.null)
        self._grid, self._store, self._layer, self._filled = grid, store, layer, filled

    def read_into(self, box: Box, out: Array) -> None:
        self._store.read_into(self._layer, self._grid.window_of(box), out)

    def occupied(self, box: Box) -> Iterable[Box]:
        if self._filled is None:
            return [box]
        return filter(None, (box & each for each in self._filled if each.facet == box.facet))


def _covers_the_sky(image: WcsGrid) -> bool:
    probes = HealpixGrid(_PROBE_NSIDE)
    directions = (
        probes.directions(*centres(probes.window_of(facet))).flattened() for facet in whole_facets(probes.nside)
    )
    return all((image.nearest(each)[0] >= 0).all() for each in directions)
