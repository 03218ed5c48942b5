"""Output variables whose blocks are computed only as they are written, from an input array or from any sources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import MAX_SQUARE_SIDE, Arrangement, square_permutation
from hpxtool.formats.arrays.array_map import ArrayMap, unchanged_arrays
from hpxtool.formats.arrays.chunk_cache import CachedVariable
from hpxtool.formats.arrays.encoding import Encoding, ensure_fill_value
from hpxtool.formats.arrays.plane_sources import StoredPlane, make_plane_source
from hpxtool.formats.arrays.variables import (
    CHUNK_BYTES,
    Shape,
    Spans,
    Variable,
    full_spans,
    spans_to_shape,
    spans_to_slices,
)
from hpxtool.geometry.facets import ring_start
from hpxtool.geometry.ranges import bounding_range, contiguous_chunks, range_to_array, split, within
from hpxtool.io.output import Output
from hpxtool.io.threads import ordered_map
from hpxtool.model.cells import indices_to_pixels
from hpxtool.model.column_groups import batches_to_read
from hpxtool.model.planes import PLANES_PER_BATCH, VariablePlanes, in_batches
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.source import Source
from hpxtool.model.take import take_pixels
from hpxtool.types import Array, DType, Indices
from hpxtool.writing.partial_pixels import list_pixels, pixels_to_visit
from hpxtool.writing.table_order import read_rings

SMALL_SKY = 1 << 20
"""For a sky of up to this many pixels, one index table rearranges a whole plane."""

_CELLS_PER_TAKE = 1 << 16
_PLANES_PER_BATCH = 4


@dataclass(frozen=True)
class BlocksFromArray:
    """Computes the blocks of an output variable by rearranging the stored values of an array, bit for bit."""

    cached: CachedVariable
    stored: Arrangement
    arrangement: Arrangement
    fill: object

    def read(self, spans: Spans) -> Array:
        count = len(spans) - len(self.arrangement.shape)
        planes, sky_spans, dtype = spans[:count], spans[count:], self.cached.variable.dtype
        if self.stored.matches(self.arrangement):
            return self.cached.read_once(spans)
        if sky_spans == full_spans(self.arrangement.shape) and self.stored.cell_count <= SMALL_SKY:
            positions = _positions(self.stored, self.arrangement)
            values = self._rearrange(planes, full_spans(self.stored.shape), positions, sky_spans)
            if self.stored.is_partial:
                values.reshape(-1, len(positions))[:, positions < 0] = self.fill
            return values
        if self.stored.structure == self.arrangement.structure == "listed":
            positions = _positions(self.stored, self.arrangement)[spans_to_slices(sky_spans)]
            values = np.stack([StoredPlane(self.cached, at, dtype).take(positions.clip(0)) for at in product(*planes)])
            values[:, positions < 0] = self.fill
            return values.reshape(spans_to_shape(spans))
        if not (self.stored.has_square_blocks and self.arrangement.has_square_blocks):
            stored_planes = (StoredPlane(self.cached, at, dtype, unlisted_value=self.fill) for at in product(*planes))
            sources = [make_plane_source(self.stored, plane) for plane in stored_planes]
            return _read_sky_block(sources, dtype, self.arrangement, sky_spans).reshape(spans_to_shape(spans))
        out = np.empty(spans_to_shape(spans), dtype)
        for square, place in self.arrangement.split_into_squares(sky_spans):
            permutation = square_permutation(self.stored.pixel_order, self.arrangement.pixel_order, len(square.rows))
            values = self._rearrange(planes, self.stored.box_to_spans(square), permutation, place)
            out[(slice(None),) * count + tuple(map(within, place, sky_spans))] = values
        return out

    def _rearrange(self, planes: Spans, old: Spans, positions: Indices, new: Spans) -> Array:
        values = self.cached.read_once((*planes, *old)).reshape(*spans_to_shape(planes), -1)
        return values.take(positions, axis=-1, mode="wrap").reshape(spans_to_shape((*planes, *new)))  # the fastest mode


@lru_cache(maxsize=1)
def _positions(stored: Arrangement, arrangement: Arrangement) -> Indices:
    return stored.find_positions(arrangement)


def _read_sky_block(sources: Sequence[Source], dtype: DType, arrangement: Arrangement, sky_spans: Spans) -> Array:
    """Read one block of the sky from each source."""
    out = np.empty((len(sources), *spans_to_shape(sky_spans)), dtype)
    batches = [slice(batch.start, batch.stop) for batch in batches_to_read(sources, _PLANES_PER_BATCH)]
    jobs = [partial(_read_batch, sources[batch], arrangement, sky_spans, out[batch]) for batch in batches]
    # A costly source reads much input for each pixel, and the whole output may be one block. So use two threads here.
    is_costly = len(jobs) > 1 and any(source.is_costly for source in sources)
    list(ordered_map(jobs, 2) if is_costly else (job() for job in jobs))
    return out


def _read_batch(sources: Sequence[Source], arrangement: Arrangement, sky_spans: Spans, out: Array) -> None:
    """Read each box from all sources before the next, since they may share their stored rows or chunks."""
    n = arrangement.nside
    if arrangement.structure == "faces":
        for at, facet in enumerate(sky_spans[0]):
            box = arrangement.face_transform.box_at(n, facet, *sky_spans[1:])
            for source, plane in zip(sources, out, strict=True):
                plane[at] = arrangement.face_transform.apply(source.read(box))
    elif all(source.run_ordering == arrangement.structure for source in sources):
        for source, plane in zip(sources, out, strict=True):
            plane[:] = source.read_run(sky_spans[0])
    elif arrangement.structure == "nested":
        for square, (run,) in arrangement.split_into_squares(sky_spans):
            permutation = square_permutation("west-cw", "nested", len(square.rows))
            for source, plane in zip(sources, out, strict=True):
                plane[within(run, sky_spans[0])] = source.read(square).take(permutation, mode="wrap")
    elif arrangement.structure == "ring":
        starts = ring_start(n, range_to_array(range(1, 4 * n)))
        rings = bounding_range(np.searchsorted(starts, [sky_spans[0][0], sky_spans[0][-1]], side="right").tolist())
        first = sky_spans[0].start - int(starts[rings.start - 1])
        for source, plane in zip(sources, out, strict=True):
            plane[:] = read_rings(rings, source)[first : first + len(plane)]
    else:
        assert arrangement.indices is not None
        for cells in split(sky_spans[0], _CELLS_PER_TAKE, sky_spans[0].start):
            pixels = indices_to_pixels(n, arrangement.ordering, arrangement.indices[cells.start : cells.stop])
            for plane, values in zip(out, take_pixels(sources, *pixels), strict=True):
                plane[within(cells, sky_spans[0])] = values


_MAX_BLOCK_BYTES = 16 << 20
_MIN_BLOCK_PIXELS = 64 * 64
_INDEX_BYTES = 4  # the smallest size of a cell's index
_ADVICE = "For a smaller output, use a lower --nside."


def cell_arrangement(sky: SkyMap, output: Output, *, partial: bool) -> Arrangement:
    """Return the arrangement of an output map.

    A partial map keeps the input's list of cells if it has one, and otherwise lists the cells where any plane has data.
    """
    if not partial:
        return Arrangement(sky.nside, sky.ordering)
    arrays = unchanged_arrays(sky)
    if arrays and arrays.arrangement.indices is not None and arrays.arrangement.is_partial:
        if arrays.arrangement.pixel_order == sky.ordering:
            return arrays.arrangement
        import healpy

        renumber = healpy.ring2nest if sky.ordering == "nested" else healpy.nest2ring
        return Arrangement(sky.nside, sky.ordering, np.sort(renumber(sky.nside, arrays.arrangement.indices)))
    indices = np.empty(0, np.int64)
    for batch in in_batches(sky):
        sources = [column.source for column in batch.columns if not column.field.is_helper]
        if (pixels := pixels_to_visit(sources)) > output.max_size:  # even counting them would take too long
            output.check_size(pixels * _INDEX_BYTES, _ADVICE)
        listed = list_pixels(sources, sky.ordering, lists_blanks=sky.lists_blanks)
        output.check_size(listed.rows * _INDEX_BYTES, _ADVICE)
        if listed.rows:
            own = np.concatenate([rows()[0] for rows in listed.parts(SMALL_SKY)])
            indices = np.union1d(indices, own) if indices.size else own
    if not indices.size:
        raise InputError(
            f"{sky.name} has no pixel with data, so a partial map would list none. `hpxtool convert --full` gives a "
            "blank map."
        )
    return Arrangement(sky.nside, sky.ordering, indices)


def rearranged_variable(
    arrays: ArrayMap, variable: Variable, arrangement: Arrangement, dims: tuple[str, ...], *, contiguous: bool
) -> Variable:
    """Return an input variable in another arrangement, with chunks that read the input efficiently.

    `contiguous` is for an output without chunks, in which each block should be a few long runs of bytes.
    """
    stored, leading = arrays.arrangement, arrays.leading(variable)
    if arrays.will_read_sky:
        variable = variable.prefetching(full_spans(variable.shape))
    if stored.is_partial and arrangement.structure != "listed" and variable.absent is None:
        variable = ensure_fill_value(arrays.owner, variable)
    blank = Encoding.from_variable(arrays.owner, variable).blank if variable.absent is None else variable.absent
    blocks = BlocksFromArray(CachedVariable(variable, arrays.cache), stored, arrangement, blank)
    lengths, depths, itemsize = tuple(leading.values()), variable.chunks[: len(leading)], variable.dtype.itemsize
    is_local = stored.matches(arrangement) or (stored.has_square_blocks and arrangement.has_square_blocks)
    # Only Zarr chunks are preserved. Each Zarr chunk is a file, and a netCDF chunk may be too small for that.
    keeps_chunks = "zarr" in variable.storage and not contiguous
    region_shape = None
    if is_local:
        room = (_MAX_BLOCK_BYTES if variable.is_chunked else CHUNK_BYTES) // itemsize // prod(depths)
        pixels = min(prod(variable.chunks[len(leading) :]), MAX_SQUARE_SIDE**2) if keeps_chunks else room
        sky_shape = arrangement.block_shape(min(pixels, max(room, _MIN_BLOCK_PIXELS)), contiguous=contiguous)
    else:
        sky_shape = arrangement.block_shape(SMALL_SKY, contiguous=contiguous)
        region_shape = (*depths, *arrangement.shape)
    uses_one_table = sky_shape == arrangement.shape and stored.cell_count <= SMALL_SKY
    plane_bytes = itemsize * (max(stored.cell_count, arrangement.cell_count) if uses_one_table else prod(sky_shape))
    depths = _dividing_depths(depths, plane_bytes, _MAX_BLOCK_BYTES if is_local or uses_one_table else CHUNK_BYTES)
    if not keeps_chunks and uses_one_table and depths == variable.chunks[: len(leading)]:
        counts = tuple(-(-length // depth) for length, depth in zip(lengths, depths, strict=True))
        times = contiguous_chunks(counts, plane_bytes * prod(depths), CHUNK_BYTES)
        depths = tuple(min(a * b, length) for a, b, length in zip(depths, times, lengths, strict=True))
        region_shape = None
    shape, chunks = (*lengths, *arrangement.shape), (*depths, *sky_shape)
    return replace(
        variable, dims=(*leading, *dims), shape=shape, reader=blocks.read, chunks=chunks, region_shape=region_shape
    )


def variable_from_sources(
    sky: SkyMap,
    columns: Sequence[Column],
    source_of: Callable[[Column], Source],
    leading: dict[str, int],
    dtype: DType,
    arrangement: Arrangement,
    dims: tuple[str, ...],
    *,
    contiguous: bool,
) -> Variable:
    """Return an output variable, as yet without a name, that reads the `source_of` each column.

    There is one column for each plane, with the last axis varying fastest.
    If the map has column groups, all variables get the same blocks of the sky, and each block holds all planes.
    """
    lengths = tuple(leading.values())
    groups = list(dict.fromkeys(column.source.group for column in sky.columns if column.source.group))
    pixels = min(
        [_MAX_BLOCK_BYTES // 8 if contiguous else SMALL_SKY]
        + [min(each.pixels_at_once, each.block_side**2) // len(groups) or 1 for each in groups]
    )
    sky_shape = arrangement.block_shape(pixels, contiguous=contiguous)
    depths = contiguous_chunks(
        lengths, prod(sky_shape) * dtype.itemsize, 4 * _MAX_BLOCK_BYTES if groups else CHUNK_BYTES
    )
    if isinstance(columns, VariablePlanes):
        depths = tuple(map(min, depths, contiguous_chunks(lengths, 1, PLANES_PER_BATCH)))

    def read(spans: Spans) -> Array:
        planes, sky_spans = spans[: len(lengths)], spans[len(lengths) :]
        numbers = (int(np.ravel_multi_index(index, lengths)) if index else 0 for index in product(*planes))
        sources = [source_of(columns[number]) for number in numbers]
        return _read_sky_block(sources, dtype, arrangement, sky_spans).reshape(spans_to_shape(spans))

    variable = Variable("", (*leading, *dims), (*lengths, *arrangement.shape), dtype, read, (*depths, *sky_shape))
    return replace(variable, region_shape=(*lengths, *sky_shape), column_groups=groups) if groups else variable


def _dividing_depths(depths: Shape, plane_bytes: int, budget: int) -> Shape:
    """Return block depths within `budget` that divide `depths`, so that no block straddles two input chunks."""
    fitting = contiguous_chunks(depths, plane_bytes, budget)
    return tuple(
        next(each for each in range(limit, 0, -1) if depth % each == 0)
        for depth, limit in zip(depths, fitting, strict=True)
    )
