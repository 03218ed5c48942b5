"""What FITS calls an axis beside the sky, and in which unit wcslib and astropy read it rightly.

An axis beside the sky as WCS cards, and back.

Its WCS is linear or -LOG where the values allow, and otherwise counts the rows of the axis's table. -TAB would say
that too, but `WCS(header)` alone then fails.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, format_header, make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.dates import epoch_cards
from hpxtool.model.skymap import Axis
from hpxtool.types import Array, Indices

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


_SPECTRAL_KEYWORDS = ("RESTFRQ", "RESTFREQ", "RESTWAV", "SPECSYS", "SSYSOBS", "SSYSSRC", "VELOSYS", "ZSOURCE", "VELREF")
_TIME_KEYWORDS = ("TIMESYS", "TREFPOS", "DATEREF", "MJDREF", "MJDREFI", "MJDREFF")
_TIME_WORDS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_EVEN = 1e-5  # of a step
_ROUNDED = 1e-3  # of a step, where the values' own precision excuses it
_SAME_PLANE = 1e-2  # of a step


@dataclass(frozen=True)
class AxisWcs:
    """The description of one FITS axis that depends on no other."""

    ctype: str
    unit: str = ""
    value: float = 0
    step: float = 1
    pixel: float = 1

    @classmethod
    def read(cls, keywords: Keywords, number: int) -> "AxisWcs":
        others = [other for other in range(1, max(number, keywords.count("NAXIS", 0), 4) + 1) if other != number]
        pairs = [(i, j) for other in others for i, j in ((number, other), (other, number))]
        for keyword in (f"{stem}{i}_{j}" for stem in ("PC", "CD") for i, j in pairs):
            if keywords.real(keyword, 0):
                raise InputError(f"{keywords.owner} has a {keyword} that mixes axis {number} with another.")
        diagonal = f"{number}_{number}"
        step = keywords.real(f"CDELT{number}", 1) * keywords.real(f"PC{diagonal}", 1)
        if f"PC{diagonal}" not in keywords and "PC1_1" not in keywords:
            step = keywords.real(f"CD{diagonal}", 0) or step
        value, pixel = keywords.real(f"CRVAL{number}", 0), keywords.real(f"CRPIX{number}", 0)
        return cls(keywords.word(f"CTYPE{number}"), keywords.text(f"CUNIT{number}"), value, step, pixel)

    @property
    def is_logarithmic(self) -> bool:
        return self.ctype[4:] == "-LOG"

    @property
    def is_counting(self) -> bool:
        return self.ctype in ("", "COLUMN", "PIXEL", "STOKES") or self.ctype.startswith("INDEX")

    def cards(self, number: int) -> list[Card]:
        return [
            make_card(f"CTYPE{number}", self.ctype),
            *([make_card(f"CUNIT{number}", self.unit)] if self.unit else []),
            make_card(f"CRPIX{number}", float(self.pixel)),
            make_card(f"CRVAL{number}", float(self.value)),
            make_card(f"CDELT{number}", float(self.step)),
        ]

    def values(self, length: int) -> Array:
        return self.value_at(np.arange(length))

    def value_at(self, indices: Indices) -> Array:
        offsets = float(self.step) * (indices + 1.0 - self.pixel)
        with np.errstate(all="ignore"):
            return self.value * np.exp(offsets / self.value) if self.is_logarithmic else self.value + offsets

    def places_of(self, other: "AxisWcs", length: int) -> Indices | None:
        """Where each of the `length` planes of `other` stands on this axis, from 0, if each has a place of its own."""
        factor = ratio(other.unit, self.unit) if self.unit and other.unit else 1
        if factor is None or other.ctype != self.ctype:
            return None
        with np.errstate(all="ignore"):
            values = other.values(length) * factor
            offsets = self.value * np.log(values / self.value) if self.is_logarithmic else values - self.value
            places = offsets / self.step + self.pixel - 1
            if not (np.abs(places - np.rint(places)) < _SAME_PLANE).all() or np.abs(places).max() > 2**31:
                return None
        whole = np.rint(places).astype(np.int64)
        return whole if len(set(whole.tolist())) == length else None


def axis_wcs(axis: Axis, number: int) -> AxisWcs:
    """How the axis is written as FITS axis `number`."""
    counting = AxisWcs(f"INDEX{number}")
    if axis.values is None or axis.values.dtype.kind not in "iuf" or not np.isfinite(axis.values).all():
        return counting
    kind = type_of(axis)
    values = axis.values.astype(np.float64) * kind.factor
    first, last, steps = float(values[0]), float(values[-1]), axis.length - 1
    if not steps:
        width = 0 if axis.bounds is None else float(np.ptp(axis.bounds.astype(np.float64))) * kind.factor
        return AxisWcs(kind.ctype, kind.unit, first, width if 0 < width < np.inf else abs(first) or 1)
    candidates = [AxisWcs(kind.ctype, kind.unit, first, (last - first) / steps)]
    if first > 0 and last > 0 and kind.ctype not in TIME_SCALES[1:]:
        step = first * float(np.log(last / first)) / steps
        candidates.append(AxisWcs(logarithmic_type(kind.ctype), kind.unit, first, step))
    # Values that were once float32 are even only to its precision.
    gaps = np.abs(np.gradient(values))
    allowed = np.clip(4 * np.finfo(np.float32).eps * np.abs(values), _EVEN * gaps, _ROUNDED * gaps)
    fitting = (
        each for each in candidates if each.step and (np.abs(each.values(axis.length) - values) <= allowed).all()
    )
    return next(fitting, counting)


def axes_cards(axes: Sequence[Axis]) -> list[Card]:
    """The WCS of a cube's axes 3, 4 and so on. `axes` has the slowest first, as in numpy."""
    cards: list[Card] = []
    shared: dict[str, Card] = {}
    for number, (axis, wcs) in enumerate(zip(reversed(axes), cube_wcs(axes), strict=True), 3):
        cards += [*wcs.cards(number), make_card(f"CNAME{number}", axis.name[:60])]
        for keyword in _SPECTRAL_KEYWORDS + _TIME_KEYWORDS:
            value = axis.attributes.get(keyword)
            if isinstance(value, str) or (isinstance(value, int | float) and np.isfinite(value)):
                shared[keyword] = make_card(keyword, value)
        if wcs.ctype[:4] == "TIME" and "DATEREF" not in axis.attributes and (epoch := type_of(axis).epoch):
            shared |= {card.keyword: card for card in epoch_cards(epoch)}
    return cards + list(shared.values())


