"""`resample`: maps to images of triangular or hexagonal cells."""

from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, conversion, written_or_hdus
from hpxtool.choices import ImageScheme, PathLike
from hpxtool.errors import InputError
from hpxtool.formats.resampled_image.writer import plan_resampled
from hpxtool.geometry.pixelisations.overlaps import CELL_CLASSES
from hpxtool.limits import MAX_RESAMPLE_NSIDE
from hpxtool.objects import HDUList, MapSource
from hpxtool.shared_options import ConversionOptions
from hpxtool.steps.columns import without_distances


class ResampleOptions(ConversionOptions, total=False):
    resolution: int | None


@overload
def resample(
    source: MapSource, target: PathLike, *, scheme: ImageScheme, **options: Unpack[ResampleOptions]
) -> Written: ...
@overload
def resample(
    source: MapSource, target: None = None, *, scheme: ImageScheme, **options: Unpack[ResampleOptions]
) -> HDUList: ...
@check_arguments
def resample(
    source: MapSource, target: PathLike | None = None, *, scheme: ImageScheme, **options: Unpack[ResampleOptions]
) -> Written | HDUList:
    """Average a map into triangular or hexagonal cells, and write them as a FITS image.

    Each cell gets the area-weighted mean of the map, so the original values cannot be recovered.

    Parameters
    ----------
    target : str or os.PathLike, optional
        The FITS file to write. ``"-"`` means stdout.
    scheme : {"triangular", "hexagonal"}
        The shape of the cells.
    resolution : int, optional
        The n that gives 36 n^2 triangles or 3 n^2 hexagons. By default, the cells are about as large as the pixels.

    Returns
    -------
    Written or astropy.io.fits.HDUList
        Without a target, the HDUs that the file would hold.

    Examples
    --------
    >>> hpxtool.resample("map.fits", "hexagons.fits", scheme="hexagonal", resolution=10).name
    'hexagons.fits'
    """
    resolution = options.get("resolution")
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
        plan, advice = plan_resampled(sky, scheme, cells), "For a smaller output, lower --resolution."
        return written_or_hdus(job.output, job.write_plan(plan, sky, what, advice, notes))
