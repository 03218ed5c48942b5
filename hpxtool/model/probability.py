"""`--column PROB` for a map that has only the probability density, as a multi-order gravitational-wave map has."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.tables import code_of
from hpxtool.model.converted import converted
from hpxtool.model.skymap import Column, Scaling, SkyMap

_PROBABILITY, _DENSITY = "PROB", "PROBDENSITY"


def with_density_for_probability(columns: Sequence[str | int]) -> list[str | int] | None:
    """Return the columns to read in place of those that the user chose, or None if PROB is not among them."""
    is_probability = [str(each).strip().upper() == _PROBABILITY for each in columns]
    names = [_DENSITY if is_replaced else each for each, is_replaced in zip(columns, is_probability, strict=True)]
    return names if any(is_probability) else None


def with_probability_per_pixel(sky: SkyMap, chosen: Sequence[str | int]) -> SkyMap:
    """Replace the density by PROB, or keep it after PROB if the user has `chosen` both."""
    keeps_density = any(str(each).strip().upper() == _DENSITY for each in chosen)
    columns = []
    for column in sky.columns:
        is_density = column.variable.upper() == _DENSITY
        columns += [_per_pixel(sky, column)] if is_density else []
        columns += [column] if keeps_density or not is_density else []
    return replace(sky, columns=columns).with_history(f"{_PROBABILITY} is {_DENSITY} times the area of a pixel.")


def _per_pixel(sky: SkyMap, density: Column) -> Column:
    area = math.pi / 3 / sky.nside**2 * _per_steradian(sky.name, density.field.unit)
    dtype = density.float_dtype.newbyteorder(">")
    source = converted(density.source, dtype, None, lambda stored: density.decode_floats(stored) * area)
    field = replace(density.field.without_range(), name=_PROBABILITY, unit="pix-1", comment="", kind=None)
    field = replace(field, code=code_of(dtype), scaling=Scaling(), null=None)
    return replace(density, field=field, source=source, scaling=Scaling(), rule=None)


def _per_steradian(owner: str, unit: str) -> float:
    if unit in ("", "sr-1"):
        return 1
    from astropy import units

    try:
        return float(units.Unit(unit).to("sr-1"))
    except ValueError:
        raise InputError(f"{_DENSITY} in {owner} has the unit {unit!r}, which is not per solid angle.") from None
