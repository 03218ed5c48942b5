"""`ungrid`: images to a HEALPix map."""

from dataclasses import replace
from typing import Unpack, overload

from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written
from hpxtool.api.convert import ConvertOptions, convert_map
from hpxtool.choices import PathLike
from hpxtool.errors import OptionError
from hpxtool.formats.read_options import DEFAULT_ORDERING_ADVICE, ReadOptions
from hpxtool.objects import Map, MapSource


@overload
def ungrid(source: MapSource, target: PathLike, **options: Unpack[ConvertOptions]) -> Written: ...
@overload
def ungrid(source: MapSource, target: None = None, **options: Unpack[ConvertOptions]) -> Map: ...
@check_arguments
def ungrid(source: MapSource, target: PathLike | None = None, **options: Unpack[ConvertOptions]) -> Written | Map:
    """Convert images back to a HEALPix map. Like `convert`, it also reads a map in any other form.

    Parameters
    ----------
    partial : bool, optional
        Whether to list only the pixels with data. By default, a partial map, a cut-out or a region gives a partial map.
    ordering : {"ring", "nested"}, optional
        The same as `to_ordering`. In every other function, it describes the input.

    Returns
    -------
    Written or Map
        Without a target, the map that the file would hold.

    Examples
    --------
    >>> hpxtool.ungrid("map.fits", "nested.fits", to_ordering="nested", nside=8).description
    'full-sky nested table, nside 8, 3 columns'
    """
    ordering, to_ordering = options.pop("ordering", None), options.get("to_ordering")
    if ordering and to_ordering not in (None, ordering):
        raise OptionError("In ungrid, --ordering and --to-ordering both set the output's ordering, so give only one.")
    read_options = replace(
        ReadOptions.of(options), ordering_advice=DEFAULT_ORDERING_ADVICE, to_ordering=to_ordering or ordering
    )
    return convert_map(source, target, options, read_options)
