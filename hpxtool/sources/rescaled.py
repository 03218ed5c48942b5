"""A map at another nside."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.geometry.facets import Box, is_power_of_two
from hpxtool.geometry.footprints import Footprint
from hpxtool.numerics.types import Array
from hpxtool.sources.cells import Cells, CellSource, enlarged, pixels_to_keys
from hpxtool.sources.converted import ConvertedSource
from hpxtool.sources.meaning import meaning_of, without_distances
from hpxtool.sources.reduction import Reduction
from hpxtool.sources.skymap import Column, SkyMap
from hpxtool.sources.source import BLOCK_SIDE, Source
from hpxtool.vocabulary import Reduce


def rescaled(sky: SkyMap, nside: int, how: Reduce | None = None, *, keep_all: bool = False) -> SkyMap:
    """`keep_all` keeps even the columns whose mean means nothing."""
    low, high = sorted((nside, sky.nside))
    if high % low or not is_power_of_two(high // low):
        raise InputError(f"{sky.name} has nside {sky.nside}, and --nside {nside} differs from it by no power of two.")
    if nside < sky.nside and not keep_all:
        sky = without_distances(sky)
    columns = [_rescaled_column(column, nside, how or meaning_of(column).rule) for column in sky.columns]
    return replace(sky, nside=nside, columns=columns, is_multi_order=False, drawing=None, origin=None)


def _rescaled_column(column: Column, nside: int, how: Reduce) -> Column:
    source = column.source
    sizes = [cells.nside for cells in source.levels] if isinstance(source, CellSource) else [source.nside]
    spreads, merges = any(size < nside for size in sizes), any(size > nside for size in sizes)
    if not merges and not (spreads and how == "sum"):
        # Values are only copied, so they keep their type.
        if isinstance(source, CellSource):
            return replace(column, source=CellSource(nside, source.dtype, source.null, source.levels))
        return replace(column, source=_Enlarged(source, nside)) if spreads else column
    reduction = Reduction(column, how, spreads=spreads)
    if isinstance(source, CellSource):
        source = _regrouped(source, nside, reduction)
    elif merges:
        source = _Reduced(source, nside, reduction)
    else:
        shares = (nside // source.nside) ** 2
        share = ConvertedSource(
            source, reduction.dtype, None, lambda values: reduction.finish(*reduction.terms(values), shares)
        )
        source = _Enlarged(share, nside)
    field = column.field
    if how in ("mean", "sum") and field.code not in COMPLEX_CODES:
        field = replace(field, code=code_of(source.dtype), scaling=reduction.scaling, null=None)
    return replace(column, field=field, source=source, scaling=reduction.scaling)


class _Enlarged(Source):
    def __init__(self, source: Source, nside: int) -> None:
        super().__init__(nside, source.dtype, source.null)
        self._source = source
        self._factor = nside // source.nside

    def read_into(self, box: Box, out: Array) -> None:
        out[...] = enlarged(self._source.read(box.coarser(self._factor)), box, self._factor)

    def mark(self, footprint: Footprint) -> None:
        coarse = Footprint(self._source.nside)
        self._source.mark(coarse)
        for facet, rows, cols in coarse:
            footprint.add_squares(facet, rows, cols, self._factor)


class _Reduced(Source):
    def __init__(self, source: Source, nside: int, reduction: Reduction) -> None:
        super().__init__(nside, reduction.dtype, reduction.null)
        self._source = source
        self._factor = source.nside // nside
        self._reduction = reduction

    def occupied(self, box: Box) -> Iterator[Box]:
        parts = self._source.occupied(box.finer(self._factor))
        tiles = {tile for part in parts for tile in part.coarser(self._factor * BLOCK_SIDE).tiles(1)}
        return (box & tile.finer(BLOCK_SIDE) for tile in tiles)

    def read_into(self, box: Box, out: Array) -> None:
        for tile in box.tiles(BLOCK_SIDE // 2):
            out[tile.within(box)] = self._reduced(tile)

    def _reduced(self, box: Box) -> Array:
        reduction = self._reduction
        terms, weights = np.full(box.shape, reduction.neutral, reduction.term_dtype), np.zeros(box.shape)
        for block in self._source.blocks([box.finer(self._factor)]):
            values = self._source.read(block)
            for part in block.tiles(BLOCK_SIDE // 4):
                target = part.coarser(self._factor)
                place = target.within(box)
                new_terms, new_weights = reduction.terms(values[part.within(block)])
                with np.errstate(all="ignore"):
                    folded = _folded(reduction.combine, new_terms, target.shape)
                    reduction.combine(terms[place], folded, out=terms[place])
                weights[place] += _folded(np.add, new_weights, target.shape)
        return reduction.finish(terms, weights)


def _folded(combine: np.ufunc, values: Array, shape: tuple[int, int]) -> Array:
    """Combine the values of each equal rectangle, so that an array of `shape` is left."""
    folded: Array = combine.reduce(values.reshape(shape[0], -1, values.shape[1]), axis=1, dtype=values.dtype)
    while folded.shape[1] > shape[1]:
        folded = combine(folded[:, ::2], folded[:, 1::2])
    return folded


def _regrouped(source: CellSource, nside: int, reduction: Reduction) -> CellSource:
    levels = []
    keys, terms, weights = [], [], []
    for cells in source.levels:
        if cells.nside < nside:
            values = reduction.finish(*reduction.terms(cells.values), (nside // cells.nside) ** 2)
            levels.append(replace(cells, values=values))
            continue
        factor = cells.nside // nside
        facets, rows, cols = cells.pixels()
        keys.append(pixels_to_keys(nside, facets, rows // factor, cols // factor))
        new_terms, new_weights = reduction.terms(cells.values, area=1 / factor**2)
        terms.append(new_terms)
        weights.append(new_weights)
    if keys:
        all_keys = np.concatenate(keys)
        order = np.argsort(all_keys, kind="stable")
        merged, starts = np.unique(all_keys[order], return_index=True)
        with np.errstate(all="ignore"):
            totals = reduction.combine.reduceat(np.concatenate(terms)[order], starts, dtype=reduction.term_dtype)
        values = reduction.finish(totals, np.add.reduceat(np.concatenate(weights)[order], starts))
        levels.append(Cells(nside, merged, values))
    return CellSource(nside, reduction.dtype, reduction.null, levels)
