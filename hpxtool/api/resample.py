"""Maps to images of triangular or hexagonal cells."""

from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, conversion
from hpxtool.choices import ImageScheme, PathLike, check_choice
from hpxtool.errors import InputError
from hpxtool.formats.resampled_image.writer import plan_resampled
from hpxtool.geometry.pixelisations.overlaps import CELL_KINDS
from hpxtool.model.meaning import kind_of, without_distances

_MAX_NSIDE = 16384  # it visits the whole sky, even for a partial map


@check_arguments
def resample(
    source: PathLike,
    target: PathLike,
    *,
    scheme: ImageScheme,
    resolution: int | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Write the area-weighted mean of the map in each cell of `scheme`. This does not keep values exactly."""
    check_choice("--scheme", scheme or "", ImageScheme)
    kind = CELL_KINDS[scheme]
    cells = None if resolution is None else kind(resolution)
    with conversion(source, target, options) as job:
        sky = job.read_map()
        if sky.nside > _MAX_NSIDE:
            raise InputError(
                f"{sky.name} has nside {sky.nside}, and resample takes up to {_MAX_NSIDE}. Lower it with --nside."
            )
        sky = sky if job.request.choices else without_distances(sky)
        cells = cells or kind.nearest_to_nside(sky.nside)
        notes = [
            f"{column.variable} stays per HEALPix pixel of nside {sky.nside}, not per new cell."
            for column in sky.columns
            if kind_of(column) in ("amount", "counts")
        ]
        what = f"{cells.cell_count:,} {scheme} cells (resolution {cells.resolution}) resampled from a map"
        return job.write_plan(plan_resampled(sky, scheme, cells), sky, what, "For less, lower --resolution.", notes)
