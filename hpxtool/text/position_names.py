"""What the name of a column says about a coordinate: which it is, and in what frame and unit."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from hpxtool.vocabulary import Frame

Kind = Literal["sky", "plane", "cells"]

_LON, _LAT = r"lon(?:g(?:itude)?)?|lng", r"lat(?:itude)?"
_GALACTIC, _ECLIPTIC = r"g(?:al(?:actic)?)?", r"e(?:cl(?:iptic)?)?"


class Family(NamedTuple):
    patterns: tuple[str, ...]
    frame: Frame | None = None
    is_weak: bool = False
    """Whether the names have other uses too, and so count only as a pair with nothing added."""


def _in_frame(frame: str, *coordinates: str) -> tuple[str, ...]:
    return tuple(rf"{frame}_?(?:{each})|(?:{each})_?(?=...){frame}" for each in coordinates)


# Where a catalogue has several pairs, the first here is taken.
_FAMILIES: dict[Kind, tuple[Family, ...]] = {
    "sky": (
        Family((r"r_?a|right_?ascension", r"de(?:c(?:l(?:ination)?)?)?"), "equatorial"),
        Family(_in_frame(_GALACTIC, f"{_LON}|l", f"{_LAT}|b"), "galactic"),
        Family(_in_frame(_ECLIPTIC, _LON, _LAT), "ecliptic"),
        Family((_LON, _LAT)),
        Family(("alpha|\u03b1", "delta|\u03b4"), "equatorial", is_weak=True),
        Family(("l(?:ii)?", "b(?:ii)?"), "galactic", is_weak=True),
        Family(("lambda|\u03bb", "beta|\u03b2"), "ecliptic", is_weak=True),
    ),
    "plane": (Family(("x", "y")),),
    "cells": (Family((r"cell(?:_?ids?)?|i?pix(?:el)?|h(?:eal)?pi?x",)), Family(("index",), is_weak=True)),
}

# In a name, `RAh` and `ra_mas` are a part and an error of a position more often than its unit.
_UNITS_IN_NAMES = {
    r"deg(?:rees?)?|°": "deg",
    r"d_?m_?s|dd_mm_ss": "dms",
    r"h_?m_?s|hh_mm_ss": "hms",
    r"rad(?:ians?)?": "rad",
    r"hourangle|h(?:ou)?rs?": "h",
}
_UNITS = _UNITS_IN_NAMES | {
    r"deg(?:rees?)?_?(?:east|north|e|n)": "deg",
    "h": "h",
    "arcmin": "arcmin",
    "arcsec": "arcsec",
}
DEGREES_IN = {"rad": 180 / math.pi, "h": 15, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_QUALIFIER = re.compile(
    rf"_?(?:(?P<unit>{'|'.join(_UNITS_IN_NAMES)})|[jb]?(?P<year>1[89]\d\d|2000)(?:_0+)?|(?P<fk4>fk4)"
    r"|icrs|fk5|jd?(?![a-z0-9]))"
)
_NO_POSITION = re.compile(
    r"(?:^|_)(?:[edu]|s?err(?:or)?s?|sig(?:ma)?|unc|std|var|cov|corr|pm|mu|off(?:set)?|delta|diff|min|max|sec|mas"
    r"|arcsec|arcmin)(?:$|_)|^[hms]$"
)
_LAST_FK4_YEAR = 1983


class Reading(NamedTuple):
    family: Family
    axis: int
    affix: str = ""
    """What else the name says, as in `target_ra`. The two of a pair say the same."""
    unit: str = ""
    equinox: float | None = None
    """That of FK4, as in `RAB1950`."""


@lru_cache(maxsize=4096)
def read_name(name: str, kind: Kind) -> Reading | None:
    bracketed = re.sub(r"[(\[/] *h *[)\]]?$", " hours", name[:100])
    text = _squeezed(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", bracketed))
    readings = []
    for family in _FAMILIES[kind]:
        for axis, pattern in enumerate(family.patterns):
            for match in re.finditer(rf"(?:^|(?<=_))(?:{pattern})(?=$|[_\d]|{_QUALIFIER.pattern})", text):
                at, unit, equinox = match.end(), "", None
                while qualifier := _QUALIFIER.match(text, at):
                    year = int(qualifier["year"] or (1950 if qualifier["fk4"] and not equinox else 2000))
                    at, unit = qualifier.end(), angle_unit(qualifier["unit"] or unit)
                    equinox = year if year <= _LAST_FK4_YEAR else equinox
                affix = f"{text[: match.start()]}_{text[at:]}".strip("_")
                if not text[at : at + 1].isalpha() and not (affix and (family.is_weak or _NO_POSITION.search(affix))):
                    readings.append(Reading(family, axis, affix, unit, equinox))
    return min(readings, key=lambda each: len(each.affix), default=None)


def named_positions(names: Sequence[str], kind: Kind) -> list[tuple[Reading, tuple[int, ...]]]:
    """The places of each position that the names offer, the likeliest first."""
    found = [(at, reading) for at, name in enumerate(names) if (reading := read_name(name, kind))]
    positions: list[tuple[Reading, tuple[int, ...]]] = []
    for at, first in found:
        partners = [
            (
                second.equinox != first.equinox,
                ("ms" in second.unit) != ("ms" in first.unit),
                abs(other - at - 0.5),
                other,
            )
            for other, second in found
            if (second.axis, second.family, second.affix) == (1, first.family, first.affix)
            and second.equinox in (None, first.equinox)
        ]
        if len(first.family.patterns) == 1:
            positions.append((first, (at,)))
        elif first.axis == 0 and partners:
            positions.append((first, (at, min(partners)[-1])))

    def rank(reading: Reading) -> tuple[bool, int, bool, bool]:
        return bool(reading.affix), _FAMILIES[kind].index(reading.family), bool(reading.equinox), "ms" in reading.unit

    return sorted(positions, key=lambda position: rank(position[0]))


def angle_unit(text: str) -> str:
    """Our spelling of it, or nothing if it is not the unit of an angle."""
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, _squeezed(text))), "")


def unit_in_name(name: str) -> str:
    """As in `pos1 (rad)` or `RA_deg`."""
    reading = read_name(name, "sky")
    bracketed = map(angle_unit, re.findall(r"[(\[/]([^()\[\]/]+)", name))
    return next(filter(None, bracketed), reading.unit if reading else "")


def has_minutes_apart(names: Sequence[str]) -> bool:
    """Whether the minutes and seconds of right ascension are columns of their own."""
    return all(any(re.fullmatch(f"ra_?{part}", _squeezed(name)) for name in names) for part in ("m(in)?", "s(ec)?"))


def _squeezed(name: str) -> str:
    return re.sub(r"(?:[^\w°]|_)+", "_", unicodedata.normalize("NFKC", name).lower()).strip("_")
