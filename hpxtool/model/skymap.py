"""`SkyMap`, which every reader returns and every writer takes, and its parts: columns, frame and auxiliary tables."""

import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from hpxtool.choices import Fill, Frame, Ordering
from hpxtool.fits.cards import Card, comment_cards, with_card
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, INTEGER_CODES, code_of
from hpxtool.geometry.ellipsoid import Ellipsoid
from hpxtool.io.long_arrays import LongArray, MemoryArray, StoredArray
from hpxtool.model.axes import Axis, Plane
from hpxtool.model.meaning import COUNT, COVERAGE, Meaning
from hpxtool.model.source import ImageShape, Source
from hpxtool.types import Array, DType

if TYPE_CHECKING:
    from hpxtool.geometry.layouts import Panel

NO_NSIDE = 0
"""The `SkyMap.nside` of an ordinary image, whose size is the `ImageShape` of its sources."""


_NO_MEANING = Meaning()
_RECOMPUTED_KEYWORDS = ("CHECKSUM", "DATASUM", "LONGSTRN")


@dataclass(frozen=True)
class AuxiliaryTable:
    """A table that accompanies a map, such as its energy bands, and is copied to FITS outputs unchanged."""

    cards: list[Card]
    """The whole header."""
    data: LongArray
    """The bytes of the table's data, without padding."""

    @classmethod
    def of(cls, hdu: Hdu) -> "AuxiliaryTable":
        hdu.check_readable()
        data = StoredArray.contiguous(hdu.file, np.dtype(np.uint8), hdu.data_size, hdu.data_offset)
        return cls([card for card in hdu.keywords.cards if card.keyword not in _RECOMPUTED_KEYWORDS], data)

    @property
    def name(self) -> str:
        return next((str(card.value).strip() for card in self.cards if card.keyword == "EXTNAME"), "")

    @property
    def title(self) -> str:
        return self.name or "(no name)"

    @property
    def keywords(self) -> Keywords:
        return Keywords(f"The table {self.name}", self.cards)

    def rows(self) -> Array:
        """Return a 2-D array with the bytes of each row."""
        count, size = self.keywords.count("NAXIS2"), self.keywords.count("NAXIS1")
        return self.data.read(range(count * size)).reshape(count, size)

    def with_rows(self, rows: Array) -> "AuxiliaryTable":
        """Return a copy with other rows. The table must have no heap."""
        return replace(self, cards=with_card(self.cards, "NAXIS2", len(rows)), data=MemoryArray(rows))


@dataclass(frozen=True)
class Scaling:
    """FITS scaling: a physical value is `zero + scale * stored`."""

    scale: float = 1
    zero: float = 0

    def __bool__(self) -> bool:
        return (self.scale, self.zero) != (1, 0)

    @property
    def keeps_integers(self) -> bool:
        return self.scale == 1 and isinstance(self.zero, int)

    def apply(self, stored: Array) -> Array:
        """Return the physical values as float64."""
        if stored.dtype.kind == "i" and self == Scaling(1, 2**63):
            # In floats, the offset of uint64 would swamp small values.
            return (stored.astype(np.uint64) ^ np.uint64(2**63)).astype(np.float64)
        values = stored.astype(np.float64)
        return values * self.scale + self.zero if self else values

    def apply_exactly(self, stored: Array) -> Array:
        """Return the physical values as int64, given `keeps_integers`.

        Large uint64 values wrap, and a cast restores them.
        """
        values = stored.astype(np.int64)
        values += np.uint64(int(self.zero) % 2**64).astype(np.int64)
        return values


@dataclass(frozen=True)
class Field:
    """The declaration of a table column (a *field* in the FITS standard), from which `ungrid` rebuilds it."""

    name: str
    code: str
    """The type letter of TFORM."""
    width: int = 1
    """The number of values per pixel. A complex number counts as two."""
    unit: str = ""
    comment: str = ""
    scaling: Scaling = Scaling()
    null: int | None = None
    cards: list[Card] = field(default_factory=list)
    """The column's other keywords, such as TLMIN, without their column number."""
    extension: str = ""
    """The name of the column's table, if the map has several tables and this is not the first."""
    record: Mapping[str, str] = field(default_factory=dict)
    """What the input states about the meaning of the values, under the names of the parts of a `Meaning`."""
    beside: tuple[str, ...] = ()
    """The input's columns COUNT and COVERAGE, if it has them. They show the meaning of a column without a record."""
    is_helper: bool = False
    """Whether the column is read only because another column needs it, and is not written."""

    @property
    def is_integer(self) -> bool:
        return self.code in INTEGER_CODES or self.code == "L"

    @property
    def type_name(self) -> str:
        return _type_name(DTYPES[self.code], self.scaling, self.code)

    @property
    def form(self) -> str:
        """The TFORM for a table with one pixel in each row."""
        repeat = self.width // 2 if self.code in COMPLEX_CODES else self.width
        return self.code if repeat == 1 else f"{repeat}{self.code}"

    def without_range(self, *, keeps_limits: bool = False) -> "Field":
        """Return a copy without TDMIN and TDMAX, and without TLMIN and TLMAX unless `keeps_limits` is set."""
        outdated = ("TDMIN", "TDMAX") if keeps_limits else ("TDMIN", "TDMAX", "TLMIN", "TLMAX")
        return replace(self, cards=[card for card in self.cards if card.keyword not in outdated])


