"""Units: their spellings, conversions between them, and whether a value in a unit depends on the size of a pixel."""

import re
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal

UnitClass = Literal["none", "per pixel", "per solid angle", "flux density", "counts"]

_PIXEL = r"(pix(el)?s?|pxl?|spaxel)"
_SOLID_ANGLE = (
    r"(sr|ster(ad(ians?)?)?|beam|bm|(deg(ree)?s?|rad(ian)?s?|a(rc)?min\w*|a(rc)?sec\w*)\W{0,3}2"
    r"|(sq|square)\W*(deg|arc)\w*)"
)
_DIVIDED_BY = r"(/ *(\([^()]*\b)?|\bper[ _-])"  # as in `/pix`, `/ (s pix)` and `per pixel`
_SCALE = r"([\d.]+(e[+-]?\d+|(\*\*|\^)\(?[+-]?\d+\)?|[+-]\d+)?[ *]*)?"  # as in `1e-3` and `10**-3`
_SQUARED = r"(\W{0,3}2\)?)?"

# These common spellings are recognised without astropy, which is slow to import. The first match counts.
_SPELLINGS: dict[UnitClass, str] = {
    "none": r"^(|1|-+|none|unknown|n/?a|unitless|dimensionless)$",
    "per pixel": rf"{_DIVIDED_BY}{_PIXEL}\b|\b{_PIXEL}(\^|\*\*)?[({{]?-1\b",
    "per solid angle": (
        rf"{_DIVIDED_BY}{_SOLID_ANGLE}|\b(sr|steradian|beam|deg|degree|rad|arcmin|arcsec)\W{{0,3}}-[12]"
    ),
    "flux density": rf"^{_SCALE}\(?([munpk]|micro|milli|nano)?(jy|jansk(y|ys|ies)|magg(y|ies)|mgy){_SQUARED}$",
    "counts": r"^(counts?|cts?|cnts?|hits?|photons?|ph|events?|samples?|obs|observations?)$",
}
_PATTERNS = {name: re.compile(pattern, re.IGNORECASE) for name, pattern in _SPELLINGS.items()}
# Temperatures, magnitudes and angles never add up, even if they are given "per pixel", as noise and depth often are.
_NEVER_ADDS = re.compile(
    r"\W*(([munk]|micro|milli)? ?(K|[Kk]elvin)(_\w+|(?i:cmb|rj))?|(?i:(ab ?)?mag(nitudes?)?|deg(ree)?|arcmin|arcsec))\b"
)
_DETECTOR_UNIT = re.compile(
    r"\b(counts?|cts?|cnts?|ph(otons?)?|adus?|dn|e(lectrons?)?|cps)\b(?![+-]?\d)", re.IGNORECASE
)
# A flux density is in janskys, or is a power divided by an area and by a frequency or a wavelength.
_MAYBE_FLUX = re.compile(r"Jy|(?:(?i:erg|watt)|[WJ]|eV)(?=.*m)(?=.*(?:(?i:hz|ang|micron)|\bAA?\b|[nu]m|m\W*3|m.*m))")
_MISSPELLINGS = {
    r"\bergs?\b": "erg",
    r"\bsec(ond)?s?\b": "s",
    r"\b(ang(stroms?)?|(?-i:AA?))\b": "Angstrom",
    r"\bhz\b": "Hz",
}
_UNIT_SPELLINGS = {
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
_PRESSURE_SPELLINGS = {"hPa": "mb|mbars?|millibars?|hpa|hectopascals?", "Pa": "pa|pascals?"}


def class_by_spelling(unit: str) -> UnitClass | None:
    """Return the class of a unit that has a common spelling, and otherwise None. This does not import astropy."""
    return next((name for name, pattern in _PATTERNS.items() if pattern.search(unit.strip())), None)


def never_adds(unit: str) -> bool:
    """Return whether a unit is a temperature, a magnitude or an angle."""
    return _NEVER_ADDS.match(unit) is not None


def is_flux_density(unit: str) -> bool:
    """Return whether a unit without a common spelling is a flux density. Only a likely one needs astropy."""
    if not _MAYBE_FLUX.search(unit) or never_adds(unit) or (parsed := _parsed(unit)) is None:
        return False
    return any(parsed.is_equivalent(flux) for flux in ("Jy", "erg / (s cm2 Angstrom)"))


def is_known(unit: str) -> bool:
    """Return whether a unit shows what a column means. Counts per second, ADU, electrons and misspellings do not."""
    return never_adds(unit) or _parsed(unit) is not None


@lru_cache
def _parsed(unit: str) -> Any:
    if _DETECTOR_UNIT.search(unit):
        return None
    from astropy import units

    for pattern, spelling in _MISSPELLINGS.items():
        unit = re.sub(pattern, spelling, unit, flags=re.IGNORECASE)
    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        return units.Unit(unit)
    return None


def fits_unit(text: str) -> str:
    """Return a unit as the FITS standard spells it, or an empty string if the standard has no such unit."""
    if (text := _usual_spelling(text, _UNIT_SPELLINGS)) in _UNIT_SPELLINGS:
        return text
    from astropy import units

    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        unit = str(units.Unit(text).to_string("fits"))
        return "" if unit.startswith("10") else unit  # wcslib refuses some scaled units
    return ""


def unit_ratio(unit: str, other: str) -> float | None:
    """Return the factor that converts `unit` to `other`, or None if they measure different things."""
    if unit == other:
        return 1
    from astropy import units

    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        return float(units.Unit(unit).to(other))
    return None


def converted_value(value: float, unit: str, new_unit: str, *, is_spectral: bool) -> float | None:
    """Return a value in another unit, or None if that is impossible.

    With `is_spectral`, energies, frequencies and wavelengths can be converted to one another.
    """
    from astropy import units

    with suppress(ValueError, TypeError, ArithmeticError), warnings.catch_warnings(action="ignore"):
        old, new = (
            units.Unit(_usual_spelling(each, _UNIT_SPELLINGS | _PRESSURE_SPELLINGS)) for each in (unit, new_unit)
        )
        return float(old.to(new, value, units.spectral() if is_spectral else [])) if new_unit else None
    return None


def _usual_spelling(text: str, spellings: dict[str, str]) -> str:
    text = text.strip()
    return next((unit for unit, pattern in spellings.items() if re.fullmatch(pattern, text, re.IGNORECASE)), text)
