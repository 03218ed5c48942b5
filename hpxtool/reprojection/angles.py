"""Angles as people type them."""

import math
import re
import warnings
from contextlib import suppress

from hpxtool.errors import OptionError

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WITH_UNIT = re.compile(rf"({_NUMBER}) *(d|deg|degrees?|°|arcmin|'|arcsec|\"|mas|rad)", re.IGNORECASE)
_PER_DEGREE = {"arcmin": 60, "'": 60, "arcsec": 3600, '"': 3600, "mas": 3_600_000, "rad": math.pi / 180}
_BARE_SEXAGESIMAL = re.compile(r"[+\u2212-]? *\d+([: ] *[\d.]+){1,2}")


def parse_angle(given: float | str, what: str, *, hours: bool = False) -> float:
    """Degrees. `hours` says that a form such as 05:34:32, which names no unit, is a right ascension."""
    degrees = _degrees(given.strip(), hours=hours) if isinstance(given, str) else float(given)
    if degrees is None and hours and is_bare_sexagesimal(given):
        raise OptionError(f"{what} has {given!r}, but a right ascension of that form is in hours, up to 24:00:00.")
    if degrees is None:
        raise OptionError(f"{what} has {given!r}, which is not an angle such as 1.5, 30arcmin or -22:00:52.")
    return degrees


def is_bare_sexagesimal(given: float | str) -> bool:
    """Whether it could mean hours as well as degrees."""
    return isinstance(given, str) and _BARE_SEXAGESIMAL.fullmatch(given.strip()) is not None


def _degrees(text: str, *, hours: bool) -> float | None:
    with suppress(ValueError):
        return float(text.replace("\u2212", "-"))
    if match := _WITH_UNIT.fullmatch(text):
        return float(match[1]) / _PER_DEGREE.get(match[2].lower(), 1)
    from astropy.coordinates import Angle  # slow to import, and plain numbers never need it
    from astropy.units import UnitsError

    try:
        with warnings.catch_warnings(action="ignore"):
            return float(Angle(text, unit="hourangle" if hours and is_bare_sexagesimal(text) else "deg").degree)
    except (ValueError, UnitsError, OverflowError):
        return None
