"""Finding the position columns of a catalogue, and their frame and unit, from their names and the options."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

from hpxtool.catalogues.cell_parsing import PositionColumn, is_missing, shown
from hpxtool.choices import Frame
from hpxtool.errors import InputError, OptionError

Space = Literal["sky", "plane", "cells"]

_LON, _LAT = r"lon(?:g(?:itude)?)?|lng", r"lat(?:itude)?"
_GALACTIC, _ECLIPTIC = r"g(?:al(?:actic)?)?", r"e(?:cl(?:iptic)?)?"


class CoordinateNames(NamedTuple):
    patterns: tuple[str, ...]
    frame: Frame | None = None
    is_weak: bool = False
    """Whether the names have other uses too, and so count only as a pair without any prefix or suffix."""


def _in_frame(frame: str, *coordinates: str) -> tuple[str, ...]:
    return tuple(rf"{frame}_?(?:{each})|(?:{each})_?(?=...){frame}" for each in coordinates)


# If a catalogue has several pairs, the earliest in this list is used.
_FAMILIES: dict[Space, tuple[CoordinateNames, ...]] = {
    "sky": (
        CoordinateNames((r"r_?a|right_?ascension", r"de(?:c(?:l(?:ination)?)?)?"), "equatorial"),
        CoordinateNames(_in_frame(_GALACTIC, f"{_LON}|l", f"{_LAT}|b"), "galactic"),
        CoordinateNames(_in_frame(_ECLIPTIC, _LON, _LAT), "ecliptic"),
        CoordinateNames((_LON, _LAT)),
        CoordinateNames(("alpha|\u03b1", "delta|\u03b4"), "equatorial", is_weak=True),
        CoordinateNames(("l(?:ii)?", "b(?:ii)?"), "galactic", is_weak=True),
        CoordinateNames(("lambda|\u03bb", "beta|\u03b2"), "ecliptic", is_weak=True),
        CoordinateNames(("s_ra", "s_dec"), "equatorial", is_weak=True),  # ObsCore
    ),
    "plane": (CoordinateNames(("x", "y")),),
    "cells": (
        CoordinateNames((r"cell(?:_?ids?)?|i?pix(?:el)?|h(?:eal)?pi?x",)),
        CoordinateNames(("index",), is_weak=True),
    ),
}

# In a name, `RAh` and `ra_mas` more often mean a part or an error of a position than its unit.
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
_DEGREES_IN = {"": 1, "deg": 1, "dms": 1, "hms": 1, "rad": 180 / math.pi, "h": 15, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_QUALIFIER = re.compile(
    rf"_?(?:(?P<unit>{'|'.join(_UNITS_IN_NAMES)})|[jb]?(?P<year>1[89]\d\d|2000)(?:_0+)?|(?P<fk4>fk4)"
    r"|icrs|fk5|jd?(?![a-z0-9]))"
)
_NO_POSITION = re.compile(
    r"(?:^|_)(?:[edu]|s?err(?:or)?s?|sig(?:ma)?|unc|std|var|cov|corr|pm|mu|off(?:set)?|delta|diff|min|max|sec|mas"
    r"|arcsec|arcmin)(?:$|_)|^[hms]$"
)
_LAST_FK4_YEAR = 1983


class ParsedName(NamedTuple):
    family: CoordinateNames
    axis: int
    affix: str = ""
    """The rest of the name, such as `target` in `target_ra`. It must be the same for both columns of a pair."""
    unit: str = ""
    equinox: float | None = None
    """The FK4 equinox, as in `RAB1950`."""
    qualifiers: str = ""
    """The unit and the reference system as they are spelt, such as `j2000` in `RAJ2000`."""


@lru_cache(maxsize=4096)
def read_name(name: str, space: Space) -> ParsedName | None:
    bracketed = re.sub(r"[(\[/] *h *[)\]]?$", " hours", name[:100])
    text = _normalised(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", bracketed))
    readings = []
    for family in _FAMILIES[space]:
        for axis, pattern in enumerate(family.patterns):
            for match in re.finditer(rf"(?:^|(?<=_))(?:{pattern})(?=$|[_\d]|{_QUALIFIER.pattern})", text):
                at, unit, equinox = match.end(), "", None
                while qualifier := _QUALIFIER.match(text, at):
                    year = int(qualifier["year"] or (1950 if qualifier["fk4"] and not equinox else 2000))
                    at, unit = qualifier.end(), angle_unit(qualifier["unit"] or unit)
                    equinox = year if year <= _LAST_FK4_YEAR else equinox
                affix = f"{text[: match.start()]}_{text[at:]}".strip("_")
                if not text[at : at + 1].isalpha() and not (affix and (family.is_weak or _NO_POSITION.search(affix))):
                    readings.append(ParsedName(family, axis, affix, unit, equinox, text[match.end() : at].strip("_")))
    return min(readings, key=lambda each: len(each.affix), default=None)


def named_positions(
    names: Sequence[str], space: Space, units: Sequence[str] = ()
) -> list[tuple[ParsedName, tuple[int, ...]]]:
    """Return the column indices of each position that the names suggest, with the most likely first.

    `units` has the declared unit of each column, if the format has any.
    """
    found = {at: reading for at, name in enumerate(names) if (reading := read_name(name, space))}
    for at, unit in enumerate(units):
        if at in found and space == "sky" and not is_missing(unit):
            found[at] = found[at]._replace(unit=angle_unit(unit) or "other")

    def differences(lon: int, lat: int) -> tuple[bool, ...]:
        """Return the ways in which two columns are unlike, with the most serious first."""
        first, second = found[lon], found[lat]
        return (
            first.equinox != second.equinox,
            ("ms" in first.unit) != ("ms" in second.unit),
            bool(first.unit) != bool(second.unit),
            first.qualifiers != second.qualifiers,
            names[lon][0].isupper() != names[lat][0].isupper(),
            names[lon].isupper() != names[lat].isupper(),
        )

    positions: list[tuple[ParsedName, tuple[int, ...]]] = []
    for at, first in found.items():
        partners = [
            (differences(at, other), abs(other - at - 0.5), other)
            for other, second in found.items()
            if (second.axis, second.family, second.affix) == (1, first.family, first.affix)
            and second.equinox in (None, first.equinox)
        ]
        if len(first.family.patterns) == 1:
            positions.append((first, (at,)))
        elif first.axis == 0 and partners:
            positions.append((first, (at, min(partners)[-1])))

    def rank(position: tuple[ParsedName, tuple[int, ...]]) -> tuple[int, ...]:
        reading, indices = position
        family = _FAMILIES[space].index(reading.family)
        lacks_unit = not all(found[at].unit for at in indices)
        # A longitude may have had to take the latitude of another pair.
        partner = indices[-1]
        has_closer_rival = any(
            others[-1] == partner and differences(others[0], partner) < differences(indices[0], partner)
            for _, others in positions
        )
        return bool(reading.affix), family, bool(reading.equinox), "ms" in reading.unit, lacks_unit, has_closer_rival

    return sorted(positions, key=rank)


def angle_unit(text: str) -> str:
    """Return the standard spelling of an angular unit, or an empty string if `text` is not one."""
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, _normalised(text))), "")


def degrees_in(unit: str) -> float | None:
    """Return the size of an angular unit in degrees, or None if it is not one."""
    if unit in _DEGREES_IN:
        return _DEGREES_IN[unit]
    from astropy import units

    try:
        return float(units.Unit(unit, parse_strict="silent").to(units.deg))
    except ValueError:
        return None


def unit_in_name(name: str) -> str:
    """Return the angular unit in a name such as `pos1 (rad)` or `RA_deg`."""
    reading = read_name(name, "sky")
    bracketed = map(angle_unit, re.findall(r"[(\[/]([^()\[\]/]+)", name))
    return next(filter(None, bracketed), reading.unit if reading else "")


def has_minutes_apart(names: Sequence[str]) -> bool:
    """Return whether the minutes and seconds of right ascension are separate columns."""
    return all(any(re.fullmatch(f"ra_?{part}", _normalised(name)) for name in names) for part in ("m(in)?", "s(ec)?"))


def _normalised(name: str) -> str:
    return re.sub(r"(?:[^\w°]|_)+", "_", unicodedata.normalize("NFKC", name).lower()).strip("_")


_FIELDS = {
    "sky": (
        PositionColumn("longitude", sides="EW"),
        PositionColumn("latitude", -90, 90, sides="NS", sexagesimal="degrees"),
    ),
    "plane": (PositionColumn("x"), PositionColumn("y")),
}
_USUAL_NAMES = {"sky": "ra and dec, or glon and glat", "plane": "x and y", "cells": "cell"}
_MAX_LISTED = 30
_COLUMN_NUMBER = re.compile(r"[1-9][0-9]{0,8}")


@dataclass(frozen=True)
class PositionColumns:
    """The indices of a table's position columns, and what is known about their frame and units."""

    indices: tuple[int, ...]
    frame: Frame | None = None
    system: str = ""
    """As RADESYS gives it."""
    equinox: float | None = None
    units: tuple[str, ...] = ("", "")
    note: str = ""
    is_declared: bool = False
    """Whether the frame comes from the metadata of the table, and not only from the names of the columns."""
    unsupported_frame: str = ""

    @property
    def needs_declarations(self) -> bool:
        """Whether the positions would be misread from the names and the cells alone."""
        is_usual = self.frame == "equatorial" and self.system in ("", "ICRS")
        has_other_unit = any(degrees_in(unit) != 1 for unit in self.units)
        return has_other_unit or bool(self.unsupported_frame) or (self.is_declared and not is_usual)