@dataclass(frozen=True)
class Column:
    """One value per pixel: a table column, or one element of a column that has several per pixel."""

    field: Field
    source: Source
    scaling: Scaling
    element: int = 0
    plane: Plane | None = None
    meaning: Meaning = _NO_MEANING
    """`with_meanings` sets this when the input is opened, and each step derives the next."""

    @property
    def variable(self) -> str:
        """The name of the variable, which is the same for all its planes."""
        return self.plane.variable if self.plane else _full_name(self.field)

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)

    @property
    def type_name(self) -> str:
        """The numpy name of the physical values' type.

        FITS's offsets give the unsigned types and int8, a logical column gives bool, and other scaling gives float64.
        """
        return _type_name(self.source.dtype, self.scaling, self.field.code)

    @property
    def holds_integers(self) -> bool:
        """Whether the physical values are integers, unlike floats and floats that are packed into integers."""
        return self.source.dtype.kind != "f" and self.scaling.keeps_integers

    @property
    def is_plain_float(self) -> bool:
        """Whether the stored values are floats that need no scaling."""
        return self.source.dtype.kind == "f" and not self.scaling

    @property
    def float_dtype(self) -> DType:
        """The type for values that are computed from this column: float32 or float64, in native byte order."""
        return self.source.dtype.newbyteorder("=") if self.is_plain_float else np.dtype(np.float64)

    def as_helper(self) -> "Column":
        return replace(self, field=replace(self.field, is_helper=True))

    def with_values(self, source: Source, meaning: Meaning, *, keeps_limits: bool = False) -> "Column":
        """Return the column with computed, unscaled values, and with a declaration and a meaning that suit them."""
        field = self.field.without_range(keeps_limits=keeps_limits)
        if field.code not in COMPLEX_CODES:
            field = replace(field, code=code_of(source.dtype), scaling=Scaling(), null=None)
        return replace(self, field=field, source=source, scaling=Scaling(), meaning=meaning)

    def decode(self, stored: Array, dtype: DType | None = None) -> Array:
        """Return the physical values in `dtype`, by default `type_name`. The result may be `stored` itself.

        Among floats a blank is NaN. Integers are exact, and a blank becomes the physical value of `source.null`.
        """
        dtype = np.dtype(self.type_name) if dtype is None else dtype
        values = self.decode_floats(stored) if dtype.kind == "f" else self.scaling.apply_exactly(stored)
        return values.astype(dtype, copy=False)

    def decode_floats(self, stored: Array, *, keep_payloads: bool = False) -> Array:
        """Return the physical values as floats, with NaN for blanks. Unscaled floats are returned as they are.

        With `keep_payloads`, the NaNs of scaled floats too keep the payloads that `model.blanks` gave them.
        """
        is_float = stored.dtype.kind == "f"
        if is_float and not self.scaling:
            return stored
        with np.errstate(all="ignore"):
            values = self.scaling.apply(stored)
        if self.source.null is not None or (is_float and not keep_payloads):
            values[~self.source.has_data(stored)] = np.nan
        return values


@dataclass(frozen=True)
class SkyFrame:
    """A coordinate frame. The name is None if the frame is unknown."""

    name: Frame | None = None
    system: str = ""
    """RADESYS, for the equatorial frame."""
    equinox: float | None = None
    ellipsoid: Ellipsoid | None = None
    """The ellipsoid on which the latitudes are authalic, for a HEALPix grid on the Earth."""

    @property
    def geodetic(self) -> "SkyFrame":
        """The same frame with ordinary latitudes, as in a user's positions and in a projected image."""
        return replace(self, ellipsoid=None)


@dataclass(frozen=True)
class ImageLayout:
    """The layout in which an input image shows its first column."""

    panels: "list[Panel]"
    is_whole: bool
    fill: Fill | None


PlaneChoice = Callable[[str, tuple[Axis, ...]], tuple[range, ...]]
"""A function that is given the name and the axes of a variable, and returns the planes to load along each axis."""

_STATISTIC = re.compile(r"(DATA|GOOD|IRAF-)(MIN|MAX|MEAN|MED|MODE|SIG|RMS|STD)|NGOODPIX")


