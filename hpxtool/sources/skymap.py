"""A map as the readers hand it to the writers, whatever file it came from."""

from dataclasses import dataclass, field

import numpy as np

from hpxtool.fits.cards import Card
from hpxtool.fits.tables import COMPLEX_CODES, DTYPES, INTEGER_CODES
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.source import Source
from hpxtool.vocabulary import Frame, Ordering


@dataclass(frozen=True)
class Scaling:
    """FITS scaling: a true value is `zero + scale * stored`."""

    scale: float = 1
    zero: float = 0

    def __bool__(self) -> bool:
        return (self.scale, self.zero) != (1, 0)

    @property
    def keeps_integers(self) -> bool:
        return self.scale == 1 and isinstance(self.zero, int)

    def apply(self, stored: Array) -> Array:
        """The true values in float64."""
        if stored.dtype.kind == "i" and self == Scaling(1, 2**63):
            # In floats, the offset of uint64 would swamp small values.
            return (stored.astype(np.uint64) ^ np.uint64(2**63)).astype(np.float64)
        values = stored.astype(np.float64)
        return values * self.scale + self.zero if self else values

    def apply_exactly(self, stored: Array) -> Array:
        """The true values in int64, if it `keeps_integers`. Those of uint64 wrap round, and a cast restores them."""
        values = stored.astype(np.int64)
        values += np.uint64(int(self.zero) % 2**64).astype(np.int64)
        return values


@dataclass(frozen=True)
class Field:
    """A table column as it was declared, which is what `ungrid` rebuilds."""

    name: str
    code: str
    """The type letter of TFORM."""
    width: int = 1
    """Values per pixel. A complex number counts as two."""
    unit: str = ""
    comment: str = ""
    scaling: Scaling = Scaling()
    null: int | None = None
    cards: list[Card] = field(default_factory=list)
    """Its other keywords, such as TLMIN, without their column number."""

    @property
    def is_integer(self) -> bool:
        return self.code in INTEGER_CODES or self.code == "L"

    @property
    def type_name(self) -> str:
        return _type_name(DTYPES[self.code], self.scaling, self.code)

    @property
    def form(self) -> str:
        repeat = self.width // 2 if self.code in COMPLEX_CODES else self.width
        return self.code if repeat == 1 else f"{repeat}{self.code}"


@dataclass(frozen=True)
class Column:
    """One value per pixel: a table column, or one element of a column that has several per pixel."""

    field: Field
    source: Source
    scaling: Scaling
    element: int = 0

    @property
    def name(self) -> str:
        return element_name(self.field, self.element)

    @property
    def type_name(self) -> str:
        """The numpy name of the true values' type."""
        return _type_name(self.source.dtype, self.scaling, self.field.code)


@dataclass(frozen=True)
class SkyFrame:
    name: Frame | None = None
    system: str = ""
    """RADESYS, for the equatorial frame."""
    equinox: float | None = None


@dataclass(frozen=True)
class SkyMap:
    name: str
    form: str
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


def element_name(field: Field, element: int) -> str:
    if field.code in COMPLEX_CODES:
        number = "" if field.width == 2 else f"_{element // 2 + 1}"
        return f"{field.name}{number}_{'IMAG' if element % 2 else 'REAL'}"
    return field.name if field.width == 1 else f"{field.name}_{element + 1}"


def _type_name(stored: DType, scaling: Scaling, code: str) -> str:
    offset = 1 << 8 * stored.itemsize - 1
    if code == "L" and stored.kind == "u":
        return "bool"
    if stored.kind != "f" and scaling == Scaling(1, -offset if stored.kind == "u" else offset):
        return "int8" if stored.kind == "u" else f"u{stored.name}"
    return "float64" if scaling else stored.name
