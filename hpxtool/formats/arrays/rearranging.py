"""The variables of an output, whose blocks are made only as they are written, and the shape of those blocks."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.formats.arrays.arrangement import LARGEST_SQUARE, Arrangement
from hpxtool.formats.arrays.array_map import ArrayMap, all_sources
from hpxtool.formats.arrays.chunk_cache import Chunked
from hpxtool.formats.arrays.encoding import Packing, with_room_for_blanks
from hpxtool.formats.arrays.moves import SMALL_SKY, FromArray, FromSources
from hpxtool.formats.arrays.variables import CHUNK_BYTES, Shape, Variable, even_chunks
from hpxtool.numerics.types import DType
from hpxtool.sources.bundles import Bundle
from hpxtool.sources.skymap import SkyMap
from hpxtool.sources.source import Source
from hpxtool.streams.output import Output
from hpxtool.writing.listing import listing, pixels_to_visit

_LARGEST_BLOCK = 16 << 20
_LEAST_PIXELS = 64 * 64
_INDEX_BYTES = 4  # at the least
_ADVICE = "For less, use a lower --nside."


def origin_of(sky: SkyMap) -> ArrayMap | None:
    """The arrays that hold these very values, if any do."""
    return sky.origin if isinstance(sky.origin, ArrayMap) else None


def bundles_of(sky: SkyMap) -> list[Bundle]:
    return list(dict.fromkeys(column.source.bundle for column in sky.columns if column.source.bundle))


def cell_arrangement(sky: SkyMap, output: Output, *, partial: bool) -> Arrangement:
    """A list of cells stays that list. Otherwise a partial map lists the cells where any plane has data."""
    if not partial:
        return Arrangement(sky.nside, sky.ordering)
    held = origin_of(sky)
    if held and held.arrangement.indices is not None and held.arrangement.has_gaps:
        if held.arrangement.order == sky.ordering:
            return held.arrangement
        import healpy

        renumber = healpy.ring2nest if sky.ordering == "nested" else healpy.nest2ring
        return Arrangement(sky.nside, sky.ordering, np.sort(renumber(sky.nside, held.arrangement.indices)))
    sources = all_sources(held) if held else [column.source for column in sky.columns]
    if (pixels := pixels_to_visit(sources)) > output.max_size:  # even counting them would take too long
        output.check_size(pixels * _INDEX_BYTES, _ADVICE)
    listed = listing(sources, sky.ordering, lists_blanks=sky.lists_blanks)
    output.check_size(listed.rows * _INDEX_BYTES, _ADVICE)
    if not listed.rows:
        raise InputError(f"{sky.name} has no pixel with data, so a partial map would list none. Pass --full.")
    return Arrangement(sky.nside, sky.ordering, np.concatenate([rows()[0] for rows in listed.parts(SMALL_SKY)]))


def moved(held: ArrayMap, variable: Variable, target: Arrangement, dims: tuple[str, ...], *, in_runs: bool) -> Variable:
    """`in_runs` is for a file that has no chunks, where a block should be few long runs."""
    stored, leading = held.arrangement, held.leading(variable)
    if stored.has_gaps and target.kind != "listed":
        variable = with_room_for_blanks(held.owner, variable)
    blocks = FromArray(Chunked(variable, held.cache), stored, target, Packing.of(held.owner, variable).fill)
    lengths, depths, itemsize = tuple(leading.values()), variable.chunks[: len(leading)], variable.dtype.itemsize
    is_local = stored.matches(target) or (stored.has_squares and target.has_squares)
    follows = "zarr" in variable.storage and not in_runs  # a chunk of netCDF may be too small for a file of its own
    tract = None
    if is_local:
        room = (_LARGEST_BLOCK if variable.is_chunked else CHUNK_BYTES) // itemsize // prod(depths)
        pixels = min(prod(variable.chunks[len(leading) :]), LARGEST_SQUARE**2) if follows else room
        piece = target.piece_shape(min(pixels, max(room, _LEAST_PIXELS)), in_runs=in_runs)
    else:
        piece = target.piece_shape(SMALL_SKY, in_runs=in_runs)
        tract = (*depths, *target.shape)
    is_by_table = piece == target.shape and stored.count <= SMALL_SKY
    plane_bytes = itemsize * (max(stored.count, target.count) if is_by_table else prod(piece))
    depths = _divided(depths, plane_bytes, _LARGEST_BLOCK if is_local or is_by_table else CHUNK_BYTES)
    if not follows and is_by_table and depths == variable.chunks[: len(leading)]:
        counts = tuple(-(-length // depth) for length, depth in zip(lengths, depths, strict=True))
        times = even_chunks(counts, plane_bytes * prod(depths))
        depths, tract = tuple(min(a * b, length) for a, b, length in zip(depths, times, lengths, strict=True)), None
    shape, chunks = (*lengths, *target.shape), (*depths, *piece)
    return replace(variable, dims=(*leading, *dims), shape=shape, blocks=blocks, chunks=chunks, tract=tract)


def drawn(
    name: str,
    sources: Sequence[Source],
    leading: dict[str, int],
    dtype: DType,
    target: Arrangement,
    dims: tuple[str, ...],
    *,
    in_runs: bool,
    bundles: Sequence[Bundle],
) -> Variable:
    """Where columns are `bundles`, every variable has the same pieces, and a block holds all planes of one."""
    lengths = tuple(leading.values())
    pixels = min(
        [_LARGEST_BLOCK // 8 if in_runs else SMALL_SKY]
        + [min(each.pixels_at_once, each.block_side**2) // len(bundles) or 1 for each in bundles]
    )
    piece = target.piece_shape(pixels, in_runs=in_runs)
    depths = even_chunks(lengths, prod(piece) * dtype.itemsize, *[4 * _LARGEST_BLOCK] * bool(bundles))
    blocks = FromSources(sources, lengths, dtype, target)
    return Variable(name, (*leading, *dims), (*lengths, *target.shape), dtype, blocks, (*depths, *piece))


def _divided(depths: Shape, plane_bytes: int, budget: int) -> Shape:
    """Divisors, so that no block lies across two chunks."""
    fitting = even_chunks(depths, plane_bytes, budget)
    return tuple(
        next(each for each in range(most, 0, -1) if depth % each == 0)
        for depth, most in zip(depths, fitting, strict=True)
    )
