"""`info`: describing a file."""

import math
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import size_limit
from hpxtool.errors import warn
from hpxtool.formats.masked_input import read_masks
from hpxtool.formats.option_steps import with_usual_steps
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import open_input, open_map_or_image
from hpxtool.formats.resampled_image import open_resampled
from hpxtool.geometry.facets import pixel_count, pixel_size
from hpxtool.geometry.placement import Window
from hpxtool.geometry.ranges import split
from hpxtool.model.axes import planes_of
from hpxtool.model.column_groups import GroupedSource, valid_values_of
from hpxtool.model.full_sky import FullSkySource
from hpxtool.model.planes import every_plane, first_planes, has_many_planes
from hpxtool.model.resampled_image import ResampledImage
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.model.statistics import Statistics, finite_or_none, is_smoother_in_other_ordering
from hpxtool.objects import MapSource
from hpxtool.shared_options import RegionOptions

if TYPE_CHECKING:
    from hpxtool.reprojection.wcs_grid import WcsGrid
    from hpxtool.steps.masks import EdgeValues

_MAX_SENTINELS = 3


@check_arguments
def info(source: MapSource, *, stats: bool = False, **options: Unpack[RegionOptions]) -> dict[str, Any]:
    """Describe a map or an image.

    Parameters
    ----------
    stats : bool, default False
        Also read the values, to report areas, ranges and sums, and to check the ordering.

    Returns
    -------
    dict
        The object that ``hpxtool info --json`` prints.

    Examples
    --------
    >>> facts = hpxtool.info("map.fits")
    >>> facts["frame"], len(facts["columns"])
    ('galactic', 3)
    """
    read_options, progress = ReadOptions.of(options), options.get("progress", False)
    with open_input(source, max_size=size_limit(options), progress=progress, whole=stats) as opened:
        if images := open_resampled(opened, read_options):
            return _resampled_facts(opened.name, images, stats)
        sky, grid = open_map_or_image(opened, read_options)
        # A mask or a region reads some values too.
        sky = every_plane(sky) if stats else first_planes(sky) if read_options.selects_pixels else sky
        masks = read_masks(opened, read_options, sky)
        if stats and masks and masks.are_finer_than(sky) and (read_options.nside or sky.nside) >= sky.nside:
            # No pixel is written or merged, so each can count by the fraction of it that the masks keep.
            from hpxtool.steps.masks import split_by_masks

            sky, edges = split_by_masks(with_usual_steps(sky, None, read_options), masks)
        else:
            sky, edges = with_usual_steps(sky, masks, read_options), iter(())
        facts = _facts(sky, grid, stats, edges)
    for warning in facts["warnings"]:
        warn(warning)
    return facts


def _facts(sky: SkyMap, grid: "WcsGrid | None", stats: bool, edges: "EdgeValues") -> dict[str, Any]:
    """Return the facts of a map and the `edges` that masks cut from it, or of an ordinary image on `grid`."""
    if sky.load_planes and not has_many_planes(sky):
        sky = replace(sky, columns=[each for first in sky.columns for each in _planes_like(first)])
    columns = [_column_facts(column) for column in sky.columns]
    if stats:
        statistics = [Statistics(column.scaling) for column in sky.columns]
        if grid is None:
            for at, values, weight in valid_values_of([column.source for column in sky.columns]):
                statistics[at].add(values, weight)
            for at, values, fractions in edges:
                statistics[at].add(values, 1, fractions)
            measured = [each.facts(pixel_count(sky.nside)) for each in statistics]
        else:
            measured = _image_statistics(sky, grid, statistics)
        columns = [facts | more for facts, more in zip(columns, measured, strict=True)]
        sky = sky.with_notes(*islice(filter(None, map(_sentinel_note, sky.columns, statistics)), _MAX_SENTINELS))
    return {
        "file": sky.name,
        "form": sky.form if grid is None else f"{grid.shape[1]} x {grid.shape[0]} {grid.projection} image",
        "nside": sky.nside if grid is None else None,
        "pixel_size_deg": pixel_size(sky.nside) if grid is None else grid.pixel_size,
        "ordering": sky.ordering if grid is None else None,
        "frame": sky.frame.name,
        "columns": columns,
        "axes": [axis.facts() for axis in sky.axes],
        "tables": [table.name for table in sky.auxiliary_tables],
        "assumptions": sky.notes,
        "warnings": _ordering_warnings(sky) if stats else [],
    }


