"""The statistics that a pass over the tiles gathers, and the properties of a HiPS that follow from them."""

import re
from dataclasses import replace
from decimal import Decimal
from math import ceil, floor

import numpy as np

from hpxtool import __version__
from hpxtool.errors import InputError, short_list
from hpxtool.fits.images import bitpix_of
from hpxtool.formats.hips.pyramid import HipsTile, Pyramid
from hpxtool.formats.hips.tile_encoding import PngTiles
from hpxtool.formats.hips.tiling import ALLSKY_ORDER, Tiling
from hpxtool.geometry.facets import is_power_of_two, level_of, nested_sequence, nested_square, pixel_count, pixel_size
from hpxtool.io.suffixes import stem_of
from hpxtool.io.urls import base_name
from hpxtool.model.skymap import Column, SkyFrame, SkyMap, plane_count
from hpxtool.sky.credible import array_threshold
from hpxtool.sky.discs import rough_enclosing_disc
from hpxtool.sky.frames import Rotation, frame_title
from hpxtool.sky.range_set import RangeSet
from hpxtool.types import Array

_SAMPLE_SIZE = 1 << 19
_MAX_CELLS = 1 << 22
_MAX_ALLSKY_WIDTH = 64
_ALLSKY_SHAPE = (29, 27)
_ALLSKY_TILES = pixel_count(1 << ALLSKY_ORDER)


