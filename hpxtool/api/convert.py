"""`convert`: a map in any form to a map in any form."""

from dataclasses import replace
from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, conversion, partial_for, size_limit, write_map
from hpxtool.choices import PathLike
from hpxtool.formats.read_options import ReadOptions
from hpxtool.formats.registry import MAP_SUFFIXES
from hpxtool.geometry.facets import check_ordering
from hpxtool.objects import Map, MapSource
from hpxtool.shared_options import ConversionOptions, MapOutputOptions, RegionOptions


class ConvertOptions(MapOutputOptions, RegionOptions, ConversionOptions, total=False):
    scheduler: str | None


@overload
def convert(source: MapSource, target: PathLike, **options: Unpack[ConvertOptions]) -> Written: ...
@overload
def convert(source: MapSource, target: None = None, **options: Unpack[ConvertOptions]) -> Map: ...
@check_arguments
def convert(source: MapSource, target: PathLike | None = None, **options: Unpack[ConvertOptions]) -> Written | Map:
    """Convert a HEALPix map to another format, ordering or nside, or keep a part of it.

    Parameters
    ----------
    partial : bool, optional
        Whether to list only the pixels with data. By default, a partial map, a cut-out or a region gives a partial map.

    Returns
    -------
    Written or Map
        Without a target, the map that the file would hold.

    Examples
    --------
    >>> hpxtool.convert("map.fits", "coarse.fits", to_ordering="nested", nside=8).description
    'full-sky nested table, nside 8, 3 columns'
    """
    return convert_map(
        source, target, options, replace(ReadOptions.of(options), to_ordering=options.get("to_ordering"))
    )


def convert_map(
    source: MapSource, target: PathLike | None, options: ConvertOptions, read_options: ReadOptions
) -> Written | Map:
    """Do the work of `convert` and `ungrid`, which differ only in what their `--ordering` means."""
    convention, scheduler = options.get("convention"), options.get("scheduler")
    partial = partial_for(convention, target, partial=options.get("partial"))
    if target is None and scheduler is None:
        from hpxtool.api.map import map_after
        from hpxtool.api.map_steps import MapStep

        step = MapStep(read_options, partial, size_limit(options), options.get("progress", False), whole=True)
        return map_after(step, source)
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
        sky = replace(sky, ordering=read_options.to_ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        return write_map(sky, job.target, partial=sky.is_partial if partial is None else partial)