def _planes_like(first: Column) -> list[Column]:
    """Return a column that describes each plane of a variable, given its first. They must not be read."""
    planes = planes_of(first.variable, first.plane.axes) if first.plane else []
    return [replace(first, element=element, plane=plane) for element, plane in enumerate(planes)] or [first]


def _image_statistics(sky: SkyMap, grid: "WcsGrid", statistics: list[Statistics]) -> list[dict[str, float | None]]:
    """Return the statistics of each column of an image, whose pixels differ in area and may lie off the sky."""
    from hpxtool.reprojection.output_grids import pixel_areas
    from hpxtool.sky.pixel_grid import pixel_centres

    totals = np.zeros((len(sky.columns), 3))
    for block in sky.columns[0].source.blocks():
        window = Window(block.rows, block.cols)
        areas = pixel_areas(grid, window)
        is_on_sky = grid.is_on_sky(*pixel_centres(window)) if grid.has_off_sky_pixels else True
        for column, own, total in zip(sky.columns, statistics, totals, strict=True):
            stored = column.source.read(block)
            values, has_data = column.decode_floats(stored), column.source.has_data(stored) & is_on_sky
            own.add(stored[has_data], 1)
            is_finite = has_data & np.isfinite(values)
            with np.errstate(all="ignore"):
                total += areas.sum(where=has_data), areas.sum(where=is_finite), (values * areas).sum(where=is_finite)
    measured = []
    for own, (area, finite_area, integral) in zip(statistics, totals.tolist(), strict=True):
        facts = own.facts(4 * math.pi / grid.mean_pixel_area)
        low, high = facts["min"], facts["max"]
        if low is not None and high is not None and finite_area and math.isfinite(integral):
            facts["mean"] = min(max(integral / finite_area, low), high)
        facts |= {"coverage": min(area / (4 * math.pi), 1.0), "area_deg2": area * math.degrees(1) ** 2}
        measured.append(facts | {"integral": finite_or_none(integral)})
    return measured


def _column_facts(column: Column) -> dict[str, Any]:
    # An integer column may be held in a wider type, to make room for a blank.
    type_name = (column if column.source.dtype.kind == "f" else column.field).type_name
    facts: dict[str, Any] = {"name": column.name, "type": type_name, "unit": column.field.unit or None}
    facts["kind"] = column.meaning.kind
    if column.plane is None:
        return facts
    indices = {axis.name: axis.number(at) for axis, at in zip(column.plane.axes, column.plane.index, strict=True)}
    return facts | {"variable": column.variable, "plane": indices}


def _sentinel_note(column: Column, statistics: Statistics) -> str:
    has_outliers = column.meaning.kind in ("flags", "category", "amount", "distance")
    if has_outliers or (found := statistics.likely_sentinel()) is None:
        return ""
    value, pixels = found
    text = str(np.float32(value) if column.type_name == "float32" else value).removesuffix(".0")
    return f"{column.name} is {text} in {pixels:,} pixels, far from the rest. If those are gaps, pass --blank {text}."


def _ordering_warnings(sky: SkyMap) -> list[str]:
    other = "nested" if sky.ordering == "ring" else "ring"
    for column in sky.columns[:4]:
        source = column.source.source if isinstance(column.source, GroupedSource) else column.source
        if isinstance(source, FullSkySource) and is_smoother_in_other_ordering(source, sky.ordering):
            return [
                f"{column.name} is far smoother in {other} ordering than in {sky.ordering}, so the file may be "
                f"mislabelled. If it is, repair it with `hpxtool convert --ordering {other}`."
            ]
    return []


def _resampled_facts(name: str, images: list[ResampledImage], stats: bool) -> dict[str, Any]:
    first = images[0]
    columns: list[dict[str, Any]] = []
    for image in images:
        facts = {"name": image.field.name, "type": image.pixels.dtype.name, "unit": image.field.unit or None}
        columns.append(facts | {"kind": "other"} | (_resampled_statistics(image) if stats else {}))
    return {
        "file": name,
        "form": f"image resampled to {first.cells.cell_count:,} {first.scheme} cells",
        "nside": None,
        "pixel_size_deg": math.degrees(math.sqrt(4 * math.pi / first.cells.cell_count)),
        "ordering": None,
        "frame": first.frame.name,
        "columns": columns,
        "axes": [],
        "tables": [],
        "assumptions": [],
        "warnings": [],
    }


def _resampled_statistics(image: ResampledImage) -> dict[str, Any]:
    statistics = Statistics(Scaling())
    for ys in split(range(image.shape[0]), 64):
        values = image.rows(ys)
        statistics.add(values[~np.isnan(values)], 1)
    return statistics.facts(image.cells.cell_count)
