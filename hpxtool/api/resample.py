"""`resample`: maps to images of triangular or hexagonal cells."""

from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, conversion
from hpxtool.choices import ImageScheme, PathLike
from hpxtool.errors import InputError
from hpxtool.formats.resampled_image.writer import plan_resampled
from hpxtool.geometry.pixelisations.overlaps import CELL_CLASSES
from hpxtool.limits import MAX_RESAMPLE_NSIDE
from hpxtool.steps.columns import without_distances


@check_arguments
def resample(
    source: PathLike,
    target: PathLike,
    *,
    scheme: ImageScheme,
    resolution: int | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Average a map into triangular or hexagonal cells, and write them as a FITS image.

    Each cell gets the area-weighted mean of the map, so the original values cannot be recovered.

    Parameters
    ----------
    target : str or os.PathLike
        The FITS file to write. ``"-"`` means stdout.
    scheme : {"triangular", "hexagonal"}
        The shape of the cells.
    resolution : int, optional
        The n that gives 36 n^2 triangles or 3 n^2 hexagons. By default, the cells are about as large as the pixels.

    Examples
    --------
    >>> hpxtool.resample("map.fits", "hexagons.fits", scheme="hexagonal", resolution=10).name
    'hexagons.fits'
    """
    cell_class = CELL_CLASSES[scheme]
    cells = None if resolution is None else cell_class(resolution)
    with conversion(source, target, options) as job:
        sky = job.read_map()
        if sky.nside > MAX_RESAMPLE_NSIDE:
            raise InputError(
                f"{sky.name} has nside {sky.nside}, but resample accepts at most {MAX_RESAMPLE_NSIDE}. Lower it with "
                "--nside."
            )
        sky = sky if job.read_options.columns else without_distances(sky)
        cells = cells or cell_class.nearest_to_nside(sky.nside)
        notes = [
            f"{column.variable} stays per HEALPix pixel of nside {sky.nside}, not per new cell."
            for column in sky.columns
            if (column.meaning.is_extensive or column.meaning.may_be_extensive)
        ]
        what = f"{cells.cell_count:,} {scheme} cells (resolution {cells.resolution}) resampled from a map"
        return job.write_plan(
            plan_resampled(sky, scheme, cells), sky, what, "For a smaller output, lower --resolution.", notes
        )