@dataclass(frozen=True)
class PositionSpec:
    """The kind of position that a command needs from each row, and the user's options for finding it."""

    space: Space = "sky"
    lon: str | int | None = None
    lat: str | int | None = None
    frame: Frame | None = None
    hdu: str | int | None = None
    cell_count: int | None = None
    """The number of cells, if indices are read or written."""

    def __post_init__(self) -> None:
        if self.space == "cells" and self.lat is not None:
            raise OptionError("An index is one column, so with --inverse name it by --lon alone.")
        if self.space != "cells" and (self.lon is None) != (self.lat is None):
            raise OptionError("--lon and --lat name the two columns of a position, so give both.")

    @property
    def fields(self) -> tuple[PositionColumn, ...]:
        return _FIELDS.get(self.space) or (PositionColumn("index", 0, (self.cell_count or 0) - 1, whole=True),)

    @property
    def options(self) -> str:
        return "--lon" if self.space == "cells" else "--lon and --lat"

    @property
    def given(self) -> list[str]:
        return [str(each).strip() for each in (self.lon, self.lat) if each is not None]

    @property
    def numbered(self) -> tuple[int, ...]:
        """The column indices, if the user gave column numbers."""
        is_numbered = all(_COLUMN_NUMBER.fullmatch(each) for each in self.given)
        return tuple(int(each) - 1 for each in self.given) if is_numbered else ()

    def indices_in(self, names: Sequence[str]) -> tuple[int, ...]:
        """Return the indices of the position columns among `names`, or an empty tuple if there are none."""
        if self.given and not self.numbered:
            indices = [_places_of(each, names) for each in self.given]
            return tuple(each[0] for each in indices) if all(indices) else ()
        return next((indices for _, indices in named_positions(names, self.space)), ())

    def choose(
        self, owner: str, names: Sequence[str], units: Sequence[str] = (), *, may_be_bare: bool
    ) -> PositionColumns:
        """Choose the position columns. With `may_be_bare`, a table of only those columns need not name them."""
        if self.given:
            indices = tuple(column_index(owner, each, names, prefers_number=bool(self.numbered)) for each in self.given)
            if len(set(indices)) < len(indices):
                raise OptionError("--lon and --lat name the same column.")
            return self._described(owner, indices, names)
        found = named_positions(names, self.space, units)
        if not found:
            if may_be_bare and len(names) == len(self.fields):
                choice = self._described(owner, self._order(owner, names), names)
                taken = (
                    f"{shown(names[at])} for {each.name}" for at, each in zip(choice.indices, self.fields, strict=True)
                )
                return replace(choice, note=f"Used {' and '.join(taken)}." if any(names) else "")
            raise InputError(
                f"{owner} has no columns with names such as {_USUAL_NAMES[self.space]}. "
                f"Choose with {self.options} among {_listed(names)}."
            )
        if self.frame:
            found = [each for each in found if each[0].family.frame in (self.frame, None)] or found
        (best, indices), *others = found
        listed = [" and ".join(names[at] for at in each) for _, each in found[:4]]
        is_ambiguous = best.affix and any(other.family == best.family for other, _ in others)
        if is_ambiguous or any(names.count(names[at]) > 1 for at in indices):
            raise InputError(f"{owner} has several positions: {'; '.join(listed)}. Choose one with {self.options}.")
        choice = self._described(owner, indices, names)
        if others or best.affix or (self.space == "cells" and len(names) > 1):
            rest = f", not from {'; '.join(listed[1:])}" if others else ""
            return replace(choice, note=f"Positions are from {listed[0]}{rest}. To choose, pass {self.options}.")
        return choice

    def fields_for(self, choice: PositionColumns) -> tuple[PositionColumn, ...]:
        """Return the parsers for the chosen columns, in their units."""
        if self.space != "sky":
            return self.fields
        lon, lat = (
            replace(field, scale=degrees_in(unit) or 1) for field, unit in zip(self.fields, choice.units, strict=True)
        )
        unit = choice.units[0]
        if unit in ("h", "hms") or (choice.frame == "equatorial" and unit != "dms"):
            return replace(lon, sexagesimal="hours"), lat
        return replace(lon, sexagesimal="degrees" if choice.frame or unit else None), lat

    def _order(self, owner: str, names: Sequence[str]) -> tuple[int, ...]:
        """Return the order of the columns in a table that holds only the position, whose header does not name both."""
        if [re.sub(r"[^a-z].*", "", name.lower()) for name in names] == ["theta", "phi"]:
            raise InputError(f"{owner}: the header puts theta before phi. Give longitude, then latitude, in degrees.")
        axes = [reading.axis if (reading := read_name(name, self.space)) else None for name in names]
        return (1, 0) if axes in ([1, None], [None, 0], [1, 0]) else tuple(range(len(names)))

    def _described(self, owner: str, indices: tuple[int, ...], names: Sequence[str]) -> PositionColumns:
        if self.space != "sky":
            return PositionColumns(indices)
        lon, lat = (names[at] for at in indices)
        known = [reading for name in (lon, lat) if (reading := read_name(name, "sky"))]
        if [each.axis for each in known] == [1, 0]:
            raise OptionError(f"--lon names {lon} and --lat names {lat}. Swap them.")
        if re.match(r"ra.?h", lon, re.IGNORECASE) and has_minutes_apart(names):
            raise InputError(f"{owner} has hours, minutes and seconds in separate columns. Join them, as 05:34:32.")
        frames = {each.family.frame for each in known if not each.family.is_weak or len(known) == 2} - {None}
        if len(frames | {self.frame} - {None}) > 1:
            reason = f"--catalogue-frame says {self.frame}" if len(frames) == 1 else "a position has one frame"
            raise InputError(f"{lon} and {lat} in {owner} are {' and '.join(sorted(map(str, frames)))}, but {reason}.")
        frame = self.frame or next(iter(frames), None)
        equinox = known[0].equinox if known and frame in ("equatorial", "ecliptic") else None
        if equinox and (known[-1].equinox not in (None, equinox) or re.search("2000|icrs|fk5", lat, re.IGNORECASE)):
            raise InputError(f"{lon} and {lat} in {owner} have different equinoxes. Choose a pair with {self.options}.")
        return PositionColumns(
            indices, frame, "FK4" if equinox else "", equinox, (unit_in_name(lon), unit_in_name(lat))
        )


def column_index(owner: str, name_or_number: str, names: Sequence[str], *, prefers_number: bool = False) -> int:
    """Return the index of the column that has this name, or else this number from 1."""
    is_number = _COLUMN_NUMBER.fullmatch(name_or_number) and (prefers_number or name_or_number not in names)
    if is_number and int(name_or_number) <= len(names):
        return int(name_or_number) - 1
    indices = _places_of(name_or_number, names)
    if len(indices) != 1:
        found = f"{len(indices)} columns named" if indices else "no column"
        unnamed = f"It has {len(names)}, and no header" if is_number else "It has no header line that names columns"
        known = f"Its columns, from 1, are {_listed(names)}" if any(names) else unnamed
        raise InputError(f"{owner} has {found} {name_or_number}. {known}.")
    return indices[0]


def _places_of(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the columns with this name. Case is ignored only if no name matches exactly."""
    exact = [at for at, name in enumerate(names) if name == wanted]
    return exact or [at for at, name in enumerate(names) if name.casefold() == wanted.casefold()]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(shown(name)[1:-1] for name in names[:_MAX_LISTED]) + (", ..." if names[_MAX_LISTED:] else "")
