"""Describing a file."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np

from hpxtool.api.checks import checked
from hpxtool.api.jobs import size_limit
from hpxtool.errors import HpxWarning
from hpxtool.formats.door import open_entry, read_map
from hpxtool.formats.fits_cells import open_resampled
from hpxtool.formats.request import InputOptions, Request
from hpxtool.geometry.facets import pixel_count, pixel_size
from hpxtool.numerics.ranges import split
from hpxtool.numerics.types import Array
from hpxtool.sources.cell_image import Resampled
from hpxtool.sources.fullsky import FullSkySource
from hpxtool.sources.skymap import Field, Scaling, SkyMap
from hpxtool.sources.statistics import Statistics, is_smoother_in_other_ordering, measure
from hpxtool.vocabulary import PathLike


@checked
def info(source: PathLike, *, stats: bool = False, **options: Unpack[InputOptions]) -> dict[str, Any]:
    """Describe the map or image in `source`. The result is the object that `hpxtool info --json` prints."""
    request, progress = Request.of(options), options.get("progress", False)
    with open_entry(source, max_size=size_limit(options), progress=progress, whole=stats) as entry:
        if images := open_resampled(entry, request):
            return _resampled_facts(entry.name, images, stats)
        facts = _map_facts(read_map(entry, request), stats)
    for warning in facts["warnings"]:
        warnings.warn(warning, HpxWarning, stacklevel=2)
    return facts


def _map_facts(sky: SkyMap, stats: bool) -> dict[str, Any]:
    columns = []
    for column in sky.columns:
        measured = measure(column.source.samples(), column.scaling) if stats else None
        # An integer column may be held in a wider type, to make room for a blank.
        type_name = (column if column.source.dtype.kind == "f" else column.field).type_name
        columns.append(_column_facts(column.name, type_name, column.field, measured, pixel_count(sky.nside)))
    return {
        "file": sky.name,
        "form": sky.form,
        "nside": sky.nside,
        "pixel_size_deg": pixel_size(sky.nside),
        "ordering": sky.ordering,
        "frame": sky.frame.name,
        "columns": columns,
        "assumptions": sky.notes,
        "warnings": _ordering_warnings(sky) if stats else [],
    }


def _ordering_warnings(sky: SkyMap) -> list[str]:
    other = "nested" if sky.ordering == "ring" else "ring"
    for column in sky.columns[:4]:
        if isinstance(column.source, FullSkySource) and is_smoother_in_other_ordering(column.source, sky.ordering):
            return [
                f"{column.name} is far smoother in {other} ordering than in {sky.ordering}, so the file may be "
                f"mislabelled. Try --ordering {other}."
            ]
    return []


def _resampled_facts(name: str, images: list[Resampled], stats: bool) -> dict[str, Any]:
    first = images[0]
    columns = []
    for image in images:
        measured = measure(_samples(image), Scaling()) if stats else None
        columns.append(
            _column_facts(image.field.name, image.pixels.dtype.name, image.field, measured, image.cells.cell_count)
        )
    return {
        "file": name,
        "form": f"image resampled to {first.cells.cell_count:,} {first.scheme} cells",
        "nside": None,
        "pixel_size_deg": math.degrees(math.sqrt(4 * math.pi / first.cells.cell_count)),
        "ordering": None,
        "frame": first.frame.name,
        "columns": columns,
        "assumptions": [],
        "warnings": [],
    }


def _samples(image: Resampled) -> Iterator[tuple[Array, int]]:
    for ys in split(range(image.shape[0]), 64):
        values = image.rows(ys)
        yield values[~np.isnan(values)], 1


def _column_facts(name: str, type_name: str, field: Field, measured: Statistics | None, pixels: int) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": name, "type": type_name, "unit": field.unit or None}
    return facts if measured is None else facts | {"coverage": measured.valid_pixels / pixels} | asdict(measured)
