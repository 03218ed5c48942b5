"""How each column is to be reprojected, by what it means, and what the user should hear of that.

Keeping the user's cards true of a reprojected map or image.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hpxtool.choices import Kind, Method, Reduce
from hpxtool.errors import short_list
from hpxtool.fits.cards import Card
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.headers.frames import with_frame
from hpxtool.model.change_nside import with_resolution
from hpxtool.model.converted import as_floats
from hpxtool.model.meaning import is_probability, kind_of, meaning_of
from hpxtool.model.skymap import Column, Scaling, SkyMap
from hpxtool.sky.healpix_grid import HealpixGrid
from hpxtool.sky.pixel_grid import PixelGrid

_MUCH_LARGER = 2  # times the side of the input's pixels


class StokesPairs(NamedTuple):
    pairs: list[tuple[int, int]]
    """The places of each Q and its U that must be turned."""
    convention: Literal["COSMO", "IAU"]


@dataclass(frozen=True)
class ColumnMethod:
    column: Column
    method: Method
    rule: Reduce
    """What `area` does with the values in a pixel."""
    remark: str = ""
    """Why the method was chosen, where that may surprise."""
    is_rotated: bool = False
    """Whether it is a Q or a U that the change of frame mixes with its partner."""

    @classmethod
    def choose(cls, column: Column, method: Method | None, growth: float) -> "ColumnMethod":
        """`growth` is the side of an output pixel in input pixels."""
        name, meaning, merges = column.variable, meaning_of(column), growth > _MUCH_LARGER
        kind, rule = meaning.kind, meaning.rule
        if method:
            return cls(column, method, rule)
        if column.rule or rule == "sum" or is_probability(column) or (kind == "mask" and merges):
            return cls(column, "area", rule)
        if kind == "distance":
            return cls(
                column, "nearest", rule, "Distance parameters cannot be averaged, so they are the nearest pixel's."
            )
        if kind in ("mask", "flags") or (column.source.dtype.kind != "f" and column.scaling.keeps_integers):
            remark = (
                f"{name} holds integers, so each pixel takes the one at its centre, and most are not used. "
                f"For all, pass --reduce {name}=mean or {name}=sum."
            )
            return cls(column, "nearest", rule, remark if merges and kind != "flags" else "")
        return cls(column, "area" if merges else "bilinear", rule)

    @property
    def is_exact(self) -> bool:
        return self.method == "nearest" and not self.is_rotated

    @property
    def result(self) -> Column:
        """The column as it will be described. Its source has the right type, but is still on the old grid."""
        if self.is_exact:
            return self.column
        column = as_floats(self.column)
        field = column.field.without_range()
        if field.code not in COMPLEX_CODES:
            field = replace(field, code=code_of(column.source.dtype), scaling=Scaling(), null=None)
        return replace(column, field=field)

    @property
    def kind(self) -> Kind | None:
        """What an image must say that its values mean.

        An amount that was sampled or averaged is still per pixel of the input, and must never be added up.
        """
        is_unshared = kind_of(self.column) == "amount" and (self.method, self.rule) != ("area", "sum")
        return "other" if is_unshared else self.column.field.kind

    @property
    def description(self) -> str:
        return f"area ({self.rule})" if self.method == "area" else self.method

    @property
    def note(self) -> str:
        name, meaning = self.column.variable, meaning_of(self.column)
        if self.method == "area":
            return meaning.doubt
        if self.rule == "sum":
            return (
                f"With --method {self.method}, {name} stays an amount for each pixel of the input, "
                "so its total is not kept. For that, use --method area."
            )
        if self.rule != "mean":
            return f"--method {self.method} takes {name} at points. Only --method area gives its {self.rule}."
        if meaning.kind == "counts" and not (self.column.rule or self.remark):
            return f"{name} seems to hold counts, but its total is not kept. For that, pass --reduce {name}=sum."
        return self.remark or (meaning.doubt if self.method == "bilinear" else "")


def notes_on_unshared(columns: list[Column]) -> Iterator[str]:
    """For the columns of an image, where `Recipe.kind` has overruled a name or a unit."""
    for column in (each for each in columns if each.field.kind == "other"):
        if kind_of(replace(column, field=replace(column.field, kind=None))) == "amount":
            yield f"{column.variable} is still per pixel of the map that this image was made from, so it is averaged."


def describe_methods(recipes: list[ColumnMethod]) -> str:
    """Such as `I, Q, U by bilinear; HITS by nearest`."""
    steps = (
        f"{list_names(each.column for each in recipes if each.description == how)} by {how}"
        for how in dict.fromkeys(recipe.description for recipe in recipes)
    )
    return "; ".join(steps)


def list_names(columns: Iterable[Column]) -> str:
    return short_list(column.variable for column in columns)


# The area of an image's pixels, and the disc that a gamma-ray map covers.
_OF_THE_OLD_GRID = ("PIXAR_SR", "PIXAR_A2", "HPX_REG")


def update_header(sky: SkyMap, source: PixelGrid, target: PixelGrid, *, changes_frame: bool) -> SkyMap:
    outdated: set[Card] = set()
    if isinstance(source, HealpixGrid) and isinstance(target, HealpixGrid):
        sky = with_resolution(sky, target.nside)
    elif isinstance(source, HealpixGrid):
        # An image has no nside, so the cards that would change with it go.
        outdated = _all_cards(sky) - _all_cards(with_resolution(sky, 2 * sky.nside))
    sky = sky.with_cards(
        lambda cards: [each for each in cards if each not in outdated and each.keyword not in _OF_THE_OLD_GRID]
    )
    if not changes_frame and isinstance(source, HealpixGrid):
        return sky
    primary, table = with_frame(target.frame, sky.primary_cards, sky.table_cards)
    return replace(
        sky.with_cards(lambda cards: with_frame(target.frame, [], cards)[1]), primary_cards=primary, table_cards=table
    )


def _all_cards(sky: SkyMap) -> set[Card]:
    return {card for cards in (sky.primary_cards, sky.table_cards, *sky.further_tables.values()) for card in cards}
