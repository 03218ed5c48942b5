"""Anything to a HEALPix map."""

from dataclasses import replace
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import ConversionOptions, Written, conversion
from hpxtool.choices import Ordering, PathLike, check_choice
from hpxtool.formats.registry import MAP_SUFFIXES
from hpxtool.geometry.facets import check_ordering


@check_arguments
def ungrid(
    source: PathLike,
    target: PathLike,
    *,
    partial: bool | None = None,
    scheduler: str | None = None,
    **options: Unpack[ConversionOptions],
) -> Written:
    """Write the images or the map in `source` to `target` as a HEALPix map, with the options of `hpxtool ungrid`.

    `partial` is True for `--partial` and False for `--full`. `ordering` is that of the output.
    """
    ordering = options.pop("ordering", None)
    check_choice("The ordering", ordering, Ordering)
    with conversion(source, target, options, writes=MAP_SUFFIXES, scheduler=scheduler) as job:
        job = replace(job, request=replace(job.request, output_ordering=ordering, takes_ordering=False))
        sky = job.read_map_to_copy()
        sky = replace(sky, ordering=ordering or sky.ordering)
        check_ordering(sky.name, sky.nside, sky.ordering)
        return job.write_map(sky, partial=sky.index is not None if partial is None else partial)