@dataclass(frozen=True)
class SkyMap:
    """A HEALPix map or an ordinary image, from any format. Pixel values are read on demand, through the columns."""

    name: str
    form: str
    """A description of the input's format, as `info` shows it."""
    nside: int
    ordering: Ordering
    frame: SkyFrame
    columns: list[Column]
    index: Field | None = None
    """The column of pixel numbers, if the map is partial."""
    bad_data: float | None = None
    primary_cards: list[Card] = field(default_factory=list)
    table_cards: list[Card] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out, in whole sentences."""
    further_tables: dict[str, list[Card]] = field(default_factory=dict)
    """The header of each table after the first, by `Field.extension`. The first table's is `table_cards`."""
    auxiliary_tables: list[AuxiliaryTable] = field(default_factory=list)
    lists_blanks: bool = False
    """Whether the input is a partial table, whose rows of NaN or UNSEEN must be preserved as rows."""
    is_multi_order: bool = False
    """Whether its values are still those of cells of several sizes."""
    has_multi_order_input: bool = False
    """Whether the input is a multi-order map, even if it has since been brought to one nside."""
    probability: Column | None = None
    """The column from which credible regions are computed, as it was before any pixel was masked."""
    load_planes: Callable[[PlaneChoice], list[Column]] | None = None
    """A function that returns the columns of other planes.

    An array may have millions of planes, so its map has a column for only the first plane of each variable.
    """
    image_layout: ImageLayout | None = None
    check_whole: Callable[[], None] | None = None
    """A check that reads much of the input. The reader left it for when all of the map is read."""
    late_notes: list[Callable[[], str]] = field(default_factory=list)
    """Functions that return a note, or "", once the values have been read. All maps of one input share this list."""

    @property
    def is_partial(self) -> bool:
        """Whether the map lists only some pixels, each with its number."""
        return self.index is not None

    @property
    def is_image(self) -> bool:
        """Whether it is an ordinary image, and not a HEALPix map."""
        return isinstance(self.columns[0].source.grid, ImageShape)

    @property
    def axes(self) -> list[Axis]:
        return list(dict.fromkeys(axis for column in self.columns if column.plane for axis in column.plane.axes))

    @property
    def keywords(self) -> Keywords:
        """The keywords of the table's header, and those of the primary header that the table lacks."""
        return Keywords(self.name, self.table_cards, Keywords(self.name, self.primary_cards))

    @cached_property
    def weight_names(self) -> tuple[str, ...]:
        """The `Field.beside` that its columns will have when they are read again."""
        names = {
            each.variable.upper() for each in self.columns if each.name == COUNT or each.meaning.kind == "fraction"
        }
        return tuple(sorted(names & {COUNT, COVERAGE}))

    def variables(self) -> list[list[Column]]:
        """Return the columns in groups: the planes of each variable together, and every other column alone."""
        groups: dict[object, list[Column]] = {}
        for at, column in enumerate(self.columns):
            groups.setdefault((column.plane.variable, column.plane.axes) if column.plane else at, []).append(column)
        return list(groups.values())

    def with_notes(self, *notes: str) -> "SkyMap":
        """Return a copy with more notes. Empty and repeated notes are dropped."""
        return replace(self, notes=list(dict.fromkeys([*self.notes, *filter(None, notes)])))

    def with_cards(self, change: Callable[[list[Card]], list[Card]]) -> "SkyMap":
        """Return a copy in which `change` has been applied to every header."""
        further = {name: change(cards) for name, cards in self.further_tables.items()}
        primary, table = change(self.primary_cards), change(self.table_cards)
        return replace(self, primary_cards=primary, table_cards=table, further_tables=further)

    def with_history(self, text: str) -> "SkyMap":
        """Return a copy with HISTORY cards that say how the values were changed, and without their old statistics."""
        sky = self.with_cards(lambda cards: [card for card in cards if not _STATISTIC.fullmatch(card.keyword)])
        cards = [card for line in textwrap.wrap(f"hpxtool: {text}", 72) for card in comment_cards(line, "HISTORY")]
        further = {name: own + cards for name, own in sky.further_tables.items()}
        return replace(sky, table_cards=sky.table_cards + cards, further_tables=further)


def plane_count(variable: list[Column]) -> int:
    """Return the number of planes on the variable's axes, which counts even planes that the reader left out."""
    return prod(axis.length for axis in variable[0].plane.axes) if variable[0].plane else len(variable)


def element_name(field: Field, element: int) -> str:
    name = _full_name(field)
    if field.code in COMPLEX_CODES:
        number = "" if field.width == 2 else f"_{element // 2 + 1}"
        return f"{name}{number}_{'IMAG' if element % 2 else 'REAL'}"
    return name if field.width == 1 else f"{name}_{element + 1}"


def _full_name(field: Field) -> str:
    return f"{field.extension}_{field.name}" if field.extension else field.name


def _type_name(stored: DType, scaling: Scaling, code: str) -> str:
    offset = 1 << 8 * stored.itemsize - 1
    if code == "L" and stored.kind == "u":
        return "bool"
    if stored.kind != "f" and scaling == Scaling(1, -offset if stored.kind == "u" else offset):
        return "int8" if stored.kind == "u" else f"u{stored.name}"
    return "float64" if scaling else stored.name
