"""`ungrid`: images to a HEALPix map."""

from dataclasses import replace
from typing import Unpack

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import RegionConversionOptions, Written
from hpxtool.api.convert import convert_map
from hpxtool.choices import Convention, Ordering, PathLike
from hpxtool.errors import OptionError
from hpxtool.formats.read_options import DEFAULT_ORDERING_ADVICE, ReadOptions


@check_arguments
def ungrid(
    source: PathLike,
    target: PathLike,
    *,
    partial: bool | None = None,
    to_ordering: Ordering | None = None,
    convention: Convention | None = None,
    scheduler: str | None = None,
    **options: Unpack[RegionConversionOptions],
) -> Written:
    """Convert images back to a HEALPix map. Like `convert`, it also reads a map in any other form.

    Parameters
    ----------
    partial : bool, optional
        Whether to list only the pixels with data. By default, a partial map, a cut-out or a region gives a partial map.
    ordering : {"ring", "nested"}, optional
        The same as `to_ordering`. In every other function, it describes the input.

    Examples
    --------
    >>> hpxtool.ungrid("map.fits", "nested.fits", to_ordering="nested", nside=8).description
    'full-sky nested table, nside 8, 3 columns'
    """
    ordering = options.pop("ordering", None)
    if ordering and to_ordering not in (None, ordering):
        raise OptionError("In ungrid, --ordering and --to-ordering both set the output's ordering, so give only one.")
    read_options = replace(ReadOptions.of(options), ordering_advice=DEFAULT_ORDERING_ADVICE)
    return convert_map(source, target, options, read_options, partial, to_ordering or ordering, convention, scheduler)