def cube_wcs(axes: Sequence[Axis]) -> list[AxisWcs]:
    """Those of axes 3, 4 and so on. wcslib allows one spectral axis, and each type must tell its axis from the rest."""
    described: list[AxisWcs] = []
    for number, axis in enumerate(reversed(axes), 3):
        wcs = axis_wcs(axis, number)
        if any(each.ctype == wcs.ctype or _is_spectral(each.ctype) & _is_spectral(wcs.ctype) for each in described):
            wcs = replace(wcs, ctype=f"AX{number:02}-LOG" if wcs.is_logarithmic else f"AXIS{number}")
        described.append(wcs)
    return described


def read_axis(keywords: Keywords, number: int, length: int, tabled: Sequence[Axis] = ()) -> Axis:
    """FITS axis `number` of any header. It has no values if it only counts.

    `tabled` are the axes in the file's own tables, which know more than a WCS can say.
    """
    wcs, name = AxisWcs.read(keywords, number), keywords.text(f"CNAME{number}")
    for axis in (axis for axis in tabled if axis.name[:60] == name):
        written = axis_wcs(axis, number)
        places = written.places_of(wcs, length)
        if places is not None and places.min() >= 0 and places.max() < axis.length:
            return taken(axis, places)
    stem = "VOPT" if wcs.ctype[:4] == "FELO" else wcs.ctype.split("-")[0]
    if wcs.is_counting:
        return Axis(name or "element", length)
    known_name, unit = SPECTRAL_TYPES.get(stem) or (("time", "s") if stem in TIME_SCALES else (stem.lower(), ""))
    shared = _SPECTRAL_KEYWORDS if stem in SPECTRAL_TYPES else _TIME_KEYWORDS if stem in TIME_SCALES else ()
    attributes = {keyword: keywords.get(keyword) for keyword in shared if keyword in keywords}
    values: Array | None = wcs.values(length)
    if stem in SPECTRAL_TYPES and wcs.ctype[4:] and not wcs.is_logarithmic:
        stem, values = _by_wcslib(replace(wcs, unit=fits_unit(wcs.unit)), length, attributes) or (stem, None)
    elif wcs.ctype.endswith("-TAB"):
        values = None
    else:
        unit = wcs.unit or (keywords.text("TIMEUNIT") if stem in TIME_SCALES else "") or unit
    if values is None or not np.isfinite(values).all():
        return Axis(name or known_name, length)
    if stem in TIME_SCALES and "DATEREF" in keywords:
        unit = f"{_TIME_WORDS.get(unit, unit)} since {keywords.text('DATEREF')}"
    return Axis(name or known_name, length, values, unit, attributes={"CTYPE": stem, **attributes})


def taken(axis: Axis, places: Indices) -> Axis:
    """As an axis in its own right, whose planes count from 0."""
    return replace(axis.taken(places.tolist()), first=0)


def _is_spectral(ctype: str) -> bool:
    return ctype.split("-")[0] in SPECTRAL_TYPES


def _by_wcslib(wcs: AxisWcs, length: int, attributes: dict[str, str | float]) -> tuple[str, Array] | None:
    """The type and the SI values of a spectral axis that is not linear, or is named as in AIPS."""
    from astropy.wcs import WCS

    header = format_header([*wcs.cards(1), *(make_card(keyword, value) for keyword, value in attributes.items())])
    with suppress(ValueError, MemoryError), warnings.catch_warnings(action="ignore"):
        if not wcs.ctype.endswith("-TAB"):
            spectral = WCS(header)
            attributes |= {"SPECSYS": spectral.wcs.specsys} if spectral.wcs.specsys else {}
            return spectral.wcs.ctype[0][:4], spectral.wcs_pix2world(np.arange(length), 0)[0]
    return None
