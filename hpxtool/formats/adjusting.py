"""The reader options that mean the same in every format."""

from dataclasses import replace

from hpxtool.errors import InputError, OptionError
from hpxtool.formats.request import Request
from hpxtool.headers.bands import with_band_planes, with_bands_to_match
from hpxtool.sources.gaps import with_gaps
from hpxtool.sources.meaning import kind_of
from hpxtool.sources.rescaled import rescaled
from hpxtool.sources.selection import selected, with_whole_axes
from hpxtool.sources.skymap import SkyMap
from hpxtool.sources.table_rows import sharing_rows


def adjusted(sky: SkyMap, request: Request, *, merges: bool) -> SkyMap:
    sky = with_whole_axes(with_band_planes(sky))
    if request.selection and not sky.is_selected:
        sky = selected(sky, request.selection)
    sky = sharing_rows(sky)
    if request.blank is not None:
        sky = with_gaps(sky, request.blank)
    rescales = request.nside is not None or sky.is_multi_order
    if request.rules:
        if not (rescales or merges):
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")
        sky = _with_rules(sky, request)
    # Even at its finest level, a multi-order map must share out what it holds per cell.
    if rescales:
        sky = rescaled(sky, request.nside or sky.nside, keep_all=bool(request.choices))
    return with_bands_to_match(sky)


def _with_rules(sky: SkyMap, request: Request) -> SkyMap:
    rules = {name.upper(): rule for name, rule in request.rules.items()}
    names = [[name.upper() for name in (each.name, each.field.name, each.variable)] for each in sky.columns]
    for name in request.rules:
        if name and not any(name.upper() in each for each in names):
            listed = ", ".join(dict.fromkeys(column.variable for column in sky.columns))
            raise InputError(f"--reduce names {name}, but the columns read from {sky.name} are {listed}.")
    columns = []
    for column, own in zip(sky.columns, names, strict=True):
        # A rule for all is not meant for distances that nobody asked for.
        general = [] if kind_of(column) == "distance" and not request.choices else [""]
        columns.append(replace(column, rule=next((rules[name] for name in own + general if name in rules), None)))
    return replace(sky, columns=columns)
