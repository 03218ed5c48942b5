"""`ungrid`: images, and maps in any form, to a HEALPix map."""

from dataclasses import replace
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import RegionConversionOptions, Written, conversion, write_map
from hpxtool.choices import Ordering, PathLike, check_choice
from hpxtool.errors import OptionError
from hpxtool.formats.registry import MAP_SUFFIXES
from hpxtool.geometry.facets import check_ordering


@check_arguments
def ungrid(
    source: PathLike,
    target: PathLike,
    *,
    partial: bool | None = None,
    to_ordering: Ordering | None = None,
    scheduler: str | None = None,
    **options: Unpack[RegionConversionOptions],
) -> Written:
    """Convert images back to a HEALPix map, or convert a map to another format, ordering or nside.

    Parameters
    ----------
    target : str or os.PathLike
        The map to write: a FITS table, unless the name ends in .npy, .nc or .zarr. ``"-"`` means stdout.
    partial : bool, optional
        Whether to list only the pixels with data. By default, a partial map, a cut-out or a region gives a partial map.
    ordering : {"ring", "nested"}, optional
        The same as `to_ordering`. In every other function, it describes the input.

    Returns
    -------
    Written

    Examples
    --------
    >>> hpxtool.ungrid("map.fits", "nested.fits", to_ordering="nested", nside=8).description
    'full-sky nested table, nside 8, 3 columns'
    """
    ordering = options.pop("ordering", None)
    if ordering and to_ordering not in (None, ordering):
        raise OptionError("In ungrid, --ordering and --to-ordering both set the output's ordering, so give only one.")
    ordering = to_ordering or ordering
    check_choice("The ordering", ordering, Ordering)
    with conversion(source, target, options, writes=MAP_SUFFIXES, scheduler=scheduler) as job:
        job = job.with_options(output_ordering=ordering, ordering_describes_input=False)
        sky = job.read_map_for_direct_write()
        sky = replace(sky, ordering=ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        return write_map(sky, job.target, partial=sky.is_partial if partial is None else partial)
