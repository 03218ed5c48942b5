"""What a command needs of each row of a catalogue, and the choice of the columns that hold it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpxtool.errors import InputError, OptionError
from hpxtool.text.fields import Field, shown
from hpxtool.text.position_names import DEGREES_IN, Kind, has_minutes_apart, named_positions, read_name, unit_in_name
from hpxtool.vocabulary import Frame

_FIELDS = {
    "sky": (Field("longitude", sides="EW"), Field("latitude", -90, 90, sides="NS", sexagesimal="degrees")),
    "plane": (Field("x"), Field("y")),
}
_USUAL_NAMES = {"sky": "ra and dec, or glon and glat", "plane": "x and y", "cells": "cell"}
_MOST_LISTED = 30


@dataclass(frozen=True)
class Choice:
    """Where the position stands in a table, and what is known of it."""

    places: tuple[int, ...]
    frame: Frame | None = None
    system: str = ""
    """As RADESYS gives it."""
    equinox: float | None = None
    units: tuple[str, ...] = ("", "")
    note: str = ""


@dataclass(frozen=True)
class Wanted:
    kind: Kind = "sky"
    lon: str | int | None = None
    lat: str | int | None = None
    frame: Frame | None = None
    hdu: str | int | None = None
    cell_count: int | None = None
    """Given if indices are read or written."""

    def __post_init__(self) -> None:
        if self.kind == "cells" and self.lat is not None:
            raise OptionError("An index is one column, so with --inverse name it by --lon alone.")
        if self.kind != "cells" and (self.lon is None) != (self.lat is None):
            raise OptionError("--lon and --lat name the two columns of a position, so give both.")

    @property
    def fields(self) -> tuple[Field, ...]:
        return _FIELDS.get(self.kind) or (Field("index", 0, (self.cell_count or 0) - 1, whole=True),)

    @property
    def options(self) -> str:
        return "--lon" if self.kind == "cells" else "--lon and --lat"

    @property
    def given(self) -> list[str]:
        return [str(each).strip() for each in (self.lon, self.lat) if each is not None]

    @property
    def numbered(self) -> tuple[int, ...]:
        """The places, if the user gave them as numbers."""
        is_numbered = all(re.fullmatch(r"[1-9][0-9]{0,8}", each) for each in self.given)
        return tuple(int(each) - 1 for each in self.given) if is_numbered else ()

    def places_in(self, names: Sequence[str]) -> tuple[int, ...]:
        """Where these names put the position, if they could be a header."""
        if self.given and not self.numbered:
            places = [_places_of(each, names) for each in self.given]
            return tuple(each[0] for each in places) if all(places) else ()
        return next((places for _, places in named_positions(names, self.kind)), ())

    def choose(self, owner: str, names: Sequence[str], *, may_be_bare: bool) -> Choice:
        """A table that `may_be_bare`, and has just the columns needed, can do without their names."""
        if self.given:
            places = tuple(self._place(owner, each, names) for each in self.given)
            if len(set(places)) < len(places):
                raise OptionError("--lon and --lat name the same column.")
            return self._described(owner, places, names)
        found = named_positions(names, self.kind)
        if not found:
            if may_be_bare and len(names) == len(self.fields):
                choice = self._described(owner, self._order(owner, names), names)
                taken = (
                    f"{shown(names[at])} for {each.name}" for at, each in zip(choice.places, self.fields, strict=True)
                )
                return replace(choice, note=f"Took {' and '.join(taken)}." if any(names) else "")
            raise InputError(
                f"{owner} has no columns with names such as {_USUAL_NAMES[self.kind]}. "
                f"Choose with {self.options} among {_listed(names)}."
            )
        if self.frame:
            found = [each for each in found if each[0].family.frame in (self.frame, None)] or found
        (best, places), *others = found
        listed = [" and ".join(names[at] for at in each) for _, each in found[:4]]
        has_rival = best.affix and any(other.family == best.family for other, _ in others)
        if has_rival or any(names.count(names[at]) > 1 for at in places):
            raise InputError(f"{owner} has several positions: {'; '.join(listed)}. Choose one with {self.options}.")
        choice = self._described(owner, places, names)
        if others or best.affix or (self.kind == "cells" and len(names) > 1):
            rest = f", not from {'; '.join(listed[1:])}" if others else ""
            return replace(choice, note=f"Positions are from {listed[0]}{rest}. To choose, pass {self.options}.")
        return choice

    def fields_for(self, choice: Choice) -> tuple[Field, ...]:
        """The fields in the units of that choice."""
        if self.kind != "sky":
            return self.fields
        lon, lat = (
            replace(field, scale=DEGREES_IN.get(unit, 1)) for field, unit in zip(self.fields, choice.units, strict=True)
        )
        unit = choice.units[0]
        if unit in ("h", "hms") or (choice.frame == "equatorial" and unit != "dms"):
            return replace(lon, sexagesimal="hours"), lat
        return replace(lon, sexagesimal="degrees" if choice.frame or unit else None), lat

    def _order(self, owner: str, names: Sequence[str]) -> tuple[int, ...]:
        """For a table of just the position, whose header names at most a part of it."""
        if [re.sub(r"[^a-z].*", "", name.lower()) for name in names] == ["theta", "phi"]:
            raise InputError(f"{owner}: the header puts theta before phi. Give longitude, then latitude, in degrees.")
        axes = [reading.axis if (reading := read_name(name, self.kind)) else None for name in names]
        return (1, 0) if axes in ([1, None], [None, 0], [1, 0]) else tuple(range(len(names)))

    def _place(self, owner: str, typed: str, names: Sequence[str]) -> int:
        if self.numbered and int(typed) <= len(names):
            return int(typed) - 1
        places = _places_of(typed, names)
        if len(places) != 1:
            found = f"{len(places)} columns named" if places else "no column"
            known = (
                f"Its columns, from 1, are {_listed(names)}" if any(names) else f"It has {len(names)}, and no header"
            )
            raise InputError(f"{owner} has {found} {typed}. {known}.")
        return places[0]

    def _described(self, owner: str, places: tuple[int, ...], names: Sequence[str]) -> Choice:
        if self.kind != "sky":
            return Choice(places)
        lon, lat = (names[at] for at in places)
        known = [reading for name in (lon, lat) if (reading := read_name(name, "sky"))]
        if [each.axis for each in known] == [1, 0]:
            raise OptionError(f"--lon names {lon} and --lat names {lat}. Swap them.")
        if re.match(r"ra.?h", lon, re.IGNORECASE) and has_minutes_apart(names):
            raise InputError(f"{owner} has hours, minutes and seconds in separate columns. Join them, as 05:34:32.")
        frames = {each.family.frame for each in known if not each.family.is_weak or len(known) == 2} - {None}
        if len(frames | {self.frame} - {None}) > 1:
            said = f"--catalogue-frame says {self.frame}" if len(frames) == 1 else "a position has one frame"
            raise InputError(f"{lon} and {lat} in {owner} are {' and '.join(sorted(map(str, frames)))}, but {said}.")
        frame = self.frame or next(iter(frames), None)
        equinox = known[0].equinox if known and frame == "equatorial" else None
        return Choice(places, frame, "FK4" if equinox else "", equinox, (unit_in_name(lon), unit_in_name(lat)))


def _places_of(typed: str, names: Sequence[str]) -> list[int]:
    exact = [at for at, name in enumerate(names) if name == typed]
    return exact or [at for at, name in enumerate(names) if name.casefold() == typed.casefold()]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(shown(name)[1:-1] for name in names[:_MOST_LISTED]) + (", ..." if names[_MOST_LISTED:] else "")
