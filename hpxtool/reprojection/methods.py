"""Choosing each column's method of reprojection from its meaning, and updating the header for the new grid."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hpxtool.choices import Kind, Method, Reduce
from hpxtool.errors import short_list
from hpxtool.fits.cards import Card
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.headers.frames import with_frame
from hpxtool.model.change_nside import update_resolution_cards
from hpxtool.model.converted import as_floats
from hpxtool.model.meaning import is_probability, kind_of, meaning_of
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid

_MUCH_LARGER = 2  # an output pixel this many times wider than the input's merges pixels


class StokesPairs(NamedTuple):
    pairs: list[tuple[int, int]]
    """The column indices of each Q and its U that must be rotated."""
    convention: Literal["COSMO", "IAU"]


@dataclass(frozen=True)
class ColumnMethod:
    """How one column is reprojected."""

    column: Column
    method: Method
    rule: Reduce
    """How the `area` method combines the values in an output pixel."""
    reason: str = ""
    """A note on why the method was chosen, if the choice may be a surprise."""
    is_rotated: bool = False
    """Whether the column is a Q or U that is mixed with its partner by the change of frame."""

    @classmethod
    def choose(cls, column: Column, method: Method | None, size_ratio: float) -> "ColumnMethod":
        """Use `method`, or else the best method for the column.

        `size_ratio` is an output pixel's width in input pixels.
        """
        name, meaning, merges = column.variable, meaning_of(column), size_ratio > _MUCH_LARGER
        kind, rule = meaning.kind, meaning.rule
        if method:
            return cls(column, method, rule)
        if column.rule or rule == "sum" or is_probability(column) or (kind == "mask" and merges):
            return cls(column, "area", rule)
        if kind == "distance":
            return cls(
                column,
                "nearest",
                rule,
                "Distance parameters cannot be averaged, so they are taken from the nearest pixel.",
            )
        if kind in ("mask", "flags") or (column.source.dtype.kind != "f" and column.scaling.keeps_integers):
            reason = (
                f"{name} holds integers, so each output pixel takes the value at its centre, and most input pixels "
                f"are not used. To use all, pass --reduce {name}=mean or {name}=sum."
            )
            return cls(column, "nearest", rule, reason if merges and kind != "flags" else "")
        return cls(column, "area" if merges else "bilinear", rule)

    @property
    def is_exact(self) -> bool:
        return self.method == "nearest" and not self.is_rotated

    @property
    def result(self) -> Column:
        """The description of the output column. Its source has the output's type, but is still on the old grid."""
        if self.is_exact:
            return self.column
        column = as_floats(self.column)
        field = column.field.without_range()
        if field.code not in COMPLEX_CODES:
            field = replace(field, code=code_of(column.source.dtype), scaling=Scaling(), null=None)
        return replace(column, field=field)

    @property
    def kind(self) -> Kind | None:
        """The kind that an output image must record.

        An extensive column that was sampled or averaged is still per pixel of the input, so it must never be summed
        again.
        """
        is_per_old_pixel = kind_of(self.column) == "amount" and (self.method, self.rule) != ("area", "sum")
        return "other" if is_per_old_pixel else self.column.field.kind

    @property
    def description(self) -> str:
        return f"area ({self.rule})" if self.method == "area" else self.method

    @property
    def note(self) -> str:
        name, meaning = self.column.variable, meaning_of(self.column)
        if self.method == "area":
            return meaning.note
        if self.rule == "sum":
            return (
                f"With --method {self.method}, {name} remains a value per input pixel, so its total is not kept. To "
                "keep it, use --method area."
            )
        if self.rule != "mean":
            return f"--method {self.method} samples {name} at points. Only --method area gives its {self.rule}."
        if meaning.kind == "counts" and not (self.column.rule or self.reason):
            return f"{name} seems to hold counts, but its total is not kept. To keep it, pass --reduce {name}=sum."
        return self.reason or (meaning.note if self.method == "bilinear" else "")


def notes_on_resampled_totals(columns: list[Column]) -> Iterator[str]:
    """Yield a note for each column of an image that looks extensive, but that `ColumnMethod.kind` marked as not."""
    for column in (each for each in columns if each.field.kind == "other"):
        if kind_of(replace(column, field=replace(column.field, kind=None))) == "amount":
            yield f"{column.variable} is still per pixel of the map that this image was made from, so it is averaged."


def describe_methods(methods: list[ColumnMethod]) -> str:
    """Return text such as `I, Q, U by bilinear; HITS by nearest`."""
    steps = (
        f"{list_names(each.column for each in methods if each.description == how)} by {how}"
        for how in dict.fromkeys(method.description for method in methods)
    )
    return "; ".join(steps)


def list_names(columns: Iterable[Column]) -> str:
    return short_list(column.variable for column in columns)


# These give the area of an image's pixels, and the disc that a gamma-ray map covers.
_OLD_GRID_KEYWORDS = ("PIXAR_SR", "PIXAR_A2", "HPX_REG")


def update_header(sky: SkyMap, source: PixelGrid, target: PixelGrid, *, changes_frame: bool) -> SkyMap:
    """Update or remove the user's cards that describe the old grid or frame."""
    outdated: set[Card] = set()
    if isinstance(source, HealpixGrid) and isinstance(target, HealpixGrid):
        sky = update_resolution_cards(sky, target.nside)
    elif isinstance(source, HealpixGrid):
        # An image has no nside, so the cards that depend on the nside are removed.
        outdated = _all_cards(sky) - _all_cards(update_resolution_cards(sky, 2 * sky.nside))
    sky = sky.with_cards(
        lambda cards: [each for each in cards if each not in outdated and each.keyword not in _OLD_GRID_KEYWORDS]
    )
    if not changes_frame and isinstance(source, HealpixGrid):
        return sky
    primary, table = with_frame(target.frame, sky.primary_cards, sky.table_cards)
    return replace(
        sky.with_cards(lambda cards: with_frame(target.frame, [], cards)[1]), primary_cards=primary, table_cards=table
    )


def _all_cards(sky: SkyMap) -> set[Card]:
    return {card for cards in (sky.primary_cards, sky.table_cards, *sky.further_tables.values()) for card in cards}