class TileStatistics:
    """The values, the footprint and a thumbnail of a map. Any thread may `add` tiles, in any order."""

    def __init__(self, pyramid: Pyramid) -> None:
        self._tiling, self._halved = pyramid.tiling, pyramid.halved
        tiles, side = max(pyramid.footprint.count, 1), min(pyramid.tiling.width, _MAX_ALLSKY_WIDTH)
        self._quota = max(_SAMPLE_SIZE // tiles, 1)
        self._cells_along = min(pyramid.tiling.width, 1 << level_of(max(_MAX_CELLS // tiles, 1)) // 2)
        self._samples: dict[int, Array] = {}
        self._extremes = [0.0] if pyramid.is_footprint else []
        self._footprint_parts: list[RangeSet] = []
        self._thumbnails = np.full((_ALLSKY_SHAPE[0] * _ALLSKY_SHAPE[1], side, side), np.nan)

    def add(self, tile: HipsTile) -> None:
        if tile.order == self._tiling.order:
            self._add_deepest(tile)
        if tile.order == min(self._tiling.order, ALLSKY_ORDER):
            self._add_thumbnail(tile)

    def add_extremes(self, values: Array) -> None:
        finite = values[np.isfinite(values)]
        self._extremes += [float(finite.min()), float(finite.max())] if finite.size else []

    @property
    def is_empty(self) -> bool:
        return not self._samples

    @property
    def nbytes(self) -> int:
        return self._thumbnails.nbytes + sum(sample.nbytes for sample in self._samples.values())

    def tiles(self) -> RangeSet:
        return RangeSet.from_cells(self._tiling.order, np.array(list(self._samples), np.int64))

    def footprint(self) -> RangeSet:
        """Return the cells that have data, at a finer level than the tiles."""
        return RangeSet.union(self._tiling.order + level_of(self._cells_along), self._footprint_parts)

    def extremes(self) -> list[float]:
        """Return the lowest and the highest finite value, or an empty list if there is none."""
        return [min(self._extremes), max(self._extremes)] if self._extremes else []

    def sample(self) -> Array:
        """Return a sample of finite values from every tile, which includes the extremes."""
        sample = np.concatenate([self._samples[index] for index in sorted(self._samples)], dtype=np.float64)
        return np.append(sample, [each for each in self.extremes() if each not in sample])

    def allsky(self) -> Array:
        """Return the mosaic of the tiles of order 3, with the first at the top left.

        Row 0 is the bottom, as in a tile.
        """
        side = self._thumbnails.shape[-1]
        mosaic = self._thumbnails.reshape(*_ALLSKY_SHAPE, side, side)[::-1].swapaxes(1, 2)
        return mosaic.reshape(_ALLSKY_SHAPE[0] * side, _ALLSKY_SHAPE[1] * side)

    def brightest(self, fraction: float) -> RangeSet:
        """Return the fewest cells of the thumbnail that hold this fraction of its positive total."""
        values = _in_nested_order(self._thumbnails[:_ALLSKY_TILES]).reshape(-1)
        cells = np.flatnonzero((values > 0) & np.isfinite(values))
        if fraction < 1 and cells.size:
            cells = cells[values[cells] >= array_threshold(values[cells], fraction, sum_from_lowest=True)]
        return RangeSet.from_cells(ALLSKY_ORDER + level_of(self._thumbnails.shape[-1]), cells)

    def _add_deepest(self, tile: HipsTile) -> None:
        values, along = tile.values, self._cells_along
        low, high = values.min(), values.max()
        if np.isfinite(low) and np.isfinite(high):
            self._footprint_parts.append(RangeSet(tile.order, np.array([tile.index]), np.array([tile.index + 1])))
            self._extremes += [float(low), float(high)]
        else:
            is_blank: Array = np.isnan(values).reshape(along, -1, self._tiling.width)
            is_blank = np.logical_and.reduce(np.logical_and.reduce(is_blank, 1).reshape(along, along, -1), 2)
            with_data = tile.index * along**2 + np.flatnonzero(~_in_nested_order(is_blank))
            self._footprint_parts.append(RangeSet.from_cells(tile.order + level_of(along), with_data))
            values = values[np.isfinite(values)]
            self.add_extremes(values)
        # An odd step avoids sampling the same few columns.
        self._samples[tile.index] = values.flat[:: values.size // self._quota | 1]

    def _add_thumbnail(self, tile: HipsTile) -> None:
        along, side = 1 << ALLSKY_ORDER - tile.order, self._thumbnails.shape[-1]
        values = tile.values
        while len(values) > along * side:
            values = self._halved(values)
        repeats = along * side // len(values)
        values = values.repeat(repeats, axis=0).repeat(repeats, axis=1)
        indices = tile.index * along**2 + nested_square(along).T
        self._thumbnails[indices] = values.reshape(along, side, along, side).swapaxes(1, 2)


def _in_nested_order(tiles: Array) -> Array:
    side = tiles.shape[-1]
    return tiles.swapaxes(-1, -2).reshape(*tiles.shape[:-2], -1)[..., nested_sequence(side)]


_WHOLE_SKY = (0.0, 0.0, 360.0)
_SHOWN_PROBABILITY = 0.99
_WIDEST_RADIUS = 70
_MAX_TICKS = 7
_TICK_SLACK = Decimal("0.001")
_MARGIN = 1.15


def shown_name(column: Column) -> str:
    """Return the name of a column without its element number, which the plane's label gives."""
    return column.variable if column.plane and column.field.width > 1 else column.name


def check_can_be_tiled(sky: SkyMap) -> None:
    if not is_power_of_two(sky.nside):
        raise InputError(
            f"{sky.name} has nside {sky.nside}, but the tiles of a HiPS need a power of two. Resample it first, "
            f"with `hpxtool reproject --projection healpix --nside {1 << sky.nside.bit_length()}`."
        )


def first_plane(sky: SkyMap) -> SkyMap:
    """Return a map with only the first column, and a note if there were others."""
    check_can_be_tiled(sky)
    first, variables = sky.columns[0], sky.variables()
    if len(variables) > 1:
        names = [shown_name(each[0]) for each in variables]
        sky = sky.with_notes(f"Used the column {names[0]}. For another ({short_list(names[1:], 5)}), pass --column.")
    if first.plane and (count := plane_count(variables[0])) > 1:
        axis = next(axis for axis in first.plane.axes if axis.length > 1)
        planes = f"{first.plane.label}, the first of {count:,} planes"
        sky = sky.with_notes(f"Used {planes}. For another, pass --select {axis.name}=INDEX.")
    return replace(sky, columns=[first])


def check_has_data(sky: SkyMap, statistics: TileStatistics) -> None:
    if statistics.is_empty:
        raise InputError(
            f"{sky.name} has no pixel with data in {shown_name(sky.columns[0])}, so there is no tile to make."
        )


def frame_label(frame: SkyFrame) -> str | None:
    """Return the name of a frame that a HiPS cannot state, or None if it can.

    FK5 J2000 is within 0.03 arcseconds of ICRS.
    """
    if frame.name is None:
        return "unknown frame"
    title = frame_title(frame)
    return None if title in ("ICRS", "FK5 2000", frame.name) else title


def describe_map(sky: SkyMap, tiling: Tiling, statistics: TileStatistics) -> dict[str, object]:
    """Return the properties that follow from the map."""
    column, frame, footprint = sky.columns[0], sky.frame, statistics.footprint()
    name = "" if sky.name == "stdin" else base_name(sky.name)
    lon, lat, field_of_view = _first_view(sky, statistics, footprint)
    ra, dec = _in_icrs(frame, lon, lat)
    return {
        "creator_did": _identifier(name, column),
        "obs_title": name or shown_name(column),
        "dataproduct_type": "image",
        "hips_version": "1.4",
        "hips_builder": f"hpxtool {__version__}",
        "hips_status": "private master unclonable",
        "hips_frame": frame.name or "equatorial",
        "hips_body": "earth" if frame.name == "earth" else None,
        "hips_order": tiling.order,
        "hips_order_min": 0,
        "hips_tile_width": tiling.width,
        "hips_pixel_scale": f"{pixel_size(tiling.nside):.5g}",
        "hips_pixel_bitpix": bitpix_of(column.source.dtype),
        "hips_bunit": column.field.unit,
        "hips_data_range": " ".join(map(repr, statistics.extremes())),
        "hips_hierarchy": "mean",
        "hips_initial_ra": f"{ra:.8f}",
        "hips_initial_dec": f"{dec:.8f}",
        "hips_initial_fov": f"{field_of_view:.4g}",
        "moc_sky_fraction": f"{footprint.sky_fraction:.4g}",
        "hpxtool_column": shown_name(column),
        "hpxtool_plane": column.plane and column.plane.label,
        "hpxtool_frame": frame_label(frame),
        "hpxtool_centre": f"{lon:.8f} {lat:.8f}",
    }


def describe_colours(png_tiles: PngTiles) -> dict[str, object]:
    """Return the properties from which the page draws the colour bar."""
    stretch = png_tiles.stretch
    low, high = float(stretch.low), float(stretch.high)
    ticks = _even_ticks(low, high) if stretch.scale == "linear" else stretch.ticks()
    positions = stretch.positions(np.array(ticks, np.float64))
    return {
        "hips_pixel_cut": f"{low!r} {high!r}",
        "hpxtool_scale": stretch.scale,
        "hpxtool_ticks": " ".join(f"{tick:.15g}@{place:.4f}" for tick, place in zip(ticks, positions, strict=True)),
        "hpxtool_colours": png_tiles.colours.tobytes().hex(" ", 3),
    }


def _identifier(file_name: str, column: Column) -> str:
    words = re.findall(r"[A-Za-z0-9_+-]+", f"{stem_of(file_name)} {shown_name(column)}")
    if plane := column.plane:
        words += [str(axis.first + at) for axis, at in zip(plane.axes, plane.index, strict=True)]
    return "/".join(["ivo://hpxtool/P", *words])


def _even_ticks(low: float, high: float) -> list[float]:
    """Return round values for a colour bar. Decimals keep round numbers exact and cannot overflow."""
    start, stop = Decimal(low), Decimal(high)
    steps = (Decimal(digit).scaleb((stop - start).adjusted() - 1) for digit in (2, 5, 10, 20))
    step = next(each for each in steps if (stop - start) / each <= _MAX_TICKS)
    return [
        float(count * step) for count in range(ceil(start / step - _TICK_SLACK), floor(stop / step + _TICK_SLACK) + 1)
    ]


def _first_view(sky: SkyMap, statistics: TileStatistics, footprint: RangeSet) -> tuple[float, float, float]:
    """Return the centre and the diameter, in degrees, of a circle around the data or around most of the probability."""
    regions = [footprint]
    if sky.columns[0].meaning.is_probability:
        regions.append(statistics.brightest(_SHOWN_PROBABILITY))
    elif statistics.extremes()[:1] == [0]:
        regions.append(statistics.brightest(1))  # counts and masks have zeros for the rest of the sky
    views = [_WHOLE_SKY]
    for region in regions:
        disc = rough_enclosing_disc(region) if 0 < region.sky_fraction < 0.5 else None
        if disc and disc[2] <= _WIDEST_RADIUS:
            views.append((disc[0], disc[1], 2 * _MARGIN * disc[2]))
    return min(views, key=lambda view: view[2])


def _in_icrs(frame: SkyFrame, lon: float, lat: float) -> tuple[float, float]:
    if frame.name not in ("galactic", "ecliptic"):
        return lon, lat
    ra, dec = Rotation(frame, SkyFrame("equatorial", "ICRS")).of_degrees(np.array([lon]), np.array([lat]))
    return ra.item(), dec.item()
