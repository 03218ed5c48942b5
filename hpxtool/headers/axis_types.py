"""What FITS calls an axis beside the sky, and in which unit wcslib and astropy read it rightly."""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from hpxtool.sources.axes import Axis

# Each spectral type's name, and the unit that it has without a CUNIT. Of those that share a unit, the first is usual.
SPECTRAL_TYPES = {
    "FREQ": ("frequency", "Hz"),
    "ENER": ("energy", "J"),
    "WAVE": ("wavelength", "m"),
    "AWAV": ("wavelength", "m"),
    "WAVN": ("wavenumber", "m-1"),
    "VELO": ("velocity", "m s-1"),
    "VRAD": ("velocity", "m s-1"),
    "VOPT": ("velocity", "m s-1"),
    "ZOPT": ("redshift", ""),
    "BETA": ("beta", ""),
}
TIME_SCALES = ("TIME", "TAI", "TT", "TDT", "ET", "IAT", "UT1", "UTC", "GMT", "GPS", "TCG", "TCB", "TDB", "LOCAL")

# A height in metres is no wavelength, so a unit alone names only a frequency or an energy.
_SPECTRAL_NAMES = {"WAVE": "wav|lambda", "WAVN": "wav", "VELO": "vel|v$|vlsr", "FREQ": "", "ENER": ""}
_RESERVED = re.compile(r"RA|DEC|.LON|.LAT|..LN|..LT|FELO|STOKES|COMPLEX|COLUMN|ROW|FACET|CUBEFACE|INDEX\d*")
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "ms": "milliseconds?",
    "us": "microseconds?",
    "ns": "nanoseconds?",
    "yr": "years?",
    "deg": "degrees?",
    "m": "met(er|re)s?",
    "m s-1": "m/s",
    "km s-1": "km/s",
    **{unit: unit for unit in ("Hz", "kHz", "GHz", "THz", "eV", "keV", "GeV", "TeV")},
    "MHz": "(?-i:M)hz",
    "MeV": "(?-i:M)ev",
}
_SINCE = re.compile(r"(\S+) +since +(.*)", re.IGNORECASE)
_DATE = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)? *(?:Z|UTC|\+0+:?0*)?"
)
_FIRST_GREGORIAN_YEAR = {"standard": 1583, "gregorian": 1583, "proleptic_gregorian": 1}


class AxisType(NamedTuple):
    ctype: str
    unit: str
    factor: float = 1
    """What the axis's values are multiplied by, to be in that unit."""
    epoch: datetime | None = None


def type_of(axis: Axis) -> AxisType:
    since = _SINCE.fullmatch(axis.unit.strip())
    unit, stated = fits_unit(since[1] if since else axis.unit), str(axis.attributes.get("CTYPE", "")).upper()
    if unit and (seconds := ratio(unit, "s")):
        epoch = _epoch(since[2], str(axis.attributes.get("calendar", "standard"))) if since else None
        if since and epoch is None:
            # As TIME, it would be read as dates of another calendar or epoch.
            return AxisType("ELAPSED", unit)
        if since or stated in TIME_SCALES or "time" in axis.name.lower():
            # astropy's dates take a time axis for seconds, whatever its CUNIT.
            return AxisType(stated if stated in TIME_SCALES else "TIME", "s", seconds, epoch)
    named = [ctype for ctype, pattern in _SPECTRAL_NAMES.items() if re.match(pattern, axis.name.lower())]
    for ctype in [stated[:4]] * (stated[:4] in SPECTRAL_TYPES) + named:
        if ratio(unit, SPECTRAL_TYPES[ctype][1]):
            return AxisType(ctype, unit)
    return AxisType(plain_type(stated or axis.name), unit)


def plain_type(name: str) -> str:
    """A CTYPE that promises nothing to wcslib."""
    word = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")[:8] or "AXIS"
    return f"{word[:7]}_" if word in SPECTRAL_TYPES or word in TIME_SCALES or _RESERVED.fullmatch(word) else word


def logarithmic_type(ctype: str) -> str:
    """Only four letters are left for the name, and they must not come to promise anything."""
    stem = ctype[:4]
    if ctype != stem and plain_type(stem) != stem:
        stem = stem[:3] if plain_type(stem[:3]) == stem[:3] else "AXIS"
    return f"{stem:-<4}-LOG"


def fits_unit(text: str) -> str:
    """The standard's spelling of a unit, or nothing if it has none."""
    text = text.strip()
    if known := next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text, re.IGNORECASE)), ""):
        return known
    from astropy import units

    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        spelt = str(units.Unit(text).to_string("fits"))
        return "" if spelt.startswith("10") else spelt  # wcslib refuses some scaled units
    return ""


def ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if they measure the same thing."""
    if unit == other:
        return 1
    from astropy import units

    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        return float(units.Unit(unit).to(other))
    return None


def _epoch(text: str, calendar: str) -> datetime | None:
    date = _DATE.fullmatch(text.strip())
    if date is None or int(date[1]) < _FIRST_GREGORIAN_YEAR.get(calendar.lower(), 10**4):
        return None
    year, month, day, hours, minutes, seconds = (float(part or 0) for part in date.groups())
    with suppress(ValueError, OverflowError):
        return datetime(int(year), int(month), int(day)) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None
