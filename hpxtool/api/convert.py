"""`convert`: a map in any form to a map in any form."""

from dataclasses import replace
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import RegionConversionOptions, Written, conversion, partial_for, write_map
from hpxtool.choices import Convention, Ordering, PathLike
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import MAP_SUFFIXES
from hpxtool.geometry.facets import check_ordering


@check_arguments
def convert(
    source: PathLike,
    target: PathLike,
    *,
    partial: bool | None = None,
    to_ordering: Ordering | None = None,
    convention: Convention | None = None,
    scheduler: str | None = None,
    **options: Unpack[RegionConversionOptions],
) -> Written:
    """Convert a HEALPix map to another format, ordering or nside, or keep a part of it.

    Parameters
    ----------
    partial : bool, optional
        Whether to list only the pixels with data. By default, a partial map, a cut-out or a region gives a partial map.

    Examples
    --------
    >>> hpxtool.convert("map.fits", "coarse.fits", to_ordering="nested", nside=8).description
    'full-sky nested table, nside 8, 3 columns'
    """
    return convert_map(source, target, options, ReadOptions.of(options), partial, to_ordering, convention, scheduler)


def convert_map(
    source: PathLike,
    target: PathLike,
    options: RegionConversionOptions,
    read_options: ReadOptions,
    partial: bool | None,
    ordering: Ordering | None,
    convention: Convention | None,
    scheduler: str | None,
) -> Written:
    """Do the work of `convert` and `ungrid`, which differ only in what their `--ordering` means."""
    read_options = replace(read_options, to_ordering=ordering)
    partial = partial_for(convention, target, partial=partial)
    with conversion(
        source,
        target,
        options,
        writes=MAP_SUFFIXES,
        read_options=read_options,
        scheduler=scheduler,
        convention=convention,
    ) as job:
        sky = job.read_map_to_write()
        sky = replace(sky, ordering=ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        return write_map(sky, job.target, partial=sky.is_partial if partial is None else partial)
