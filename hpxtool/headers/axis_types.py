"""Choosing the CTYPE, the unit and the epoch of an extra axis, so that wcslib and astropy read it correctly."""

import math
import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from hpxtool.fits.keywords import Keywords
from hpxtool.model.axes import Axis
from hpxtool.model.units import fits_unit, unit_ratio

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
"""The axis name for each spectral CTYPE, and the unit that applies if there is no CUNIT."""

TIME_SCALES = ("TIME", "TAI", "TT", "TDT", "ET", "IAT", "UT1", "UTC", "GMT", "GPS", "TCG", "TCB", "TDB", "LOCAL")
"""The CTYPE values of a time axis."""

# How an axis's name must begin for each CTYPE. A height in metres is not a wavelength, so only a frequency or an energy
# is recognised from its unit alone.
_SPECTRAL_NAME_PATTERNS = {"WAVE": "wav|lambda", "WAVN": "wav", "VELO": "vel|v$|vlsr", "FREQ": "", "ENER": ""}
_RESERVED_CTYPE = re.compile(r"RA|DEC|.LON|.LAT|..LN|..LT|FELO|STOKES|COMPLEX|COLUMN|ROW|FACET|CUBEFACE|INDEX\d*")
_UNIT_SINCE_DATE = re.compile(r"(\S+) +since +(.*)", re.IGNORECASE)
TIME_KEYWORDS = ("TIMESYS", "TREFPOS", "DATEREF", "MJDREF", "MJDREFI", "MJDREFF")
_SECONDS_PER_DAY = 86400


class AxisType(NamedTuple):
    """The CTYPE and CUNIT with which an axis is written."""

    ctype: str
    unit: str
    factor: float = 1
    """The factor that converts the axis's values to `unit`."""
    epoch: datetime | None = None
    """The date from which a time axis counts."""
    offset: float = 0
    """The seconds from the axis's own epoch to `epoch`."""
    scale: str = ""
    """The TIMESYS that gives the right dates, if that is not the default."""


def axis_type_with_dates(axis: Axis) -> AxisType:
    """Return `axis_type`, with the epoch and the time scale that make FITS give the dates of a CF time axis.

    A CF time axis counts no leap seconds, but the UTC of FITS does. The epoch moves to the first date if a leap second
    lies between the two. If one lies among the dates themselves, only a time scale without leap seconds gives them all.
    """
    if axis.values is None:
        return AxisType("", "")
    written = axis_type(axis)
    is_from_fits = any(keyword in axis.attributes for keyword in TIME_KEYWORDS)
    if written.epoch is None or is_from_fits:
        return written
    import erfa

    def leap_seconds(date: datetime) -> float:
        return float(erfa.dat(date.year, date.month, date.day, 0.0))

    seconds = axis.values.astype(np.float64) * written.factor
    with suppress(OverflowError, ValueError), warnings.catch_warnings(action="ignore"):
        days = math.floor(seconds.min() / _SECONDS_PER_DAY)
        first, last = (written.epoch + timedelta(seconds=float(each)) for each in (seconds.min(), seconds.max()))
        start = written.epoch + timedelta(days=days)
        if leap_seconds(written.epoch) == leap_seconds(first) == leap_seconds(last):
            return written
        if leap_seconds(start) == leap_seconds(last):
            return written._replace(epoch=start, offset=days * _SECONDS_PER_DAY)
        return written._replace(scale="TAI")
    return written


def epoch_offset(axis: Axis, keywords: Keywords) -> float:
    """Return the seconds from a time axis's own epoch to that of a header in which it was written, or else 0."""
    own = axis_type(axis).epoch if "DATEREF" in keywords and "DATEREF" not in axis.attributes else None
    with suppress(ValueError):
        return (datetime.fromisoformat(keywords.text("DATEREF")) - own).total_seconds() if own else 0
    return 0


def axis_type(axis: Axis) -> AxisType:
    """Choose the CTYPE and CUNIT of an axis from its name, its unit and any CTYPE that it had before."""
    since = _UNIT_SINCE_DATE.fullmatch(axis.unit.strip())
    unit = fits_unit(since[1] if since else axis.unit)
    old_ctype = str(axis.attributes.get("CTYPE", "")).upper()
    if unit and (seconds := unit_ratio(unit, "s")):
        epoch = _gregorian_epoch(since[2], str(axis.attributes.get("calendar", "standard"))) if since else None
        if since and epoch is None:
            # With CTYPE = TIME, the values would be read as dates of the wrong calendar or epoch.
            return AxisType("ELAPSED", unit)
        if since or old_ctype in TIME_SCALES or "time" in axis.name.lower():
            # When astropy computes dates, it takes a time axis to be in seconds whatever its CUNIT.
            return AxisType(old_ctype if old_ctype in TIME_SCALES else "TIME", "s", seconds, epoch)
    candidates = [old_ctype[:4]] if old_ctype[:4] in SPECTRAL_TYPES else []
    candidates += [ctype for ctype, pattern in _SPECTRAL_NAME_PATTERNS.items() if re.match(pattern, axis.name.lower())]
    for ctype in candidates:
        if unit_ratio(unit, SPECTRAL_TYPES[ctype][1]):
            return AxisType(ctype, unit)
    return AxisType(_neutral_ctype(old_ctype or axis.name), unit)


def _neutral_ctype(name: str) -> str:
    """Return a CTYPE that resembles `name`, but has no special meaning to wcslib or hpxtool."""
    word = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")[:8] or "AXIS"
    has_meaning = word in SPECTRAL_TYPES or word in TIME_SCALES or _RESERVED_CTYPE.fullmatch(word)
    return f"{word[:7]}_" if has_meaning else word


def logarithmic_ctype(ctype: str) -> str:
    """Add -LOG to a CTYPE. The name is cut to four letters, which must not spell a type with a special meaning."""
    stem = ctype[:4]
    if ctype != stem and _neutral_ctype(stem) != stem:
        stem = stem[:3] if _neutral_ctype(stem[:3]) == stem[:3] else "AXIS"
    return f"{stem:-<4}-LOG"


def _gregorian_epoch(date: str, calendar: str) -> datetime | None:
    """Parse the date in a unit. Return None unless it is a date of the Gregorian calendar."""
    import cftime

    with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings(action="ignore"):
        epoch: datetime = cftime.num2pydate(0, f"seconds since {date}", calendar.lower())
        return epoch
    return None
