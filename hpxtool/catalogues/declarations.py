"""What a catalogue's format declares about its columns, and how that decides the unit and frame of its positions."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, get_args

from hpxtool.catalogues.cell_parsing import is_missing
from hpxtool.catalogues.position_columns import PositionColumns, PositionSpec, angle_unit, degrees_in, named_positions
from hpxtool.choices import Frame, Ordering, Scheme
from hpxtool.errors import InputError, as_input_error, warn
from hpxtool.fits.cards import make_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.frames import described_frame, named_frame
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import DType

# The first word of the Unified Content Descriptor (UCD) of a longitude and of a latitude.
POSITION_UCDS: dict[Frame, tuple[str, str]] = {
    "equatorial": ("pos.eq.ra", "pos.eq.dec"),
    "galactic": ("pos.galactic.lon", "pos.galactic.lat"),
    "ecliptic": ("pos.ecliptic.lon", "pos.ecliptic.lat"),
}
# EPOCH is left out: outside FITS it is the date of the positions, and not their equinox.
_FRAME_KEYS = ("COORDSYS", "RADESYS", "RADECSYS", "EQUINOX")
_NUMBERING_KEYS = ("PIXTYPE", "INDXSCHM", "NSIDE", "ORDERING")
CELL_DESCRIPTION = re.compile(rf"({'|'.join(get_args(Scheme))}) (\d+)(?: (ring|nested))?")
"""The description that `locate` gives to its column: the scheme, the resolution, and any ordering but the default."""
SERIALIZED_COLUMNS = "__serialized_columns__"
"""The key of the metadata in which astropy describes an object, such as a SkyCoord, that it saved as columns."""


@dataclass(frozen=True)
class DeclaredColumn:
    name: str
    unit: str = ""
    dtype: DType | None = None
    """None if the cells decide the type."""
    description: str = ""
    ucd: str = ""
    axis: int | None = None
    """0 if the column is declared to be a longitude, and 1 if a latitude."""
    frame: SkyFrame | str | None = None
    """The declared frame, or its name if hpxtool does not support it."""
    ecsv_entry: Mapping[str, Any] = field(default_factory=dict)
    """The column's entry in an ECSV header, which an ECSV output preserves."""

    def with_ucd(self, ucd: str) -> "DeclaredColumn":
        first = ucd.lower().replace("_", ".").partition(";")[0].strip().removesuffix(".main")
        for name, pair in POSITION_UCDS.items():
            if first in pair:
                return replace(self, ucd=ucd, axis=pair.index(first), frame=SkyFrame(name))
        return replace(self, ucd=ucd)


