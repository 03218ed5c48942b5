"""Joining maps of the same nside. They are pasted one after another into a store, so only one need be open."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, pairwise

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.facets import Box, pixel_count, pixels_to_indices
from hpxtool.io import buffers
from hpxtool.model.blanks import unused_value
from hpxtool.model.cells import indices_to_pixels
from hpxtool.model.column_groups import start_shared_reads
from hpxtool.model.listed_pixels import are_lists, in_table_order
from hpxtool.model.meaning import COVERAGE
from hpxtool.model.merged_column import MergedColumn
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.weights import WeightFinder, is_coverage, weight_values
from hpxtool.reprojection.merged_layers import (
    FullLayers,
    Layers,
    ListedLayers,
    TiledLayers,
    batches,
    is_scattered,
)
from hpxtool.types import Array, DType, Indices

_TILE_BYTES = 160 << 20
_FULL_SKY_BYTES = 200 << 20  # enough for float32 at nside 2048
_LIST_BYTES = 64 << 20
_SPARSE = 8  # a list is best for fewer than one in so many of the sky's pixels


class Merger:
    """Pastes `count` maps of one nside. When an input needs it, the types widen or the layers change their store."""

    def __init__(self, first: SkyMap, columns: list[MergedColumn], count: int) -> None:
        buffers.retain_freed_memory()
        self._nside, self._ordering, self._columns, self._count = first.nside, first.ordering, columns, count
        self._layers: Layers = ListedLayers(self._nside, self._ordering, _types_of(columns))
        self._max_list_bytes = _LIST_BYTES

    def paste(self, sky: SkyMap, columns: list[Column | None]) -> None:
        """Paste the columns of `sky` that match the merged columns. A helper that the map lacks is None."""
        finder = WeightFinder(sky.columns)
        weights = [
            _weight_of(column, finder) if column and merged.rule == "mean" else None
            for merged, column in zip(self._columns, columns, strict=True)
        ]
        sources = list(dict.fromkeys(each.source for each in columns + weights if each))
        indices, listed_values = in_table_order(sources, self._ordering) if are_lists(sources) else (None, [])
        self._make_room(columns, indices)
        parts = [
            (merged, place, column, weight)
            for merged, place, column, weight in zip(self._columns, self._places(), columns, weights, strict=True)
            if column
        ]
        for merged, _, column, _ in parts:
            merged.mask_count += column.meaning.absent is not None

        def paste_values(values: list[Array], layers: list[Array], pixels: Box | Indices) -> None:
            stored = dict(zip(sources, values, strict=True))
            for merged, place, column, weight in parts:
                own_weights = weight_values(weight, stored[weight.source]) if weight else None
                if (differs := merged.paste(layers[place], column, stored[column.source], own_weights)) is not None:
                    index = pixels_to_indices(sky.nside, sky.ordering, *self._pixels_where(pixels, differs))[0]
                    raise InputError(
                        f"{sky.name} overlaps an earlier input, and has another value of {column.name} in "
                        f"{sky.ordering} pixel {index}. Pass --overlap first, last, mean, sum, min, max or 'or'."
                    )

        if indices is None:
            assert isinstance(self._layers, TiledLayers)
            for box, layers in self._layers.edit_boxes(sources):
                start_shared_reads(sources)
                paste_values([source.read(box) for source in sources], layers, box)
        else:
            for some, values in batches(indices, listed_values):
                for chosen, layers in self._layers.edit(some):
                    paste_values([each[chosen] for each in values], layers, some[chosen])

    def may_cover_sky(self) -> bool:
        """Return False if the inputs surely leave a gap. For cut-outs alone, True means that they leave none."""
        return self._layers.may_cover_sky()

    def columns(self) -> list[Column]:
        """Return the columns of the result."""
        columns = []
        for merged, place in zip(self._columns, self._places(), strict=True):
            dtype, null = self._stored_type(merged, place)
            source = self._layers.source(place, dtype, null, partial(merged.finish, dtype=dtype, null=null))
            columns.append(replace(merged.result, source=source))
        return columns

    def _places(self) -> list[slice]:
        """Return the place of each column's layers among all the layers."""
        return [slice(*ends) for ends in pairwise(accumulate((len(each.layers) for each in self._columns), initial=0))]

    def _pixels_where(self, pixels: Box | Indices, is_chosen: Array) -> tuple[Indices | int, Indices, Indices]:
        if not isinstance(pixels, Box):
            return indices_to_pixels(self._nside, self._ordering, pixels[is_chosen])
        rows, cols = np.nonzero(is_chosen)
        return pixels.facet, rows + pixels.rows.start, cols + pixels.cols.start

    def _best_store(self, indices: Indices | None) -> type[Layers]:
        """Return the store for what has been merged and one more input, which lists `indices` unless they are None."""
        layers, whole = self._layers, pixel_count(self._nside)
        if indices is None or isinstance(layers, TiledLayers):
            return TiledLayers
        pixel_bytes = sum(dtype.itemsize for dtype, _ in _types_of(self._columns))
        sky_fits = whole * pixel_bytes <= _FULL_SKY_BYTES
        if not isinstance(layers, ListedLayers):
            return FullLayers if sky_fits else TiledLayers
        if sky_fits and _SPARSE * self._count * len(indices) >= whole:
            return FullLayers
        # A long list becomes tiles, which can go to a file, unless the tiles would be nearly empty.
        if (size := (layers.count + len(indices)) * (8 + pixel_bytes)) > self._max_list_bytes:
            self._max_list_bytes = 2 * size
            all_indices = (some for some, _ in chain(layers.rows(), batches(indices, [])))
            if not is_scattered(self._nside, self._ordering, all_indices):
                return TiledLayers
        return ListedLayers

    def _make_room(self, columns: list[Column | None], indices: Indices | None) -> None:
        old_layers, old_columns, old_places = self._layers, self._columns, self._places()
        self._columns = [old.widened_for(new) if new else old for old, new in zip(old_columns, columns, strict=True)]
        store = self._best_store(indices)
        if self._columns == old_columns and isinstance(old_layers, store):
            return

        def convert(layers: list[Array]) -> list[Array]:
            parts = zip(old_columns, old_places, self._columns, strict=True)
            return [
                each
                for old, place, new in parts
                for each in (layers[place] if new is old else new.converted_layers(old, layers[place]))
            ]

        types = _types_of(self._columns)
        if store is TiledLayers:
            # The old store is still in memory while the new one is filled.
            memory = _TILE_BYTES // 2 if isinstance(old_layers, FullLayers) else _TILE_BYTES
            self._layers = TiledLayers(self._nside, self._ordering, types, memory)
        else:
            self._layers = store(self._nside, self._ordering, types)
        self._layers.fill_from(old_layers, convert)

    def _stored_type(self, merged: MergedColumn, place: slice) -> tuple[DType, int | None]:
        """Keep the first input's null, unless it has none or another input has that value as data."""
        source, scaling = merged.result.source, merged.result.scaling
        if source.dtype.kind == "f" or (merged.column.meaning.absent is not None and source.null is not None):
            return source.dtype, source.null

        def values_with_data() -> Iterator[Array]:
            return (
                merged.finish(each, source.dtype, None)[merged.has_data(each)] for each in self._layers.parts(place)
            )

        if source.null is not None and not any((values == source.null).any() for values in values_with_data()):
            return source.dtype, source.null
        if sum(map(len, values_with_data())) == pixel_count(self._nside):
            return source.dtype, None
        return unused_value(source.dtype, values_with_data, scaling)


def _weight_of(column: Column, finder: WeightFinder) -> Column | None:
    """Return the weight of a column in a mean of maps. Unlike in a mean of pixels, COVERAGE weights every column."""
    weight = finder.find(column.meaning.weight or COVERAGE, column)
    return weight if weight and weight is not column and (column.meaning.weight or is_coverage(weight)) else None


def _types_of(columns: list[MergedColumn]) -> list[tuple[DType, float]]:
    return [layer for column in columns for layer in column.layers]
