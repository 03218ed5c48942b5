"""`moc`: the footprint of a map, as a MOC."""

from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Conversion, RegionConversionOptions, Written, conversion
from hpxtool.choices import PathLike
from hpxtool.errors import InputError
from hpxtool.formats.healpix_table.moc import moc_bytes
from hpxtool.geometry.facets import SKY_SQUARE_DEGREES, pixel_count
from hpxtool.io.progress import byte_progress
from hpxtool.model.cells import CellSource
from hpxtool.model.masks import as_mask, true_pixels
from hpxtool.model.planes import every_plane
from hpxtool.model.skymap import SkyMap
from hpxtool.sky.frames import frame_named
from hpxtool.sky.range_set import RangeSet
from hpxtool.steps.masks import as_truth_values, mask_on_grid
from hpxtool.writing.partial_pixels import pixels_to_visit


@check_arguments
def moc(source: PathLike, target: PathLike, **options: Unpack[RegionConversionOptions]) -> Written:
    """Write the pixels of a map that have data, or those of a mask that are true, as a MOC in ICRS.

    Parameters
    ----------
    target : str or os.PathLike
        The FITS file to write. ``"-"`` means stdout.

    Examples
    --------
    >>> hpxtool.moc("map.fits", "north.moc.fits", box=(0, 360, 30, 90)).name
    'north.moc.fits'
    """
    with conversion(source, target, options) as job:
        if job.output.is_tiled:
            raise job.output.fz_error()
        sky = job.read_map(lambda each: as_truth_values(every_plane(each)))
        cells = _footprint(job, sky)
    content, notes = moc_bytes(cells, "equatorial"), list(sky.notes)
    if not cells.count:
        notes.append(f"No pixel of {sky.name} has data, so the MOC is empty.")
    elif cells.count == pixel_count(1 << cells.level) and not any(each.meaning.is_mask for each in sky.columns):
        notes.append(f"Every pixel of {sky.name} has data. If it is a mask of 0 and 1, pass --blank 0.")
    job.target.begin(len(content), notes, "For a smaller output, use a lower --nside.")
    with job.output.open() as sink:
        sink.write([content])
    description = f"a MOC of {cells.sky_fraction * SKY_SQUARE_DEGREES:.6g} square degrees, order {cells.level}"
    return Written(job.output.name, description, len(content))


def _footprint(job: Conversion, sky: SkyMap) -> RangeSet:
    level, icrs = (sky.nside - 1).bit_length(), frame_named("icrs", sky.frame)
    cells = RangeSet.union(level, [])
    with byte_progress("Reading", None, shown=job.target.progress) as advance:
        for column in sky.columns:
            mask = true_pixels(column) if column.meaning.is_mask else as_mask(column.source, column.source.has_data)
            mask = mask_on_grid(mask, sky.frame, icrs, 1 << level, sky.name)
            if not isinstance(mask, CellSource) and pixels_to_visit([mask]) > job.output.max_size:
                raise InputError(f"{sky.name} has too many pixels to test at nside {sky.nside}. Pass a lower --nside.")
            cells = RangeSet.union(level, [cells, RangeSet.of_mask(mask, advance)])
    return cells
