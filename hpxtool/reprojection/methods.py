"""Choosing each column's method of reprojection from its meaning."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from hpxtool.choices import Kind, Method, Reduce
from hpxtool.errors import short_list
from hpxtool.fits.tables import COMPLEX_CODES, code_of
from hpxtool.model.converted import ConvertedSource, as_floats
from hpxtool.model.meaning import is_probability, meaning_of
from hpxtool.model.rules import rule_for
from hpxtool.model.skymap import Column, Scaling
from hpxtool.model.weights import COVERAGE

_MUCH_LARGER = 2  # an output pixel this many times wider than the input's merges pixels
_LARGER = 1.1  # from here on, bilinear interpolation misses enough pixels to change the flux of a point source

_DISTANCES = "Distance parameters cannot be averaged, so they are taken from the nearest pixel."
_INTEGERS = (
    "{name} holds integers, so each output pixel takes the value at its centre, and most input pixels are not used. "
    "To use all, pass --reduce {name}=mean or {name}=sum."
)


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
    """The template of a note on why the method was chosen, if the choice may be a surprise."""
    is_rotated: bool = False
    """Whether the column is a Q or U that is mixed with its partner by the change of frame."""

    @classmethod
    def choose(
        cls, column: Column, method: Method | None, size_ratio: float, *, has_coverage_column: bool
    ) -> "ColumnMethod":
        """Use `method`, or else the best method for the column.

        `size_ratio` is an output pixel's width in input pixels. `has_coverage_column` says that the output gets a
        column of covered fractions, which suits only values that are means over the same area.
        """
        meaning, merges = meaning_of(column), size_ratio > _MUCH_LARGER
        kind, rule = meaning.kind, rule_for(column, meaning.rule)
        if is_coverage(column):
            return cls(column, "area", rule)
        if method:
            return cls(column, method, rule)
        if column.rule or rule != "mean" or is_probability(column) or (kind == "mask" and merges):
            return cls(column, "area", rule)
        if kind == "distance":
            return cls(column, "nearest", rule, _DISTANCES)
        if kind in ("mask", "flags") or (column.holds_integers and not has_coverage_column):
            return cls(column, "nearest", rule, _INTEGERS if merges and kind != "flags" else "")
        # Counts keep no total by either method, so they get the slower method only where most pixels would be missed.
        is_larger = merges if meaning.is_unknown else size_ratio > _LARGER
        return cls(column, "area" if is_larger or has_coverage_column else "bilinear", rule)

    @property
    def is_exact(self) -> bool:
        return self.method == "nearest" and not self.is_rotated

    @property
    def combines_bits(self) -> bool:
        return (self.method, self.rule) == ("area", "or")

    @property
    def result(self) -> Column:
        """The description of the output column. Its source has the output's type, but is still on the old grid."""
        if self.is_exact:
            return self.column
        if self.combines_bits:
            null = int(np.iinfo(np.int64).min)
            source = ConvertedSource(self.column.source, np.dtype(">i8"), null)
            field = replace(self.column.field.without_range(), code="K", scaling=Scaling(), null=null)
            return replace(self.column, field=field, source=source, scaling=Scaling())
        column = as_floats(self.column)
        field = column.field.without_range()
        if field.code not in COMPLEX_CODES:
            field = replace(field, code=code_of(column.source.dtype), scaling=Scaling(), null=None)
        return replace(column, field=replace(field, kind="other") if field.kind and self.is_per_old_pixel else field)

    @property
    def kind(self) -> Kind | None:
        """The kind that an output image must record.

        An extensive column that was sampled or averaged is still per pixel of the input, so it must never be summed
        again.
        """
        return "other" if self.is_per_old_pixel else self.column.field.kind

    def with_kind(self, output: Column) -> Column:
        """Mark an output column whose values are still per pixel of the input."""
        return replace(output, field=replace(output.field, kind="other")) if self.is_per_old_pixel else output

    @property
    def is_per_old_pixel(self) -> bool:
        is_extensive = meaning_of(replace(self.column, rule=None)).is_extensive
        return is_extensive and not (self.method == "area" and meaning_of(self.column).is_extensive)

    @property
    def description(self) -> str:
        return f"area ({self.rule})" if self.method == "area" else self.method

    @property
    def relies_on_guess(self) -> bool:
        """Whether a guess about the column's meaning affects its output, so that the guess needs a note."""
        if self.method == "nearest":
            return meaning_of(self.column).is_unknown
        return self.method == "area" or self.rule == "mean"

    @property
    def note(self) -> str:
        name = self.column.variable
        if self.method != "area" and meaning_of(self.column).is_extensive:
            return (
                f"With --method {self.method}, {name} remains a value per input pixel, so its total is not kept. To "
                "keep it, use --method area."
            )
        if self.method != "area" and self.column.rule not in (None, "mean"):
            return f"--method {self.method} samples {name} at points. Only --method area gives its {self.rule}."
        return self.reason.format(name=name)


def is_coverage(column: Column) -> bool:
    """Return whether this is the column that `--coverage` asks for."""
    return column.variable.upper() == COVERAGE and column.rule == "fraction"


def notes_on_resampled_totals(columns: list[Column]) -> Iterator[str]:
    """Yield a note for each column of an image that looks extensive, but that `ColumnMethod.kind` marked as not."""
    for column in (each for each in columns if each.field.kind == "other"):
        if meaning_of(replace(column, field=replace(column.field, kind=None))).is_extensive:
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
