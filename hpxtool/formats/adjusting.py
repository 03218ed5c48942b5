"""The reader options that mean the same in every format."""

from dataclasses import replace

from hpxtool.errors import InputError, OptionError
from hpxtool.formats.request import Request
from hpxtool.sources.rescaled import rescaled
from hpxtool.sources.selection import selected
from hpxtool.sources.skymap import SkyMap


def adjusted(sky: SkyMap, request: Request, *, merges: bool) -> SkyMap:
    if request.selection and not sky.is_selected:
        sky = selected(sky, request.selection)
    rescales = request.nside is not None or sky.is_multi_order
    if request.rules:
        if not (rescales or merges):
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")
        sky = _with_rules(sky, request)
    # Even at its finest level, a multi-order map must share out what it holds per cell.
    return rescaled(sky, request.nside or sky.nside, keep_all=bool(request.choices)) if rescales else sky


def _with_rules(sky: SkyMap, request: Request) -> SkyMap:
    rules = {name.upper(): rule for name, rule in request.rules.items()}
    names = [[name.upper() for name in (each.name, each.field.name, each.variable)] for each in sky.columns]
    for name in request.rules:
        if name and not any(name.upper() in each for each in names):
            listed = ", ".join(dict.fromkeys(column.variable for column in sky.columns))
            raise InputError(f"--reduce names {name}, but the columns read from {sky.name} are {listed}.")
    columns = [
        replace(column, rule=next((rules[name] for name in (*own, "") if name in rules), None))
        for column, own in zip(sky.columns, names, strict=True)
    ]
    return replace(sky, columns=columns)
