"""Maps to images of triangular or hexagonal cells."""

from collections.abc import Sequence

from hpxtool.api.jobs import Written, conversion
from hpxtool.errors import InputError, OptionError
from hpxtool.formats.fits_cells.cell_writer import plan_resampled
from hpxtool.formats.fits_maps.finding import read_map
from hpxtool.formats.request import Request
from hpxtool.geometry.overlaps import CELL_KINDS
from hpxtool.sources.rescaled import is_per_pixel, without_distances
from hpxtool.streams.output import Output
from hpxtool.vocabulary import DEFAULT_MAX_SIZE, Frame, ImageScheme, Ordering, PathLike, Reduce, check_choice

_MAX_NSIDE = 16384  # it visits the whole sky, even for a partial map


def resample(
    source: PathLike,
    target: PathLike,
    *,
    scheme: ImageScheme,
    resolution: int | None = None,
    columns: Sequence[str | int] = (),
    hdu: str | int | None = None,
    ordering: Ordering | None = None,
    frame: Frame | None = None,
    nside: int | None = None,
    reduce: Reduce | None = None,
    overwrite: bool = False,
    max_size: int = DEFAULT_MAX_SIZE,
    progress: bool = False,
) -> Written:
    """Write the area-weighted mean of the map in each cell of `scheme`. This does not keep values exactly."""
    check_choice("--scheme", scheme or "", ImageScheme)
    kind = CELL_KINDS[scheme]
    cells = None if resolution is None else kind(resolution)
    request = Request(columns, hdu, ordering, frame, nside=nside, reduce=reduce)
    output = Output(target, overwrite, max_size)
    if output.suffix == ".npy":
        raise OptionError("resample writes FITS images, not .npy arrays.")
    with conversion(source, output, progress=progress) as job:
        sky = read_map(job.file, request)
        if sky.nside > _MAX_NSIDE:
            raise InputError(
                f"{sky.name} has nside {sky.nside}, and resample takes up to {_MAX_NSIDE}. Lower it with --nside."
            )
        sky = sky if request.choices else without_distances(sky)
        cells = cells or kind.nearest_to_nside(sky.nside)
        notes = [
            f"{column.name} stays per HEALPix pixel of nside {sky.nside}, not per new cell."
            for column in sky.columns
            if is_per_pixel(column.field.unit)
        ]
        what = f"{cells.cell_count:,} {scheme} cells (resolution {cells.resolution}) resampled from a map"
        return job.finish(plan_resampled(sky, scheme, cells), sky, what, "For less, lower --resolution.", notes)