@dataclass(frozen=True)
class Declarations:
    columns: Sequence[DeclaredColumn]
    keywords: Keywords | None = None
    """The keywords that give the frame of the whole table."""
    primary: Keywords | None = None
    ecsv_meta: Mapping[str, Any] = field(default_factory=dict)
    """The metadata of an astropy table, which an ECSV output preserves."""
    position: tuple[str, ...] = ()
    """The names of the right ascension and the declination, if the catalogue states them as HATS does."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def has_position(self, spec: PositionSpec) -> bool:
        return bool(spec.indices_in(self.names) or self._declared_position(spec))

    def choose(self, owner: str, spec: PositionSpec, *, may_be_bare: bool = False) -> PositionColumns:
        """Choose the position columns, and give them their declared units and frame."""
        if self._uses_stated_position(spec):
            spec = replace(spec, lon=self.position[0], lat=self.position[1])
        elif declared := self._declared_position(spec):
            spec = replace(spec, lon=declared[0] + 1, lat=declared[1] + 1)
        choice = spec.choose(owner, self.names, [column.unit for column in self.columns], may_be_bare=may_be_bare)
        if spec.space != "sky":
            return choice
        lon, lat = (self.columns[index] for index in choice.indices)
        if (lon.axis, lat.axis) == (1, 0):
            raise InputError(f"{owner} declares {lon.name} as a latitude and {lat.name} as a longitude. Swap them.")
        if f"{lon.name}.mask" in self.names or f"{lat.name}.mask" in self.names:
            warn(f"{owner} masks some positions in separate columns, which were ignored. Remove those rows first.")
        choice = replace(choice, units=(_unit(owner, lon) or choice.units[0], _unit(owner, lat) or choice.units[1]))
        if isinstance(lon.frame, str):
            return choice if spec.frame else replace(choice, frame=None, unsupported_frame=lon.frame)
        if lon.frame and choice.frame not in (None, lon.frame.name):
            other = "--catalogue-frame says" if spec.frame else "its name is"
            raise InputError(f"{owner} declares {lon.name} as {lon.frame.name}, but {other} {choice.frame}.")
        if lon.frame:
            choice = replace(choice, frame=lon.frame.name, is_declared=True)
            if lon.frame.system:
                return replace(choice, system=lon.frame.system, equinox=lon.frame.equinox)
        choice = self._with_table_frame(choice, lon.name)
        if (lon.name, lat.name) == self.position:
            return replace(choice, frame=choice.frame or "equatorial", is_declared=True)
        return choice

    def _uses_stated_position(self, spec: PositionSpec) -> bool:
        """Return whether there is a stated position, and the user chose no other by its columns or by its frame."""
        if not self.position or spec.space != "sky" or spec.given:
            return False
        frames = {name.family.frame for name, _ in named_positions(self.names, "sky")}
        return spec.frame in (None, "equatorial") or spec.frame not in frames

    def cell_ordering(
        self, owner: str, index: int, scheme: Scheme, resolution: int, given: Ordering | None
    ) -> Ordering | None:
        """Return the ordering of a column of cell indices, after checking the user's options against the file."""
        column, is_map = self.columns[index], False
        # The keywords of a table describe its first column of indices, and not one that was added later.
        first = min((indices[0] for name, indices in named_positions(self.names, "cells")), default=index)
        if record := CELL_DESCRIPTION.fullmatch(column.description):
            stated_scheme, stated_resolution, word = record[1], int(record[2]), (record[3] or "ring").upper()
        elif self.keywords and index in (0, first) and self.keywords.word("INDXSCHM") != "IMPLICIT":
            keywords = self.keywords.backed_by(self.primary) if self.primary else self.keywords
            stated_scheme, stated_resolution = "healpix", keywords.integer("NSIDE") or 0
            word, is_map = keywords.word("ORDERING"), index == 0 and keywords.word("PIXTYPE") == "HEALPIX"
        else:
            return given

        if stated_resolution and (stated_scheme, stated_resolution) != (scheme, resolution):
            message = (
                f"{owner} says that {column.name} has {stated_scheme} cells of resolution {stated_resolution}, "
                f"but the options say {scheme} cells of resolution {resolution}."
            )
            if is_map:
                raise InputError(message)
            warn(f"{message} The options were used.")
        if not word or not scheme == stated_scheme == "healpix":
            return given
        stated: Ordering | None = "ring" if word == "RING" else "nested" if word in ("NEST", "NESTED") else None
        if stated is None and (given is None or "UNIQ" in word):
            raise InputError(
                f"{owner} has ORDERING = {word!r}, so {column.name} holds neither ring nor nested indices."
            )
        if stated and given not in (None, stated):
            warn(f"{owner} says that {column.name} is {stated}. --ordering {given} overrides that.")
        return given or stated

    def _with_table_frame(self, choice: PositionColumns, lon_name: str) -> PositionColumns:
        if self.keywords is None:
            return choice
        primary = self.primary or Keywords(self.keywords.owner, [])
        frame = choice.frame or named_frame(self.keywords, primary)
        # A name such as RAJ2000 is better evidence than a keyword, which may apply to other columns.
        if choice.equinox is None and not re.search("2000|icrs", lon_name, re.IGNORECASE):
            stated = described_frame(frame, self.keywords.backed_by(primary))
            is_declared = choice.is_declared or frame != choice.frame or stated.system not in ("", "ICRS")
            choice = replace(choice, system=stated.system, equinox=stated.equinox, is_declared=is_declared)
        return replace(choice, frame=frame)

    def _declared_position(self, spec: PositionSpec) -> tuple[int, int] | None:
        """Return the one position that is declared, unless the user or plain names such as ra and dec choose."""
        if spec.space != "sky" or spec.given or any(not name.affix for name, _ in named_positions(self.names, "sky")):
            return None
        found = []
        for axis in (0, 1):
            indices = [index for index, column in enumerate(self.columns) if column.axis == axis]
            found.append([index for index in indices if "main" in self.columns[index].ucd.lower()] or indices)
        lons, lats = found
        return (lons[0], lats[0]) if len(lons) == len(lats) == 1 else None


def _unit(owner: str, column: DeclaredColumn) -> str:
    if unit := angle_unit(column.unit):
        return unit
    if is_missing(column.unit):
        return ""
    if degrees_in(column.unit):
        return column.unit
    if column.dtype is None or column.dtype.kind != "U":
        warn(f"{column.name} in {owner} has the unit {column.unit!r}, but was read as degrees.")
    return ""


def frame_keywords(owner: str, meta: Mapping[Any, Any]) -> Keywords | None:
    """Return the entries of a table's metadata that give its frame or its pixels, or None if there are none."""
    wanted = (*_FRAME_KEYS, *_NUMBERING_KEYS)
    cards = [make_card(str(key).upper(), str(value)) for key, value in meta.items() if str(key).upper() in wanted]
    return Keywords(owner, cards) if cards else None


@contextmanager
def library_errors(owner: str, form: str) -> Iterator[None]:
    """Turn any failure of another library's parser into an InputError, and hide its remarks on style."""
    with row_errors(owner, form), warnings.catch_warnings(action="ignore"):
        yield


def row_errors(owner: str, form: str) -> AbstractContextManager[None]:
    """Do the same while rows are read, but hide no warning, since it may come from a thread that samples the map."""

    def message(error: Exception) -> str:
        cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        return f"{owner} cannot be read as {form}: {cause.rstrip('.')}."

    return as_input_error(message)
